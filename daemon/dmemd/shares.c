#include "dmemd/shares.h"

#include <stdlib.h>

__extension__ typedef unsigned __int128 wide;

static int by_rank(const void *left, const void *right)
{
    const struct dm_claim *a = left;
    const struct dm_claim *b = right;

    if (a->first != b->first)
        return a->first ? -1 : 1;
    return (a->recency < b->recency) - (a->recency > b->recency);
}

/* Sets each share to what the claim is sure of: its locks, and its part of half of the rest. */
static void guarantee(size_t rest, struct dm_claim *claims, size_t count)
{
    wide weight = 0;

    for (size_t i = 0; i < count; i++) {
        claims[i].share = dm_min(claims[i].locked, rest);
        rest -= claims[i].share;
        weight += claims[i].declared;
    }
    for (size_t i = 0; i < count && weight != 0; i++)
        claims[i].share += (size_t)((wide)(rest / 2) * claims[i].declared / weight);
}

/* What is not in use under a guarantee goes to the most recently focused first. */
static void lend(size_t rest, struct dm_claim *claims, size_t count)
{
    for (size_t i = 0; i < count; i++)
        rest -= dm_min(claims[i].used, claims[i].share);
    for (size_t i = 0; i < count; i++) {
        size_t base = dm_min(claims[i].used, claims[i].share);
        claims[i].share = dm_max(claims[i].share, base + rest);
        rest = dm_less(rest, claims[i].used - base);
    }
}

void dm_shares_divide(size_t budget, struct dm_claim *claims, size_t count)
{
    size_t served = 0;

    qsort(claims, count, sizeof *claims, by_rank);
    for (; served < count && claims[served].first; served++) {
        claims[served].share = budget;
        budget = dm_less(budget, claims[served].used);
    }
    guarantee(budget, claims + served, count - served);
    lend(budget, claims + served, count - served);
    for (size_t i = 0; i < count; i++)
        claims[i].share = dm_max(claims[i].share, DM_SHARE_MIN);
}

size_t dm_automatic_budget(const struct dm_reading *reading, size_t used, size_t keep_free)
{
    wide could_have = (wide)dm_min(reading->system.available, reading->cgroup.available) + used;

    return dm_less(could_have < reading->limit ? (size_t)could_have : reading->limit, keep_free);
}

bool dm_share_is_news(size_t before, size_t after, size_t demand, size_t filled, bool awake)
{
    size_t change = dm_max(before, after) - dm_min(before, after);

    if (change < DM_MIB)
        return false;
    if (awake)
        return change >= dm_less(dm_min(before, after), demand) / 8;
    if (after < before)
        return after < demand;
    return filled > before - before / 8 && change >= before / 8;
}
