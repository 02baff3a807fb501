/* Setting the limits, and reporting what is resident. */
#include "space/residency.h"
#include "os/sys.h"
#include "pager/calls/calls.h"
#include "pager/core/core.h"
#include "pager/reclaim/reclaim.h"
#include "space/group.h"

#include <string.h>

struct resize {
    struct dm_task task;
    unsigned modes;
    size_t bytes;
    struct dm_reclaim_wait reclaim_wait;
};

static bool step_working_set(struct dm_task *task)
{
    struct resize *resize = DM_OWNER(task, struct resize, task);
    struct dm_budget *budget = &dm_pager.budget;

    if (resize->modes != 0 && resize->bytes > dm_budget_most(budget))
        return dm_task_end(task,
                           dm_fail(task->error, DMEM_ERR_OUT_OF_MEMORY,
                                   "a working set of %zu bytes is more than the %zu that RAM, "
                                   "the cgroup and the user's limit allow",
                                   resize->bytes, dm_budget_most(budget)));
    if (resize->modes != 0) {
        size_t before = dm_budget_limit(budget);
        if (resize->modes & DMEM_MODE_EXCLUSIVE)
            budget->working_set[0] = resize->bytes;
        if (resize->modes & DMEM_MODE_SHARED)
            budget->working_set[1] = resize->bytes;
        if (dm_budget_limit(budget) < before)
            dm_reclaim_note_growth();
        resize->modes = 0;
        dm_pager.news = true;
        dm_focus_review_limit();
    }
    if (!dm_reclaim_wait_is_over(&resize->reclaim_wait))
        return false;
    dm_hugepage_pool_trim();
    return true;
}

dmem_result dm_pager_set_working_set(unsigned modes, size_t bytes, struct dm_error *error)
{
    struct resize resize = {.modes = modes, .bytes = bytes};

    return dm_call(&resize.task, step_working_set, error);
}

void dm_pager_set_pool_limits(dmem_pool pool, size_t target, size_t max)
{
    struct resize resize = {.modes = 0};
    struct dm_error error;
    sigset_t signals;

    dm_lock_sigsave(&signals);
    dm_pager.budget.pool_target[pool] = target;
    dm_pager.budget.pool_max[pool] = max;
    dm_cache_share_publish();
    dm_unlock_sigrestore(&signals);
    (void)dm_call(&resize.task, step_working_set, &error);
}

void dm_pager_set_ceiling(enum dm_ceiling ceiling, size_t bytes)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    bool changed = dm_pager.budget.ceilings[ceiling] != bytes;
    dm_pager.budget.ceilings[ceiling] = bytes;
    dm_focus_review_limit();
    dm_cache_share_publish();
    /* A limit that is far off matters to nobody yet, and an idle process should stay asleep. */
    bool work = changed && (dm_reclaim_committed() > dm_budget_limit(&dm_pager.budget) ||
                            dm_queue_first(DM_QUEUE_PIN) != NULL ||
                            dm_space_sum(DM_ALL_POOLS, DM_COMING, DM_COMING) != 0);
    dm_unlock_sigrestore(&signals);
    if (work)
        dm_nudge();
}

void dm_pager_trim(size_t keep)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    dm_reclaim_trim(keep);
    dm_unlock_sigrestore(&signals);
    dm_nudge();
}

static size_t demand(void)
{
    return dm_max(dm_reclaim_committed(), dm_space_ram(DM_ALL_POOLS) + dm_cache_share_bytes());
}

void dm_pager_set_alarm(size_t bytes)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    dm_pager.alarm = bytes;
    bool passed = demand() > bytes;
    dm_unlock_sigrestore(&signals);
    if (passed)
        dm_nudge();
}

void dm_pager_ring(void)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    dm_pager.news = dm_pager.wants_monitor = true;
    dm_unlock_sigrestore(&signals);
    dm_nudge();
}

void dm_report_news(void)
{
    if (demand() > dm_pager.alarm) {
        dm_pager.alarm = SIZE_MAX;
        dm_pager.news = true;
    }
    if (dm_pager.news)
        dm_ring_bell(dm_pager.monitor_bell);
    dm_pager.news = false;
    dm_cache_share_publish();
}

