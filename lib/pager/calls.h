/* What the calls on groups have in common. */
#ifndef DM_PAGER_CALLS_H
#define DM_PAGER_CALLS_H

#include "pager/balance.h"
#include "pager/loop.h"

/* The task's group, or null, and then the task has its result. */
struct dm_group *dm_task_group(struct dm_task *task, dmem_group handle);

dmem_result dm_no_group(struct dm_error *error, dmem_group handle);

/* Makes sure of records for `extents` more. If it cannot, the task has its result. */
bool dm_task_reserve(struct dm_task *task, size_t extents);

/* What a call that brought memory in waits for last: eviction, and cooling. Start it zeroed. */
struct dm_aftermath {
    struct dm_patience patience;
    uint64_t cool_by;
};

bool dm_aftermath_is_over(struct dm_aftermath *aftermath);

/* The error of the first extent of a group that could not be loaded, if there is one. */
dmem_result dm_group_load_result(const struct dm_group *group, struct dm_error *error);

#endif
