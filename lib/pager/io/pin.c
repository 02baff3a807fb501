/* Applying holds and soft locks to pages that are in place. */
#include "os/memory.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/core/core.h"
#include "pager/io/io.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

#define EXTENTS_A_TURN 64

/* Without faults from kernel mode, a system call fails on a hole, or on a protected page. */
static long expose(struct dm_extent *extent)
{
    bool read_only = !dm_extent_uses_store(extent) && !dm_extent_writes_back(extent);
    long result = 0;

    dm_extent_mark_dirty(extent);
    if (extent->write_protected && !read_only) {
        result = dm_uffd_protect(dm_extent_range(extent), false);
        extent->write_protected = result < 0;
    }
    if (result == 0 && extent->source == NULL)
        result = dm_uffd_fill_holes(dm_extent_range(extent));
    extent->exposed = result == 0;
    if (result == 0)
        dm_extent_set_pages(extent, dm_extent_all(extent), extent->missing);
    return result;
}

/* The memlock limit may not allow it, and a lock of the program's own must not be undone later. */
static void apply_soft_lock(struct dm_extent *extent)
{
    struct dm_range pages = dm_extent_range(extent);
    size_t size = dm_extent_size(extent);

    extent->lock_tried = extent->soft_keepers != 0;
    if (extent->mlocked && !extent->lock_tried) {
        (void)dm_sys(munlock, pages.start, size);
        extent->mlocked = false;
    } else if (extent->lock_tried && !dm_memory_is_locked(pages) && dm_mappings_take(2)) {
        extent->mlocked = dm_sys(mlock2, pages.start, size, MLOCK_ONFAULT) == 0;
    }
}

static void unlock_among(struct dm_list *extents)
{
    DM_LIST_EACH(extent, extents, struct dm_extent, work) {
        if (extent->mlocked && extent->soft_keepers == 0) {
            apply_soft_lock(extent);
            dm_extent_changed(extent);
        }
    }
}

void dm_pin_unlock(void)
{
    if (!dm_space.unlocked)
        return;
    unlock_among(&dm_space.queues[DM_QUEUE_PIN]);
    unlock_among(&dm_space.queues[DM_QUEUE_SETTLE]);
    unlock_among(&dm_space.queues[DM_QUEUE_DEFERRED]);
    DM_LIST_EACH(work, dm_work_list(), struct dm_work, link)
        unlock_among(&work->extents);
    dm_space.unlocked = false;
}

bool dm_pin_run(void)
{
    int done = 0;

    for (struct dm_extent *extent;
         done < EXTENTS_A_TURN && (extent = dm_queue_first(DM_QUEUE_PIN)) != NULL; done++) {
        long result = dm_extent_is_pinned(extent, DM_PIN_HELD) && !extent->exposed &&
                              extent->place == DM_PRESENT
                          ? expose(extent)
                          : 0;
        if (result == -EAGAIN) {
            dm_wake_after_mmap_change();
            break;
        }
        if (extent->lock_tried != (extent->soft_keepers != 0))
            apply_soft_lock(extent);
        if (result < 0)
            dm_defer(extent);
        dm_extent_changed(extent);
    }
    return done != 0;
}
