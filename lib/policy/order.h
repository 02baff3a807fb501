/* The order in which memory leaves. It decides only: no clock, lock or system call. */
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

/* Sets of the pools that are paged, a bit for each: data, code and file. */
#define DM_PAGED_POOLS 3
#define DM_ALL_POOLS 7U

/* What leaves as one piece: a group, or one extent of a group that is paged by extent. */
struct dm_unit {
    struct dm_list link;
    uint64_t used;       /* when a use was last seen */
    uint64_t cooled;     /* when it last stopped being active */
    uint64_t safe_until; /* it was just loaded for `thread`, which needs time to run */
    uint32_t thread;
    enum dm_level level : 8;
    enum dm_tier tier : 8;
    uint8_t pools;
    bool whole;     /* it is a group */
    bool departing; /* it is out, and that has not been counted as an eviction yet */
    bool preserved; /* it comes back with the focus */
};

/* The bytes that a unit takes while it is in RAM. An estimate will do. */
typedef size_t dm_unit_size(const struct dm_unit *unit);

/* Its fields, and a unit's `link`, are private to order.c. */
struct dm_order {
    struct dm_list lists[DM_TIERS][DM_LEVELS][DM_ALL_POOLS + 1]; /* oldest first; none for OUT */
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

/* The unit that should go first: by tier, then by level, then by age. Null if there is none. */
struct dm_unit *dm_order_first(const struct dm_order *order, const struct dm_search *search);

#endif
