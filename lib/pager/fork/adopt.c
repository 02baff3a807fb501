#include "pager/fork/fork.h"

#include "os/memory.h"
#include "os/sys.h"
#include "pager/core/core.h"
#include "pager/fault/fault.h"
#include "pager/filemap/filemap.h"
#include "pager/io/io.h"
#include "pager/reclaim/reclaim.h"
#include "pager/uffd/uffd.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

/* The parent's changes to a map are the parent's to write. Here they are evicted to the store. */
static void disown_changes(struct dm_extent *extent)
{
    /* Of pages that were on their way in, those that have arrived are met, and written again. */
    if (extent->place != DM_PRESENT && (extent->image == NULL || extent->image->isolated == NULL)) {
        extent->unflushed = extent->flushing = false;
        return;
    }
    uintptr_t data =
        extent->place == DM_PRESENT ? extent->node.start : extent->image->isolated->ram.address;

    /* A page that the program has made unreadable is left as changed. */
    if (dm_sys(madvise, data, dm_extent_size(extent), DM_MADV_POPULATE_READ) != -EINVAL)
        dm_source_remember(extent->source, extent->source_offset, data, dm_extent_size(extent));
    extent->unflushed = extent->flushing = false;
    extent->diverged = true;
}

/* Most need no change, and writing to a record would copy its page. */
static void adopt_extent(struct dm_extent *extent)
{
    const struct dm_image *image = extent->image;
    bool arriving =
        image != NULL && (image->staged != NULL ||
                          dm_bitmap_any(dm_bitmap_and(dm_extent_isolated(extent), extent->wanted)));
    bool unprotected = extent->place == DM_PRESENT && extent->source != NULL;
    bool interrupted = dm_extent_is_pinned(extent, DM_PIN_RELEASING | DM_PIN_NEEDED) ||
                       extent->lock_tried || (extent->urgency != DM_UNWANTED && !arriving);
    /* Pages that were served during the fork can leave only once their extent is in place. */
    bool strewn = dm_bitmap_any(extent->missing) && extent->maybe_mapped && extent->unreadable == 0;

    if (extent->unflushed)
        disown_changes(extent);
    else if (!unprotected && !interrupted && !strewn)
        return;
    if (extent->place == DM_PRESENT)
        dm_extent_mark_dirty(extent);
    extent->write_protected = false;
    extent->pins &= DM_PIN_HELD;
    extent->lock_tried = extent->mlocked = false;
    if (!arriving)
        dm_extent_unwant(extent);
    if (!strewn || !dm_extent_want(extent, extent->missing, DM_BACKGROUND))
        dm_extent_changed(extent);
}

/* MADV_DONTFORK memory is not here, nor is what another thread was unmapping. */
static void forget_unmapped(struct dm_range pages)
{
    uintptr_t middle = dm_round_down(pages.start + (pages.end - pages.start) / 2, dm_page());

    if (dm_memory_is_mapped(pages))
        return;
    if (middle == pages.start) {
        dm_forget_range(pages);
        return;
    }
    forget_unmapped((struct dm_range){pages.start, middle});
    forget_unmapped((struct dm_range){middle, pages.end});
}

void dm_adopt_records(void)
{
    dm_space.now = dm_now();
    dm_store_after_fork(true);
    dm_transfers_abandon();
    dm_work_abandon();
    dm_hugepage_pool_abandon();
    dm_frozen_inherit();
    dm_events_all_in();
    for (struct dm_range run = {0, 0}; dm_space_next_run(&run);)
        forget_unmapped(run);
    (void)dm_settle_sources(DM_EVERYWHERE);
    dm_faults_init();
    dm_cache_share_after_fork();
    dm_paged_maps_after_fork();
    dm_locks_clear();
    dm_pager.budget.ceilings[DM_CEILING_DAEMON] = SIZE_MAX;
    DM_EXTENTS_EACH(extent)
        adopt_extent(extent);
    DM_TREE_EACH(group, &dm_space.groups, DM_EVERYWHERE, struct dm_group) {
        if (group->evicting || !dm_list_empty(&group->prefetch)) {
            group->evicting = false;
            dm_list_unlink(&group->prefetch);
        }
    }
}
