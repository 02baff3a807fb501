/* The calls that stand for an access to an address: touches and holds. */
#include "os/memory.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/calls/calls.h"
#include "pager/io/io.h"
#include "pager/reclaim/reclaim.h"
#include "space/block.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/holds.h"
#include "space/residency.h"

struct access {
    struct dm_task task;
    struct dm_range pages; /* that are still to be seen to */
    struct dm_demand demand;
};

static dmem_result no_block(uintptr_t address, struct dm_error *error)
{
    return dm_fail(error, DMEM_ERR_BAD_ADDRESS, "%p is in no group", (void *)address);
}

dmem_result dm_pager_references(uintptr_t address, uint64_t *count, struct dm_error *error)
{
    sigset_t signals;
    bool found = false;

    *count = 0;
    dm_lock_sigsave(&signals);
    DM_TREE_EACH(block, &dm_space.blocks, dm_point(address), struct dm_block) {
        *count += dm_block_references(block);
        found = true;
    }
    dm_unlock_sigrestore(&signals);
    return found ? DMEM_OK : no_block(address, error);
}

static bool needs_load(const struct dm_extent *extent, uintptr_t address)
{
    return !dm_extent_has_mapped(extent) ||
           dm_bitmap_has(&extent->missing, dm_extent_page(extent, address)) ||
           dm_is_arriving(extent, address);
}

/* Returns true once the first of the pages is in place, or cannot be. */
static bool bring_in_first(struct access *access, struct dm_extent *extent)
{
    if (!access->demand.started && !needs_load(extent, access->pages.start))
        return true;
    access->demand.address = access->pages.start;
    extent = dm_extent_carve(extent, access->pages.start, dm_extent_grain(extent));
    if (!dm_demand_step(&access->demand, extent))
        return false;
    access->demand = (struct dm_demand){0};
    if (extent->unreadable != 0)
        access->task.result = dm_load_error(extent, access->task.error);
    return true;
}

static bool step_touch(struct dm_task *task)
{
    struct access *access = DM_OWNER(task, struct access, task);
    struct dm_extent *extent = dm_extent_at(access->pages.start);

    return extent == NULL || bring_in_first(access, extent);
}

/* On a partial page, a block may be in groups that the page is not. */
static bool note_touch(uintptr_t address, struct dm_extent *extent)
{
    bool found = extent != NULL;

    if (extent != NULL)
        dm_note_access(extent);
    /* A fault there says nothing of the window's other pages, but the program's word counts. */
    if (extent != NULL && extent->place == DM_PARTIAL && extent->residency == DM_KEPT &&
        dm_extent_is_by_page(extent)) {
        DM_MEMBERS_EACH(member, extent)
            dm_unit_use(&member->unit);
    }
    DM_TREE_EACH(block, &dm_space.blocks, dm_point(address), struct dm_block) {
        struct dm_group *group = block->group;
        found = true;
        if (extent != NULL && dm_member_find(group, extent) != NULL)
            continue;
        group->references++;
        if (!group->piecewise && !group->evicting && group->unit.level != DM_LEVEL_OUT)
            dm_unit_load(&group->unit, DM_BACKGROUND, false);
    }
    return found;
}

/* The first group above `after` that has a block at `address`, and pages to load; or 0. */
static dmem_group next_to_load(uintptr_t address, dmem_group after)
{
    sigset_t signals;
    dmem_group first = 0;

    dm_lock_sigsave(&signals);
    DM_TREE_EACH(block, &dm_space.blocks, dm_point(address), struct dm_block) {
        const struct dm_group *group = block->group;
        if (group->node.start > after && (first == 0 || group->node.start < first) &&
            !group->piecewise && dm_group_filled(group) != group->bytes[DM_KEPT])
            first = group->node.start;
    }
    dm_unlock_sigrestore(&signals);
    return first;
}

/* A partial page never faults, so this is the only way for it to bring its groups back. */
static dmem_result load_groups_at(uintptr_t address, struct dm_error *error)
{
    for (dmem_group group = 0; (group = next_to_load(address, group)) != 0;) {
        if (dm_pager_load(group, error) == DMEM_ERR_IO)
            return DMEM_ERR_IO;
    }
    return DMEM_OK;
}

