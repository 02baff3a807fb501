#include "pager/run/run.h"

#include "pager/core/core.h"
#include "pager/fault/fault.h"
#include "pager/filemap/filemap.h"
#include "pager/io/io.h"
#include "pager/reclaim/reclaim.h"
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
    bool loaded; /* since the last trim, and so perhaps for mlockall, which fills our frames too */
} timers;

void dm_timers_init(void)
{
    timers.deferred_until = timers.retry_at = timers.spares_until = DM_NEVER;
    timers.retry_delay = RETRY_FIRST;
    timers.loaded = false;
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

static void run_trim(void)
{
    bool loading = dm_pagein_in_flight() != 0;

    timers.loaded |= loading;
    if (!goes_off(&timers.spares_until, !loading && (timers.loaded || dm_hugepage_pool_can_trim()),
                  SPARES_TIME))
        return;
    timers.loaded = false;
    dm_hugepage_pool_trim();
}

bool dm_timers_run(void)
{
    bool busy = run_deferred();

    busy |= run_retries();
    busy |= dm_idle_run();
    busy |= dm_activate_run();
    busy |= dm_compact_run();
    busy |= dm_settle_run(false);
    busy |= dm_paged_maps_write_back();
    busy |= dm_map_streams_run();
    dm_faults_review_stall();
    /* Tidying would hold up the reads and writes that are under way. */
    dm_wake_by(dm_store_run(dm_space.now, dm_space_sum(DM_ALL_POOLS, DM_COMING, DM_COMING) == 0));
    run_trim();
    return busy;
}