static void add_stats(dmem_stats *sum, const dmem_stats *part)
{
    uint64_t a[sizeof *sum / sizeof(uint64_t)];
    uint64_t b[DM_COUNT(a)];

    memcpy(a, sum, sizeof a);
    memcpy(b, part, sizeof b);
    for (size_t i = 0; i < DM_COUNT(a); i++)
        a[i] += b[i];
    memcpy(sum, a, sizeof a);
}

void dm_pager_status(struct dm_status *status)
{
    const struct dm_budget *budget = &dm_pager.budget;
    sigset_t signals;

    dm_lock_sigsave(&signals);
    *status = (struct dm_status){.working_set = {budget->working_set[0], budget->working_set[1]},
                                 .max_memory = dm_budget_most(budget),
                                 .limit = dm_budget_limit(budget),
                                 .demand = demand(),
                                 .filled = dm_space_sum(DM_ALL_POOLS, DM_STORED, DM_STUCK) +
                                           dm_cache_share_bytes(),
                                 .locked = dm_space.soft_bytes,
                                 .focused = budget->focused,
                                 .stopping = dm_pager.stopping};
    /* Of a map, only what is resident says anything about need. */
    status->filled -= dm_space.bytes[DMEM_POOL_FILE][DM_STORED];
    for (unsigned pool = 0; pool < DM_PAGED_POOLS; pool++) {
        status->pools[pool] = dm_space.stats[pool];
        status->pools[pool].managed_bytes = dm_space_sum(1U << pool, DM_UNTOUCHED, DM_STUCK);
        status->pools[pool].resident_bytes = dm_space.ram[pool];
        status->pools[pool].stored_bytes = dm_store_usage(pool).disk;
        status->pools[pool].ram_store_bytes = dm_store_usage(pool).ram;
        status->pools[pool].bytes_written += dm_store_usage(pool).passed_on;
    }
    status->pools[DMEM_POOL_CACHE] = dm_cache_share_stats();
    for (unsigned pool = 0; pool < DM_POOLS; pool++) {
        add_stats(&status->total, &status->pools[pool]);
        status->pool_target[pool] = budget->pool_target[pool];
        status->pool_max[pool] = budget->pool_max[pool];
    }
    dm_unlock_sigrestore(&signals);
}

static dmem_stats stats_of(const struct dm_group *group)
{
    dmem_stats stats = group->stats;

    stats.managed_bytes = dm_residency_sum(group->bytes, DM_UNTOUCHED, DM_STUCK);
    stats.resident_bytes = dm_residency_sum(group->bytes, DM_KEPT, DM_STUCK);
    DM_GROUP_EACH(member, group) {
        const struct dm_extent *extent = member->extent;

        /* Extents share an image only while it is in transfer, and then the first one counts it. */
        if (extent->image != NULL && extent->image->extents.next == &extent->sibling) {
            stats.stored_bytes += dm_copy_usage(extent->image->copy).disk;
            stats.ram_store_bytes += dm_copy_usage(extent->image->copy).ram;
        }
    }
    return stats;
}

dmem_result dm_pager_group_stats(dmem_group handle, dmem_stats *stats, struct dm_error *error)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    const struct dm_group *group = dm_group_find(handle);
    if (group != NULL)
        *stats = stats_of(group);
    dm_unlock_sigrestore(&signals);
    return group != NULL ? DMEM_OK : dm_no_group(error, handle);
}

bool dm_pager_next_group(dmem_group after, bool named_only, dmem_group_info *info,
                         dmem_stats *stats)
{
    struct dm_range later = {after + (after < UINT64_MAX), UINTPTR_MAX};
    sigset_t signals;
    bool found = false;

    dm_lock_sigsave(&signals);
    DM_TREE_EACH(group, &dm_space.groups, later, struct dm_group) {
        found = !group->internal && (!named_only || group->name != NULL);
        if (!found)
            continue;
        *info =
            (dmem_group_info){.group = group->node.start,
                              .flags = group->flags,
                              .locked = group->lock_kinds,
                              .idle_milliseconds = (dm_space.now - group->used) / DM_MILLISECOND};
        if (group->name != NULL)
            memcpy(info->name, group->name, strlen(group->name));
        *stats = stats_of(group);
        break;
    }
    dm_unlock_sigrestore(&signals);
    return found;
}