dmem_result dm_pager_touch(uintptr_t address, struct dm_error *error)
{
    struct access access = {.pages = dm_point(address)};
    sigset_t signals;

    dm_lock_sigsave(&signals);
    struct dm_extent *extent = dm_extent_at(address);
    bool found = note_touch(address, extent);
    bool missing = extent != NULL && needs_load(extent, address);
    bool work = dm_space.timers.count != 0 || dm_space_sum(DM_ALL_POOLS, DM_COMING, DM_COMING) != 0;
    dm_unlock_sigrestore(&signals);
    if (missing)
        return dm_call(&access.task, step_touch, error);
    if (work)
        dm_nudge();
    if (!found)
        return no_block(address, error);
    return extent == NULL ? load_groups_at(address, error) : DMEM_OK;
}

/* Registered memory that is in no group, such as what mremap has grown, can have holes too. */
static bool fill_gap(struct dm_range gap)
{
    bool met = false;

    if (dm_has(DMEM_CAP_KERNEL_FAULTS) || gap.start >= gap.end || !dm_uffd_is_registered(gap, true))
        return true;
    return dm_uffd_fill(gap, 0, false, &met) != -EAGAIN;
}

static bool step_hold(struct dm_task *task)
{
    struct access *access = DM_OWNER(task, struct access, task);

    while (access->pages.start < access->pages.end && task->result == DMEM_OK) {
        struct dm_extent *extent = dm_tree_next(&dm_space.extents, NULL, access->pages);
        uintptr_t next = extent != NULL ? extent->node.start : access->pages.end;
        if (!fill_gap((struct dm_range){access->pages.start, next})) {
            dm_wake_after_mmap_change();
            return false;
        }
        access->pages.start = dm_max(access->pages.start, next);
        if (extent == NULL)
            break;
        if (!bring_in_first(access, extent))
            return false;
        extent = dm_extent_at(access->pages.start);
        if (task->result == DMEM_OK && extent->unreadable != 0)
            task->result = dm_load_error(extent, task->error);
        if (task->result == DMEM_OK && dm_extent_is_pinned(extent, DM_PIN_HELD) &&
            (extent->place != DM_PRESENT || !extent->exposed))
            return false;
        access->pages.start = extent->node.end;
    }
    return true;
}

/* Returns whether all is in place already. It stops at a gap that may need filling. */
static bool take_hold(struct dm_range pages)
{
    bool ready = dm_has(DMEM_CAP_KERNEL_FAULTS) || dm_space_covers(pages);
    const struct dm_group *noted = NULL;

    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        const struct dm_group *group =
            DM_OWNER(extent->members.next, struct dm_member, in_extent)->group;
        if (group != noted || group->piecewise)
            dm_note_access(extent);
        noted = group;
        extent->unreadable = 0;
        ready &= extent->place == DM_PRESENT && extent->exposed &&
                 !dm_is_arriving(extent, extent->node.start);
    }
    dm_holds_add(pages);
    return ready;
}

dmem_result dm_pager_hold(struct dm_range pages, struct dm_error *error)
{
    struct access access = {.pages = pages, .task.error = error};
    sigset_t signals;

    if (!dm_memory_is_mapped(pages))
        return dm_fail(error, DMEM_ERR_BAD_ADDRESS, "the range at %p is not all mapped",
                       (void *)pages.start);
    dm_lock_sigsave(&signals);
    bool fits = pages.end - pages.start <= dm_budget_most(&dm_pager.budget) ||
                dm_tree_next(&dm_space.extents, NULL, pages) == NULL;
    bool refused = !fits || !dm_task_reserve(&access.task, (pages.end - pages.start) / DM_WINDOW);
    bool ready = !refused && take_hold(pages);
    dm_unlock_sigrestore(&signals);
    if (!fits)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "%zu bytes are more than may be resident",
                       (size_t)(pages.end - pages.start));
    if (refused || ready)
        return access.task.result;

    dmem_result result = dm_call(&access.task, step_hold, error);
    if (result != DMEM_OK) {
        struct dm_error ignored;
        (void)dm_pager_unhold(pages, &ignored);
    }
    return result;
}

dmem_result dm_pager_unhold(struct dm_range pages, struct dm_error *error)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    bool held = dm_holds_remove(pages);
    bool work = dm_queue_first(DM_QUEUE_ISOLATE_OUT) != NULL ||
                dm_queue_first(DM_QUEUE_ISOLATE_COOL) != NULL;
    dm_unlock_sigrestore(&signals);
    if (work)
        dm_nudge();
    if (held)
        return DMEM_OK;
    return dm_fail(error, DMEM_ERR_NOT_LOCKED, "the range at %p is not all held",
                   (void *)pages.start);
}
