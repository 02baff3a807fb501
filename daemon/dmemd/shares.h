/* How the budget is divided. These are pure decisions: no clock, socket or state. */
#ifndef DM_DMEMD_SHARES_H
#define DM_DMEMD_SHARES_H

#include "os/machine.h"

/* No share is smaller, so that every program can run. */
#define DM_SHARE_MIN (2 * DM_WINDOW)

struct dm_claim {
    bool first;       /* served in full before any that is not */
    uint64_t recency; /* the greater, the more recently it had the focus */
    size_t used;      /* what it takes now; the rest of its share is lent */
    size_t locked;
    size_t declared; /* its weight among those that are not first */
    void *owner;

    size_t share; /* the result: what it may grow to */
};

/*
 * Sorts the claims by rank and gives each its share. Shares overlap, since each includes what the
 * others leave unused, but the sum of min(used, share) is within the budget, DM_SHARE_MIN aside.
 */
void dm_shares_divide(size_t budget, struct dm_claim *claims, size_t count);

/* The budget that leaves `keep_free` available, when the programs now have `used` between them. */
size_t dm_automatic_budget(const struct dm_reading *reading, size_t used, size_t keep_free);

/*
 * Whether a program that was told `before` should hear of `after`. One that is not `awake` is only
 * woken if it must give memory up, or can have much more of what it lacks.
 */
bool dm_share_is_news(size_t before, size_t after, size_t demand, size_t filled, bool awake);

#endif
