#include "pager/run/run.h"

#include "pager/core/core.h"
#include "pager/fault/fault.h"
#include "pager/filemap/filemap.h"
#include "pager/io/io.h"
#include "pager/stages.h"
#include "pager/uffd/uffd.h"
#include "space/group.h"
#include "space/residency.h"

#define RETRY_FIRST (250 * DM_MILLISECOND)
#define RETRY_LAST (4 * DM_SECOND)

/* Spare huge pages are kept for this long after the last read. */
#define SPARES_TIME DM_SECOND

static struct {
    uint64_t deferred_until;
    uint64_t retry_at, retry_delay;
    uint64_t spares_until;
} timers;

void dm_timers_init(void)
{
    timers.deferred_until = timers.retry_at = timers.spares_until = DM_NEVER;
    timers.retry_delay = RETRY_FIRST;
}

void dm_defer(struct dm_extent *extent)
{
    extent->deferred = true;
    dm_extent_changed(extent);
}

void dm_retry_later(struct dm_extent *extent, int code)
{
    extent->trouble = (uint8_t)code;
    extent->cured = false;
    dm_extent_changed(extent);
}

/* A timer that runs while `needed`. Returns true when it goes off. */
static bool goes_off(uint64_t *time, bool needed, uint64_t delay)
{
    bool due = needed && dm_space.now >= *time;

    *time = needed && !due ? dm_min(*time, dm_space.now + delay) : DM_NEVER;
    dm_wake_by(*time);
    return due;
}

static bool run_deferred(void)
{
    bool any = dm_queue_first(DM_QUEUE_DEFERRED) != NULL;

    if (!goes_off(&timers.deferred_until, any, DM_MILLISECOND))
        return false;
    DM_LIST_EACH(extent, &dm_space.queues[DM_QUEUE_DEFERRED], struct dm_extent, work) {
        extent->deferred = false;
        dm_extent_changed(extent);
    }
    return true;
}

static bool run_retries(void)
{
    bool any = dm_queue_first(DM_QUEUE_RETRY) != NULL || dm_pageout_failure() != 0;

    if (!any && dm_space_sum(DM_ALL_POOLS, DM_LEAVING, DM_STUCK) == 0 &&
        dm_space_sum(DM_ALL_POOLS, DM_COMING, DM_COMING) == 0)
        timers.retry_delay = RETRY_FIRST;
    if (!goes_off(&timers.retry_at, any, timers.retry_delay))
        return false;
    timers.retry_delay = dm_min(2 * timers.retry_delay, RETRY_LAST);
    dm_pageout_try_again();
    DM_LIST_EACH(extent, &dm_space.queues[DM_QUEUE_RETRY], struct dm_extent, work) {
        extent->trouble = 0;
        dm_extent_changed(extent);
    }
    return true;
}

static uint64_t after(uint64_t time, uint64_t delay)
{
    return time + dm_min(delay, DM_NEVER / 2);
}

/*
 * A unit cools early on, and leaves only when it has stayed untouched for the whole time-out since
 * then. Returns when to look again.
 */
static uint64_t age_unit(struct dm_unit *unit, uint64_t timeout)
{
    uint64_t cool_at = after(unit->used, timeout / 4);

    if (unit->level == DM_LEVEL_OUT)
        return DM_NEVER;
    if (unit->tier != DM_TIER_PLAIN || dm_unit_sum(unit, DM_COMING, DM_COMING) != 0)
        return after(dm_space.now, dm_max(timeout, DM_SECOND));
    if (unit->level == DM_LEVEL_ACTIVE && dm_space.now < cool_at)
        return cool_at;
    if (unit->level == DM_LEVEL_ACTIVE)
        dm_unit_set_level(unit, DM_LEVEL_COOLING);
    if (dm_space.now < after(unit->cooled, timeout))
        return after(unit->cooled, timeout);
    dm_unit_group(unit)->pushed_out = false;
    dm_unit_set_level(unit, DM_LEVEL_OUT);
    return DM_NEVER;
}

static bool run_idle_timeouts(void)
{
    const struct dm_node *first = dm_tree_next(&dm_space.timers, NULL, DM_EVERYWHERE);

    if (first == NULL || first->start > dm_space.now) {
        dm_wake_by(first != NULL ? first->start : DM_NEVER);
        return false;
    }

    struct dm_group *group = DM_OWNER(first, struct dm_group, timer);
    uint64_t next = DM_NEVER;
    DM_UNITS_EACH(unit, group)
        next = dm_min(next, age_unit(unit, group->idle_timeout));
    dm_group_set_timer(group, next);
    return true;
}

bool dm_timers_run(void)
{
    bool busy = run_deferred();

    busy |= run_retries();
    busy |= run_idle_timeouts();
    busy |= dm_settle_run(false);
    busy |= dm_paged_maps_write_back();
    busy |= dm_map_streams_run();
    dm_faults_review_stall();
    /* Tidying would hold up the reads and writes that are under way. */
    if (dm_space_sum(DM_ALL_POOLS, DM_COMING, DM_COMING) == 0)
        dm_wake_by(dm_store_tidy(dm_space.now));
    if (goes_off(&timers.spares_until, dm_hugepage_pool_can_trim() && dm_pagein_in_flight() == 0,
                 SPARES_TIME))
        dm_hugepage_pool_trim();
    return busy;
}
