#include "policy/lru.h"

void dm_lru_init(struct dm_lru *lru)
{
    for (int tier = 0; tier < DM_TIERS; tier++) {
        for (int level = 0; level < DM_LEVELS; level++) {
            for (unsigned pools = 0; pools <= DM_ALL_POOLS; pools++)
                dm_list_init(&lru->lists[tier][level][pools]);
        }
    }
}

void dm_lru_place(struct dm_lru *lru, struct dm_unit *unit)
{
    if (unit->level == DM_LEVEL_OUT)
        dm_list_unlink(&unit->link);
    else
        dm_list_put_last(&lru->lists[unit->tier][unit->level][unit->pools], &unit->link);
}

static struct dm_unit *first_in(const struct dm_list *list, const struct dm_search *search)
{
    DM_LIST_EACH(unit, list, struct dm_unit, link) {
        if (search->exempt == NULL || !search->exempt(unit))
            return unit;
    }
    return NULL;
}

static struct dm_unit *oldest_in(const struct dm_list lists[DM_ALL_POOLS + 1],
                                 const struct dm_search *search)
{
    struct dm_unit *oldest = NULL;

    for (unsigned pools = 1; pools <= DM_ALL_POOLS; pools++) {
        if ((pools & search->any_of) == 0 || (pools & search->none_of) != 0)
            continue;
        struct dm_unit *unit = first_in(&lists[pools], search);
        if (unit != NULL && (oldest == NULL || unit->used < oldest->used))
            oldest = unit;
    }
    return oldest;
}

struct dm_unit *dm_lru_first(const struct dm_lru *lru, const struct dm_search *search)
{
    for (unsigned tier = 0; tier <= search->last_tier; tier++) {
        for (unsigned level = search->lowest; level <= search->highest; level++) {
            struct dm_unit *unit = oldest_in(lru->lists[tier][level], search);
            if (unit != NULL)
                return unit;
        }
    }
    return NULL;
}

void dm_lru_place_first(struct dm_lru *lru, struct dm_unit *unit)
{
    unit->used = 0;
    dm_list_put_after(&lru->lists[unit->tier][unit->level][unit->pools], &unit->link);
}
