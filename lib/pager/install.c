#include "pager/install.h"

#include "os/memory.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/loop.h"
#include "pager/map.h"
#include "pager/remap.h"
#include "pager/stages.h"
#include "pager/timers.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/tally.h"

#include <string.h>

/* A window that is only ever read, to copy zeros from. */
static void *zeros;

bool dm_install_init(void)
{
    zeros = dm_memory_map(DM_WINDOW, 0);
    return zeros != NULL;
}

void dm_install_stop(void)
{
    dm_memory_unmap(zeros, DM_WINDOW);
    zeros = NULL;
}

/* A huge page moved to a window that has a page table is split, which costs more than a copy. */
static bool takes_huge_page(const struct dm_extent *extent)
{
    return dm_has(DMEM_CAP_MOVE) && dm_has(DMEM_CAP_HUGE_PAGES) && extent->bare &&
           dm_extent_size(extent) == DM_WINDOW && extent->pool != DMEM_POOL_CODE;
}

/*
 * Outside huge-page mappings, the fault itself makes a page table. Asking for huge pages would
 * split the program's mapping for good, so the empty table is moved away instead.
 */
void dm_install_prepare(struct dm_extent *extent)
{
    if (!extent->tabled || !takes_huge_page(extent))
        return;
    extent->tabled = false;
    extent->bare = !extent->littered && dm_remap_page_table(dm_extent_range(extent));
}

/* After a short move, some pages are in place and the rest can still be copied. */
static long move_in(struct dm_extent *extent, uintptr_t from, bool *intact)
{
    struct dm_progress progress = dm_uffd_move(extent->node.start, from, dm_extent_size(extent));

    *intact &= progress.done == 0;
    return progress.error;
}

static bool can_move(const struct dm_extent *extent)
{
    enum dm_frame_kind kind = dm_ram_kind(extent->image->ram);

    if (!dm_image_is_sole(extent) || !dm_has(DMEM_CAP_MOVE))
        return false;
    return kind == DM_FRAME_SMALL || (kind == DM_FRAME_HUGE && takes_huge_page(extent));
}

static void arrive(struct dm_extent *extent, bool guarded)
{
    extent->place = DM_PRESENT;
    extent->guarded = guarded;
    extent->exposed = extent->littered = extent->zeroed = extent->written = false;
    extent->bare = extent->tabled = extent->cured = false;
    extent->unreadable = 0;
}

/* Whether knowing of the next write would save anything. */
static bool worth_guarding(const struct dm_extent *extent, enum dm_dirt dirt)
{
    if (!dm_has(DMEM_CAP_WRITE_PROTECT))
        return false;
    if (!dm_extent_uses_store(extent) && !dm_extent_writes_back(extent))
        return true;
    if (extent->held || extent->written)
        return false;
    return dm_extent_writes_back(extent) ? !extent->unflushed : dirt != DM_DIRTY;
}

/* The image stays only to keep the slot, for as long as that is of use. */
static void leave_image(struct dm_extent *extent)
{
    struct dm_image *image = extent->image;

    if (!dm_image_is_sole(extent) || image->from_source ||
        (extent->dirt == DM_DIRTY && !dm_slot_can_overwrite(&image->slot))) {
        bool shared = image->extents.next != image->extents.prev;
        dm_image_leave(extent);
        if (shared)
            dm_image_changed(image);
    } else {
        dm_image_release_ram(image, true);
    }
}

static long install(struct dm_extent *extent)
{
    struct dm_image *image = extent->image;
    uintptr_t from = image->ram.address + extent->image_offset;
    enum dm_dirt dirt = dm_image_is_sole(extent) ? image->dirt : DM_DIRTY;
    bool guard = worth_guarding(extent, dirt);
    bool met = false;

    dm_install_prepare(extent);
    long result = can_move(extent) ? move_in(extent, from, &image->huge) : -EINVAL;
    bool moved = result == 0;
    if (moved) {
        image->huge = false;
        guard = guard && dm_uffd_protect(dm_extent_range(extent), true) == 0;
    } else if (result != -EAGAIN || !image->huge) {
        result = dm_uffd_fill(dm_extent_range(extent), from, guard, &met);
    }
    extent->littered |= result < 0;
    if (result < 0)
        return result;

    /* Without write protection, the checksum always decides. */
    bool watched = guard || (!dm_has(DMEM_CAP_WRITE_PROTECT) && !extent->written);
    bool unseen = moved || !guard;
    extent->dirt = dirt;
    if (unseen && dirt == DM_CLEAN)
        extent->dirt = DM_SUSPECT;
    if (met || !watched) {
        dm_extent_soil(extent);
    } else if (unseen && dm_extent_writes_back(extent)) {
        extent->unflushed = true;
        dm_space.unflushed = true;
    }
    arrive(extent, guard);
    leave_image(extent);
    dm_extent_changed(extent);
    dm_map_open_gates(extent);
    return 0;
}

/* Returns false if the extent stays at the head of its queue. */
static bool handle(struct dm_extent *extent, long result)
{
    if (result == -EAGAIN) {
        dm_wake_when_unguarded();
        return false;
    }
    if (result < 0)
        dm_defer(extent);
    return true;
}

static long move_zeros_in(struct dm_extent *extent)
{
    struct dm_ram ram = dm_ram_take_staging(DM_FRAME_HUGE, DM_WINDOW);
    bool intact = true;

    if (ram.frame == NULL)
        return -ENOMEM;
    memset((void *)ram.address, 0, DM_WINDOW);
    long result = move_in(extent, ram.address, &intact);
    dm_ram_release(&ram, DM_WINDOW, intact);
    return result;
}

bool dm_install_zeros(struct dm_extent *extent)
{
    bool solid = extent->solid || extent->own || extent->held;
    long result = -EINVAL;
    bool met = false;

    if (solid && !extent->tabled && takes_huge_page(extent))
        result = move_zeros_in(extent);
    if (result < 0 && result != -EAGAIN)
        result = dm_uffd_fill(dm_extent_range(extent), solid ? (uintptr_t)zeros : 0, false, &met);
    extent->littered |= result < 0;
    if (result == 0) {
        arrive(extent, false);
        dm_extent_changed(extent);
    }
    return handle(extent, result);
}

bool dm_install_run(void)
{
    size_t done = 0;

    for (struct dm_extent *extent;
         done < DM_WINDOW && (extent = dm_queue_first(DM_QUEUE_INSTALL)) != NULL;) {
        if (!handle(extent, install(extent)))
            break;
        done += dm_extent_size(extent);
    }
    return done != 0;
}
