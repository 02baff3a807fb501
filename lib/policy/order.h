/*
 * The order in which memory leaves. It decides only: no clock, lock or system call.
 *
 * Units leave by rank, then by level, then by age. Under LRU each tier is one rank. The frequency
 * order splits the plain tier in two, as LIRS does. A unit starts on probation. If it is evicted
 * and soon needed again, it is protected: in free room, or in place of a protected unit that has
 * lain untouched since before this one's last use. A scan or a loop displaces no unit that is in
 * use, and so passes through probation alone. A unit keeps its history while it is out.
 *
 * As in ARC, the border moves: a miss that LRU would have avoided widens probation, and one that
 * protection would have avoided narrows it. With no room for protected units, the order is LRU.
 */
#ifndef DM_POLICY_ORDER_H
#define DM_POLICY_ORDER_H

#include "base/list.h"

/* Where a unit's pages should be. An extent goes by the highest level among its units. */
enum dm_level {
    DM_LEVEL_OUT,      /* out of RAM */
    DM_LEVEL_CLEANING, /* cooling, and written ahead of need */
    DM_LEVEL_COOLING,  /* in RAM but moved aside, so that a touch is seen */
    DM_LEVEL_ACTIVE,   /* in place */
    DM_LEVELS
};

enum dm_eviction { DM_EVICTION_LRU, DM_EVICTION_FREQUENCY };

enum dm_tier { DM_TIER_PLAIN, DM_TIER_RECENT, DM_TIER_SOFT, DM_TIERS };

/* The tiers above the plain one follow these. */
enum { DM_RANK_PROBATION, DM_RANK_PROTECTED, DM_RANKS = DM_TIERS + 1 };

/* Sets of the pools that are paged, a bit for each: data, code and file. */
#define DM_PAGED_POOLS 3
#define DM_ALL_POOLS 7U

/* What leaves as one piece: a group, or one extent of a group that is paged by extent. */
struct dm_unit {
    struct dm_list link;
    size_t weight;       /* what the order has counted it as */
    uint64_t used;       /* when a use was last seen */
    uint64_t left;       /* the order's `evicted` when it last left */
    uint64_t cooled;     /* when it last stopped being active */
    uint64_t safe_until; /* it was just loaded for `thread`, which needs time to run */
    uint32_t thread;
    enum dm_level level : 8;
    enum dm_tier tier : 8;
    uint8_t pools;
    bool whole;     /* it is a group */
    bool departing; /* it is out, and that has not been counted as an eviction yet */
    bool preserved; /* it comes back with the focus */
    bool is_protected : 1;
    bool counted_active : 1;
    uint8_t counted_rank;
};

/* The bytes that a unit takes while it is in RAM. An estimate will do. */
typedef size_t dm_unit_size(const struct dm_unit *unit);

/* Only order.c changes it, or a unit's `link`, `weight`, `used` and rank. */
struct dm_order {
    struct dm_list lists[DM_RANKS][DM_LEVELS][DM_ALL_POOLS + 1]; /* oldest first; none for OUT */
    size_t bytes[DM_RANKS][2];                                   /* cooling, and active */
    size_t widened;   /* how much wider probation is than at its least */
    uint64_t evicted; /* bytes, ever */
    enum dm_eviction eviction;
    dm_unit_size *size_of;
};

void dm_order_init(struct dm_order *order, enum dm_eviction eviction, dm_unit_size *size_of);

/* Of a new unit, or a copy of one: it has no place yet. */
void dm_unit_init(struct dm_unit *unit);

/* Notes a use. The caller then makes the unit active, and places it. */
void dm_order_use(struct dm_order *order, struct dm_unit *unit, uint64_t now);

/* Makes a unit the last to go among those with its tier, level and pools. */
void dm_order_place(struct dm_order *order, struct dm_unit *unit);

/* Makes a unit that is not out the first to go among them. */
void dm_order_place_first(struct dm_order *order, struct dm_unit *unit);

/* Places a copy of `model` next to it, if their pools are the same. */
void dm_order_place_beside(struct dm_order *order, struct dm_unit *unit, struct dm_unit *model);

void dm_order_remove(struct dm_order *order, struct dm_unit *unit);

/* The next to go among those with the unit's tier, level and pools, or null. */
struct dm_unit *dm_order_next(const struct dm_order *order, const struct dm_unit *unit);

struct dm_search {
    unsigned any_of;  /* the unit has memory in one of these pools */
    unsigned none_of; /* and in none of these */
    enum dm_level lowest, highest;
    enum dm_tier last_tier;
    bool (*exempt)(const struct dm_unit *unit); /* may be null */
};

/* The unit that should go first, or cool first if only active ones are sought. It may be null. */
struct dm_unit *dm_order_first(const struct dm_order *order, const struct dm_search *search);

#endif
