#include "pager/calls/calls.h"

#include "os/memory.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/core/core.h"
#include "pager/fault/fault.h"
#include "pager/io/io.h"
#include "pager/reclaim/reclaim.h"
#include "pager/uffd/uffd.h"
#include "space/block.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/residency.h"

#include <stdlib.h>
#include <string.h>

#define FEW_BYTES (64 * DM_WINDOW)

struct leave {
    struct dm_task task;
    dmem_group group;
    bool destroy;
    struct dm_range within; /* what leaves, unless there are names */
    size_t count;
    const uintptr_t *names; /* of blocks, in order */
    bool asked, missing, failed;
};

/* If this fails, for lack of mappings, its faults are still served: as those of stray memory. */
static void unregister(struct dm_range *run)
{
    if (run->start == run->end)
        return;
    /* What stays registered beside it may follow later, and the two should merge again then. */
    if (dm_extent_at(run->start - 1) != NULL || dm_extent_at(run->end) != NULL)
        dm_uffd_anchor(run->start);
    (void)dm_uffd_unregister(*run);
    dm_events_note_unregistered(*run);
    run->start = run->end;
}

/* Older kernels would unregister another userfaultfd's mapping, but registering that fails. */
void dm_unregister_strays(struct dm_range gap)
{
    if (!dm_memory_is_ours(gap) && dm_memory_is_mapped(gap) && dm_uffd_register(gap) == 0)
        unregister(&gap);
}

/* Adjacent extents are unregistered together, in `*run`. */
static void expel(struct dm_member *member, struct dm_range *run)
{
    struct dm_extent *extent = member->extent;
    struct dm_group *keeper = dm_map_group(extent);

    dm_extent_pin(extent, DM_PIN_RELEASING, false);
    if (dm_member_is_only(member) && keeper != NULL) {
        struct dm_member *kept = dm_member_new(keeper, extent);
        if (extent->residency >= DM_COMING)
            dm_unit_use(&kept->unit);
    }
    if (!dm_member_is_only(member)) {
        dm_member_free(member);
        dm_extent_changed(extent);
        return;
    }
    if (extent->mlocked)
        (void)dm_sys(munlock, extent->node.start, dm_extent_size(extent));
    if (run->end != extent->node.start) {
        unregister(run);
        run->start = extent->node.start;
    }
    run->end = extent->node.end;
    dm_extent_free(extent);
}

static struct dm_range pages_touched(const struct dm_block *block)
{
    return dm_pages_around(dm_node_range(&block->node), dm_page());
}

void dm_block_remove(struct dm_block *block)
{
    struct dm_range pages = pages_touched(block);
    struct dm_range run = {0, 0};

    if (block->chunk) {
        dm_forget_range(pages);
        return;
    }
    dm_space_cut(pages);
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        struct dm_member *member = dm_member_find(block->group, extent);
        if (member != NULL)
            expel(member, &run);
    }
    unregister(&run);
    dm_block_free(block);
    dm_locks_range_left(pages);
    dm_mappings_note_release();
}

/* A block is named by its start. The parts that munmap left of one also go by its old start. */
static struct dm_block *next_named(const struct dm_group *group, uintptr_t name,
                                   const struct dm_block *after)
{
    struct dm_range where = {name, group->cut_blocks ? UINTPTR_MAX : name + 1};
    struct dm_block *block = dm_block_next(group, after, where);

    while (block != NULL && (block->chunk || (block->node.start != name && block->name != name)))
        block = dm_block_next(group, block, where);
    return block;
}

static void each_block(struct leave *leave, struct dm_group *group,
                       void (*visit)(struct leave *, struct dm_block *))
{
    bool named = leave->names != NULL;

    for (size_t i = 0; i < (named ? leave->count : 1); i++) {
        struct dm_block *next = NULL;
        do {
            struct dm_block *block = next;
            next = named ? next_named(group, leave->names[i], block)
                         : dm_block_next(group, block, leave->within);
            if (block != NULL)
                visit(leave, block);
        } while (next != NULL);
    }
}

