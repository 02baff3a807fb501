/* The invariants of the records, asserted in the checked build. */
#include "os/sys.h"
#include "pager/core/core.h"
#include "pager/run/run.h"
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
    struct dm_bitmap stored =
        dm_bitmap_slice(dm_copy_pages(image->copy), extent->image_page, DM_WINDOW_PAGES);

    DM_ASSERT(extent->image_page * dm_page() + dm_extent_size(extent) <= image->size);
    /* No byte is lost: what is missing is in RAM, or has been written with success. */
    DM_ASSERT(image->from_source ||
              !dm_bitmap_any(dm_bitmap_minus(extent->missing,
                                             dm_bitmap_or(stored, dm_extent_isolated(extent)))));
    if (dm_image_in_transfer(image))
        return;
    DM_ASSERT(dm_extent_size(extent) == image->size);
    DM_ASSERT(image->isolated == NULL ||
              !dm_bitmap_any(dm_bitmap_minus(image->isolated->pages, extent->missing)));
    DM_ASSERT(image->staged == NULL || extent->urgency != DM_UNWANTED);
    DM_ASSERT(
        !dm_bitmap_any(dm_bitmap_minus(stored, dm_bitmap_or(extent->mapped, extent->missing))));
}

static void check_place(const struct dm_extent *extent)
{
    struct dm_bitmap any =
        dm_bitmap_or(dm_bitmap_or(extent->mapped, extent->missing), extent->wanted);

    DM_ASSERT(extent->node.start % dm_page() == 0 && extent->node.end % dm_page() == 0);
    DM_ASSERT(!dm_bitmap_any(dm_bitmap_minus(any, dm_extent_all(extent))));
    DM_ASSERT(!dm_bitmap_any(dm_bitmap_and(extent->mapped, extent->missing)));
    DM_ASSERT(dm_bitmap_any(extent->mapped) == dm_extent_has_mapped(extent));
    DM_ASSERT(dm_bitmap_any(extent->wanted) == (extent->urgency != DM_UNWANTED));
    DM_ASSERT(dm_extent_has_mapped(extent) || extent->removals == 0);
    if (extent->place == DM_ABSENT) {
        DM_ASSERT((extent->image == NULL || dm_extent_in_transfer(extent)) && !extent->unflushed);
        return;
    }
    DM_ASSERT(extent->node.start / DM_WINDOW == (extent->node.end - 1) / DM_WINDOW);
    DM_ASSERT(extent->place == DM_PRESENT || extent->image != NULL);
    /* A source's pages travel together. */
    DM_ASSERT(extent->source == NULL ||
              dm_bitmap_count(extent->mapped) + dm_bitmap_count(extent->missing) ==
                  dm_extent_pages(extent));
    DM_ASSERT(extent->source == NULL || extent->place != DM_PARTIAL);
    if (extent->image != NULL)
        check_image(extent);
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
    DM_ASSERT(dm_extent_is_pinned(extent, DM_PIN_HELD) ==
              dm_holds_overlap(dm_extent_range(extent)));
}

static void check_extent(const struct dm_extent *extent, struct sums *sums)
{
    check_place(extent);
    check_keepers(extent);
    /* Nothing hangs: whatever has to be done to it is queued. */
    DM_ASSERT(extent->residency == dm_extent_residency(extent));
    DM_ASSERT(extent->queue == DM_QUEUE_WORKER || extent->queue == dm_extent_queue(extent));
    DM_ASSERT((extent->queue == DM_QUEUE_NONE) == dm_list_empty(&extent->work));
    for (unsigned residency = DM_UNTOUCHED; residency < DM_RESIDENCIES; residency++)
        sums->bytes[extent->pool][residency] += dm_extent_sum(extent, residency, residency);
    DM_ASSERT(extent->counted.mapped == dm_bitmap_count(extent->mapped));
    sums->ram[extent->pool] +=
        dm_bitmap_count(dm_bitmap_or(extent->mapped, dm_extent_isolated(extent))) * dm_page();
}

static void check_group(struct dm_group *group)
{
    size_t bytes[DM_RESIDENCIES] = {0};

    DM_GROUP_EACH(member, group) {
        DM_ASSERT(member->group == group);
        DM_ASSERT(group->internal ||
                  dm_block_next(group, NULL, dm_point(member->extent->node.start)) != NULL);
        for (unsigned residency = DM_UNTOUCHED; residency < DM_RESIDENCIES; residency++)
            bytes[residency] += dm_extent_sum(member->extent, residency, residency);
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
