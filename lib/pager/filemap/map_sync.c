/* When maps are written back: on a call, periodically and at exit. flush.c does the writing. */
#include "pager/core/core.h"
#include "pager/filemap/filemap.h"
#include "pager/io/io.h"

#include <errno.h>

#define PERIOD (5 * DM_SECOND)

static uint64_t write_back_at;

void dm_map_sync_init(void)
{
    write_back_at = DM_NEVER;
}

static void ask(struct dm_range pages)
{
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent)
        dm_writeback_ask(extent);
}

static void ask_all(void)
{
    DM_LIST_EACH(map, dm_paged_maps(), struct dm_paged_map, link)
        ask(map->pages);
}

bool dm_paged_maps_write_back(void)
{
    if (dm_space.unflushed && write_back_at == DM_NEVER)
        write_back_at = dm_space.now + PERIOD;
    if (dm_space.now < write_back_at) {
        dm_wake_by(write_back_at);
        return false;
    }
    write_back_at = DM_NEVER;
    dm_space.unflushed = false;
    ask_all();
    return true;
}

struct syncing {
    struct dm_task task;
    struct dm_paged_map *map;
    struct dm_range pages; /* that may still be on their way */
    uint64_t reported;     /* the source's, at the start: syncs that overlap all report a failure */
    bool durably, asked, posted, synced;
};

/* It never looks back, so threads that go on writing cannot keep it waiting. */
static bool is_written(struct dm_range *pages)
{
    if (pages->start >= pages->end)
        return true;
    DM_TREE_EACH(extent, &dm_space.extents, *pages, struct dm_extent) {
        if (dm_writeback_is_pending(extent))
            return false;
        pages->start = extent->node.end;
    }
    return true;
}

static void run_sync(struct dm_work *work)
{
    work->result = dm_source_sync(work->source);
}

static void conclude_sync(struct dm_work *work)
{
    if (work->result < 0)
        dm_source_fail(work->source, work->result);
    ((struct syncing *)work->context)->synced = true;
}

static dmem_result report(const struct syncing *syncing)
{
    struct dm_source *source = syncing->map->source;

    source->reported = source->failures;
    if (source->failures == syncing->reported)
        return DMEM_OK;
    return dm_fail(syncing->task.error, DMEM_ERR_IO, "cannot write the map back to its file: %s",
                   source->error == ENODATA  ? "the file has been truncated"
                   : source->error == EFAULT ? "changed pages have been made unreadable"
                                             : dm_errno_text(source->error));
}

static bool step_sync(struct dm_task *task)
{
    struct syncing *syncing = DM_OWNER(task, struct syncing, task);
    struct dm_source *source = syncing->map->source;

    if (!syncing->asked) {
        syncing->asked = true;
        syncing->reported = source->reported;
        syncing->map->calls++;
        ask(syncing->pages);
    }
    if (!syncing->posted && !is_written(&syncing->pages))
        return false;
    if (!syncing->posted && syncing->durably && source->prints != NULL) {
        struct dm_work *work = dm_work_for_source(source);
        work->context = syncing;
        dm_work_post(work, run_sync, conclude_sync);
        syncing->posted = true;
    }
    if (syncing->posted != syncing->synced)
        return false;
    syncing->map->calls--;
    return dm_task_end(task, report(syncing));
}

dmem_result dm_pager_map_sync(struct dm_paged_map *map, struct dm_range pages,
                              struct dm_error *error)
{
    struct syncing syncing = {.map = map, .pages = pages, .durably = true};

    return dm_call(&syncing.task, step_sync, error);
}

dmem_result dm_map_flush(struct dm_paged_map *map, struct dm_error *error)
{
    struct syncing syncing = {.map = map, .pages = map->pages};

    return dm_call(&syncing.task, step_sync, error);
}

/* It keeps no pointer to a map, since other threads may be destroying them. */
static bool step_exit(struct dm_task *task)
{
    struct syncing *syncing = DM_OWNER(task, struct syncing, task);

    if (!syncing->asked)
        ask_all();
    syncing->asked = true;
    return is_written(&syncing->pages);
}

void dm_pager_maps_at_exit(void)
{
    struct syncing syncing = {.pages = DM_EVERYWHERE};
    struct dm_error ignored;

    if (dm_paged_maps_are_ours())
        (void)dm_call(&syncing.task, step_exit, &ignored);
}