/* What is in no other group has to be in place before it can be ordinary memory again. */
static void recall(struct leave *leave, struct dm_block *block)
{
    struct dm_range pages = pages_touched(block);

    if (block->chunk)
        return;
    dm_space_cut(pages);
    if (!dm_settle_sources(pages)) {
        leave->missing = true;
        dm_wake_after_mmap_change();
    }
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        const struct dm_member *member = dm_member_find(block->group, extent);
        if (member == NULL || !dm_member_is_only(member) || extent->own)
            continue;
        if (!leave->asked)
            extent->unreadable = 0;
        if (extent->unreadable != 0 && !leave->failed)
            leave->task.result = dm_load_error(extent, leave->task.error);
        dm_extent_pin(extent, DM_PIN_RELEASING, !leave->failed);
        leave->missing |= dm_extent_is_missing(extent);
        dm_extent_changed(extent);
    }
}

static void remove_block(struct leave *leave, struct dm_block *block)
{
    (void)leave;
    dm_block_remove(block);
}

static dmem_result check_names(const struct leave *leave, const struct dm_group *group)
{
    for (size_t i = 0; i < leave->count; i++) {
        uintptr_t name = leave->names[i];
        bool twice = i > 0 && leave->names[i - 1] == name;
        if (twice || next_named(group, name, NULL) == NULL)
            return dm_fail(leave->task.error, DMEM_ERR_BAD_BLOCKS,
                           twice ? "the block at %p is named twice"
                                 : "no block of the group starts at %p",
                           (void *)name);
    }
    return DMEM_OK;
}

static bool is_range(const struct leave *leave)
{
    return leave->names == NULL && !leave->destroy;
}

static bool step_leave(struct dm_task *task)
{
    struct leave *leave = DM_OWNER(task, struct leave, task);
    struct dm_group *group = dm_task_group(task, leave->group);

    if (group == NULL)
        return true;
    /* A few pages must not wait for a pause in all the faults of a busy group. */
    bool few = is_range(leave) && leave->within.end - leave->within.start <= FEW_BYTES;
    if ((leave->missing && !few && group->bytes[DM_COMING] != 0) || !dm_inbox_is_calm())
        return false;
    if (is_range(leave))
        dm_blocks_cut(leave->within);
    task->result = check_names(leave, group);
    leave->missing = false;
    if (task->result == DMEM_OK)
        each_block(leave, group, recall);
    leave->failed = task->result != DMEM_OK;
    if (leave->failed && leave->asked)
        each_block(leave, group, recall);
    leave->asked = true;
    if (leave->failed || leave->missing)
        return leave->failed;

    if (is_range(leave) && leave->within.start != 0) {
        struct dm_range rest = leave->within;
        for (struct dm_range gap; dm_space_next_gap(&rest, &gap);)
            dm_unregister_strays(gap);
    }
    each_block(leave, group, remove_block);
    if (leave->destroy)
        dm_group_free(group);
    else
        dm_locks_group_changed(group);
    return true;
}

static int by_value(const void *a, const void *b)
{
    uintptr_t x = *(const uintptr_t *)a;
    uintptr_t y = *(const uintptr_t *)b;

    return (x > y) - (x < y);
}

dmem_result dm_pager_delete(dmem_group group, size_t count, void *const *addresses,
                            struct dm_error *error)
{
    uintptr_t few[16];
    uintptr_t *names = count <= DM_COUNT(few) ? few : dm_memory_map(count * sizeof *names, 0);
    struct leave leave = {.group = group, .count = count, .names = names};

    if (names == NULL)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "no memory for the list of blocks");
    for (size_t i = 0; i < count; i++)
        names[i] = (uintptr_t)addresses[i];
    qsort(names, count, sizeof *names, by_value);

    dmem_result result = dm_call(&leave.task, step_leave, error);
    if (names != few)
        dm_memory_unmap(names, count * sizeof *names);
    return result;
}

dmem_result dm_pager_destroy(dmem_group group, struct dm_error *error)
{
    struct leave leave = {.group = group, .destroy = true, .within = DM_EVERYWHERE};

    return dm_call(&leave.task, step_leave, error);
}

dmem_result dm_pager_release_range(dmem_group group, struct dm_range pages, struct dm_error *error)
{
    struct leave leave = {.group = group, .within = pages};

    return dm_call(&leave.task, step_leave, error);
}
