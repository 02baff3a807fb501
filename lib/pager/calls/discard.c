/* Discarding is MADV_DONTNEED from the caller's thread, which the pager follows like any other. */
#include "os/maps.h"
#include "os/memory.h"
#include "os/sys.h"
#include "pager/calls/calls.h"
#include "pager/uffd/uffd.h"
#include "space/block.h"
#include "space/group.h"

static bool is_discardable(const struct dm_group *group, const struct dm_extent *extent)
{
    const struct dm_member *member = dm_member_find(group, extent);

    return member != NULL && dm_member_is_only(member) && !extent->own && !extent->file_born &&
           extent->pool == DMEM_POOL_DATA;
}

/* Ends a run at the first page that has a part of another group's block. It may become empty. */
static struct dm_range before_others(const struct dm_group *group, struct dm_range run,
                                     uintptr_t *resume)
{
    *resume = run.end;
    DM_TREE_EACH(block, &dm_space.blocks, run, struct dm_block) {
        struct dm_range pages = dm_pages_around(dm_node_range(&block->node), dm_page());
        if (block->group != group) {
            *resume = dm_min(pages.end, run.end);
            return (struct dm_range){run.start, dm_max(pages.start, run.start)};
        }
    }
    return run;
}

/* The first run of such extents from `from` on, which is empty if there is none. */
static struct dm_range next_run(const struct dm_group *group, uintptr_t from)
{
    struct dm_range rest = {from, UINTPTR_MAX};
    const struct dm_block *block = NULL;

    while ((block = dm_block_next(group, block, rest)) != NULL) {
        struct dm_range pages = dm_common(dm_node_range(&block->node), rest);
        DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
            struct dm_range run = {dm_max(extent->node.start, from), extent->node.start};
            for (const struct dm_extent *next = extent; next != NULL && is_discardable(group, next);
                 next = dm_extent_at(run.end))
                run.end = next->node.end;
            if (run.start < run.end)
                return run;
        }
    }
    return (struct dm_range){0, 0};
}

static long drop_writable(struct dm_maps *maps, struct dm_range run)
{
    long result = 0;

    for (; result == 0 && run.start < run.end; run.start = maps->last.range.end) {
        result = dm_maps_find(maps, run.start);
        struct dm_range part = dm_common(run, maps->last.range);
        if (result == 0 && part.start < part.end && maps->last.protection & PROT_WRITE)
            result = dm_memory_drop(part.start, part.end - part.start);
    }
    return result;
}

static bool step_settle(struct dm_task *task)
{
    (void)task;
    (void)dm_settle_run(true);
    /* Held pages must be there again for the next system call. */
    for (enum dm_queue queue = DM_QUEUE_INSTALL_URGENT; queue <= DM_QUEUE_PIN; queue++) {
        DM_LIST_EACH(extent, &dm_space.queues[queue], struct dm_extent, work) {
            if (dm_extent_is_pinned(extent, DM_PIN_HELD) && extent->place != DM_AWAY &&
                queue != DM_QUEUE_SETTLE)
                return false;
        }
    }
    return true;
}

dmem_result dm_pager_discard(dmem_group handle, struct dm_error *error)
{
    struct dm_maps maps = {.fd = -1};
    struct dm_range run;
    struct dm_task task;
    uintptr_t resume = 0;
    long result = 0;
    bool exists;

    do {
        sigset_t signals;
        dm_lock_sigsave(&signals);
        const struct dm_group *group = dm_group_find(handle);
        exists = group != NULL;
        run = exists ? next_run(group, resume) : (struct dm_range){0, 0};
        run = before_others(group, run, &resume);
        dm_unlock_sigrestore(&signals);
        if (run.start < run.end && maps.fd < 0)
            dm_maps_open_for_caller(&maps);
        result = drop_writable(&maps, run);
    } while (result == 0 && resume != 0);
    dm_maps_close(&maps);
    if (!exists)
        return dm_no_group(error, handle);
    if (result < 0)
        return dm_fail(error, DMEM_ERR_IO, "cannot discard the memory at %p: %s", (void *)run.start,
                       dm_errno_text(result));
    return dm_call(&task, step_settle, error);
}
