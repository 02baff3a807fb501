/* How much may be resident. It decides only: no clock, lock or system call. */
#ifndef DM_POLICY_BUDGET_H
#define DM_POLICY_BUDGET_H

#include "base/common.h"

#include <directmemory/residency.h>

#define DM_POOLS 4

/* Limits from outside. The least of them and the working set is in force. */
enum dm_ceiling {
    DM_CEILING_USER,     /* the daemon's configured limit: lowers `max_memory` too */
    DM_CEILING_DAEMON,   /* this process's share of the daemon's budget */
    DM_CEILING_PRESSURE, /* what the system and the cgroup can spare */
    DM_CEILINGS
};

struct dm_budget {
    size_t working_set[2]; /* with the focus, without it; 0 if unset */
    size_t machine;        /* the least of RAM, the cgroup's limit and DMEM_MAX_MEMORY */
    size_t ceilings[DM_CEILINGS];
    size_t ram_store; /* what that takes now: beside the working set, but under the ceilings */
    size_t pool_target[DM_POOLS], pool_max[DM_POOLS];
    bool focused;
};

void dm_budget_init(struct dm_budget *budget, size_t working_set, size_t machine, size_t cache);

/* The largest working set that may be asked for. */
size_t dm_budget_most(const struct dm_budget *budget);

/* The working set of a mode, or the largest one if it is unset. */
size_t dm_budget_size(const struct dm_budget *budget, bool focused);

/* The limit in force. */
size_t dm_budget_limit(const struct dm_budget *budget);

/* Beyond this much in place, the oldest cools, so that uses are seen well before eviction. */
size_t dm_budget_warm(size_t limit);

/* How much of what is cooling is written ahead of need, once anything has had to leave. */
size_t dm_budget_clean(size_t limit);

/* What a background trim leaves of a pool that holds `bytes`; `bytes` if none is due. */
size_t dm_budget_trimmed(const struct dm_budget *budget, dmem_pool pool, size_t bytes);

/* Whether a pool that holds `bytes` is within what it is sure of. */
bool dm_budget_assured(const struct dm_budget *budget, dmem_pool pool, size_t bytes);

#endif
