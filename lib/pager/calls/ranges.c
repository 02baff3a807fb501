/* Paging whatever memory a program has, by address, for a caller that knows what must stay out. */
#include "pager/calls/calls.h"

#include "os/memory.h"
#include "os/uffd.h"
#include "pager/core/core.h"
#include "pager/fault/fault.h"
#include "pager/reclaim/reclaim.h"
#include "pager/uffd/uffd.h"
#include "space/block.h"
#include "space/extent.h"
#include "space/group.h"

struct addition {
    struct dm_task task;
    dmem_group group;
    struct dm_range rest;
};

static bool is_in_plain_mapping(struct dm_range pages)
{
    const struct dm_mapping *mapping = dm_mapping_at(pages.start);

    return mapping != NULL && dm_mapping_is_plain(mapping) && pages.end <= mapping->range.end &&
           !dm_memory_is_ours(pages);
}

/*
 * The program may change the range at any moment, and raises events only once it is registered.
 * Registering passes over holes, and takes shared memory too, so the look that counts comes after.
 * What stays registered without extents is served as stray memory. Returns false to try again.
 */
static bool add_gap(struct dm_group *group, struct dm_range gap)
{
    if (!is_in_plain_mapping(gap) || dm_uffd_register(gap) < 0)
        return true;

    bool plain = is_in_plain_mapping(gap);
    if (dm_uffd_mmap_changing())
        return false;
    if (!plain) {
        dm_unregister_strays(gap);
        return true;
    }
    if (dm_block_new(group, gap) != NULL)
        dm_group_add_pages(group, gap);
    return true;
}

static bool step_add(struct dm_task *task)
{
    struct addition *addition = DM_OWNER(task, struct addition, task);
    struct dm_group *group = dm_task_group(task, addition->group);

    if (group == NULL)
        return true;
    if (!dm_inbox_is_calm())
        return false;
    for (struct dm_range gap; dm_space_next_gap(&addition->rest, &gap);) {
        if (!dm_task_reserve(task, 3 + (gap.end - gap.start) / DM_WINDOW))
            return true;
        if (!dm_mappings_take(2))
            return dm_task_end(task, dm_mappings_refuse(task->error));
        if (!add_gap(group, gap)) {
            addition->rest.start = gap.start;
            dm_wake_after_mmap_change();
            return false;
        }
    }
    return true;
}

dmem_result dm_pager_add_range(dmem_group group, struct dm_range pages, struct dm_error *error)
{
    struct addition addition = {.group = group, .rest = pages};

    return dm_call(&addition.task, step_add, error);
}

void dm_pager_find_ranges(size_t count, const struct dm_range *pages, bool *paged)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    for (size_t i = 0; i < count; i++)
        paged[i] = dm_space_covers(pages[i]);
    dm_unlock_sigrestore(&signals);
}

size_t dm_pager_range_bytes(dmem_group handle)
{
    sigset_t signals;
    size_t bytes = 0;

    dm_lock_sigsave(&signals);
    const struct dm_group *group = dm_group_find(handle);
    for (size_t i = 0; group != NULL && i < DM_RESIDENCIES; i++)
        bytes += group->bytes[i];
    dm_unlock_sigrestore(&signals);
    return bytes;
}

struct room {
    struct dm_task task;
    struct dm_patience patience;
};

static bool step_await_room(struct dm_task *task)
{
    return dm_reclaim_has_room(&DM_OWNER(task, struct room, task)->patience, DM_ALL_POOLS, 0);
}

void dm_pager_await_room(void)
{
    struct room room = {0};
    struct dm_error error;

    (void)dm_call(&room.task, step_await_room, &error);
}
