/* The order in which memory leaves. It decides only: no clock, lock or system call. */
#ifndef DM_POLICY_LRU_H
#define DM_POLICY_LRU_H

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

struct dm_lru {
    struct dm_list lists[DM_TIERS][DM_LEVELS][DM_ALL_POOLS + 1]; /* oldest first; none for OUT */
};

void dm_lru_init(struct dm_lru *lru);

/* Puts a unit at the young end of the list that its fields call for. */
void dm_lru_place(struct dm_lru *lru, struct dm_unit *unit);

/* Moves a unit that is in a list to the old end of it. */
void dm_lru_place_first(struct dm_lru *lru, struct dm_unit *unit);

struct dm_search {
    unsigned any_of;  /* the unit has memory in one of these pools */
    unsigned none_of; /* and in none of these */
    enum dm_level lowest, highest;
    enum dm_tier last_tier;
    bool (*exempt)(const struct dm_unit *unit); /* may be null */
};

/* The unit that should go first: by tier, then by level, then by age. Null if there is none. */
struct dm_unit *dm_lru_first(const struct dm_lru *lru, const struct dm_search *search);

#endif
