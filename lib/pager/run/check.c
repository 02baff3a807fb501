/* The invariants of the records, asserted in the checked build. */
#include "os/sys.h"
#include "pager/core/core.h"
#include "pager/stages.h"
#include "space/block.h"
#include "space/group.h"
#include "space/holds.h"
#include "space/image.h"
#include "space/residency.h"

#include <string.h>

struct sums {
    size_t bytes[DM_PAGED_POOLS][DM_RESIDENCIES];
    size_t ram[DM_PAGED_POOLS];
};

static void check_image(const struct dm_extent *extent)
{
    const struct dm_image *image = extent->image;

    DM_ASSERT(extent->image_offset + dm_extent_size(extent) <= image->size);
    if (extent->place == DM_PRESENT) {
        DM_ASSERT(dm_image_is_sole(extent) && image->ram.frame == NULL);
        DM_ASSERT(!dm_image_in_transfer(image) && !image->from_source);
    } else if (image->ram.frame == NULL) {
        /* No byte is lost: what is in no RAM has been written, and its write has succeeded. */
        DM_ASSERT(image->slot.file != NULL && (image->dirt == DM_CLEAN || image->from_source));
        DM_ASSERT(!extent->unflushed);
    }
}

static void check_place(const struct dm_extent *extent)
{
    DM_ASSERT(extent->node.start % dm_page() == 0 && extent->node.end % dm_page() == 0);
    if (extent->place == DM_ABSENT) {
        DM_ASSERT(extent->image == NULL && !extent->unflushed && extent->removals == 0);
        return;
    }
    DM_ASSERT(extent->node.start / DM_WINDOW == (extent->node.end - 1) / DM_WINDOW);
    DM_ASSERT(extent->place == DM_PRESENT || (extent->image != NULL && extent->removals == 0));
    if (extent->image != NULL)
        check_image(extent);
    if (extent->place != DM_PRESENT || !dm_extent_uses_store(extent))
        return;
    /* No write goes unseen: what is not known to be dirty has a slot, and is protected. */
    DM_ASSERT(extent->dirt == DM_DIRTY || extent->image != NULL);
    DM_ASSERT(extent->dirt != DM_CLEAN || extent->write_protected);
}

static void check_keepers(const struct dm_extent *extent)
{
    uint32_t keepers[DM_LEVELS] = {0};

    DM_ASSERT(!dm_list_empty(&extent->members));
    DM_MEMBERS_EACH(member, extent) {
        DM_ASSERT(member->extent == extent);
        keepers[dm_member_unit(member)->level]++;
    }
    DM_ASSERT(memcmp(keepers, extent->keepers, sizeof keepers) == 0);
    DM_ASSERT(extent->held || !dm_holds_overlap(dm_extent_range(extent)));
}

static void check_extent(const struct dm_extent *extent, struct sums *sums)
{
    check_place(extent);
    check_keepers(extent);
    /* Nothing hangs: whatever has to be done to it is queued. */
    DM_ASSERT(extent->residency == dm_extent_residency(extent));
    DM_ASSERT(extent->queue == DM_QUEUE_WORKER || extent->queue == dm_extent_queue(extent));
    DM_ASSERT((extent->queue == DM_QUEUE_NONE) == dm_list_empty(&extent->work));
    sums->bytes[extent->pool][extent->residency] += dm_extent_size(extent);
    if (extent->place == DM_PRESENT)
        sums->ram[extent->pool] += dm_extent_size(extent);
    if (extent->place == DM_AWAY && extent->image->ram.frame != NULL &&
        extent->image->extents.next == &extent->sibling)
        sums->ram[extent->pool] += extent->image->size;
}

static void check_group(struct dm_group *group)
{
    size_t bytes[DM_RESIDENCIES] = {0};

    DM_GROUP_EACH(member, group) {
        DM_ASSERT(member->group == group);
        DM_ASSERT(group->internal ||
                  dm_block_next(group, NULL, dm_point(member->extent->node.start)) != NULL);
        bytes[member->extent->residency] += dm_extent_size(member->extent);
    }
    DM_ASSERT(memcmp(bytes, group->bytes, sizeof bytes) == 0);
    DM_UNITS_EACH(unit, group)
        DM_ASSERT((unit->level == DM_LEVEL_OUT) == dm_list_empty(&unit->link));
}

static void check_all(void)
{
    struct sums sums = {0};
    uintptr_t end = 0;

    DM_TREE_EACH(extent, &dm_space.extents, DM_EVERYWHERE, struct dm_extent) {
        DM_ASSERT(extent->node.start >= end);
        end = extent->node.end;
        check_extent(extent, &sums);
    }
    DM_TREE_EACH(group, &dm_space.groups, DM_EVERYWHERE, struct dm_group)
        check_group(group);
    DM_ASSERT(memcmp(sums.bytes, dm_space.bytes, sizeof sums.bytes) == 0);
    /* An image that is in transfer may have lost all its extents. */
    for (unsigned pool = 0; pool < DM_PAGED_POOLS; pool++)
        DM_ASSERT(sums.ram[pool] <= dm_space.ram[pool]);
}

/* It takes at most a fifth of the time, so small tests are checked after nearly every turn. */
void dm_check_now_and_then(void)
{
    static uint64_t next;
    uint64_t start = dm_now();

    if (start < next)
        return;
    check_all();
    next = start + 5 * (dm_now() - start);
}
