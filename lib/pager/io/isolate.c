#include "pager/io/io.h"

#include "os/memory.h"
#include "os/pagemap.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/core/core.h"
#include "pager/filemap/filemap.h"
#include "pager/run/run.h"
#include "pager/stages.h"
#include "pager/uffd/uffd.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

/* Each takes mappings. What is only cooling leaves some for what has to go. */
#define REMAPPED_COOLING_MAX 768
#define REMAPPED_MAX 1024

#define BYTES_A_TURN DM_MIB
#define REMAP_TRIES 16

/* Extents that were cured before this have been shared again. */
static uint32_t forks;
static bool curing;

bool dm_isolate_is_unsharing(void)
{
    curing &= dm_work_count() != 0 || dm_queue_first(DM_QUEUE_ISOLATE_OUT) != NULL;
    return curing;
}

void dm_isolate_note_fork(void)
{
    forks++;
}

static bool collapse(const struct dm_extent *extent)
{
    return dm_sys(madvise, extent->node.start, DM_WINDOW, DM_MADV_COLLAPSE) == 0;
}

/*
 * As one huge page, a window moves in microseconds and leaves no page table to split it when it
 * returns. Collapsing costs a copy, and waits for every processor, so it is done once.
 */
static bool make_huge(struct dm_extent *extent)
{
    if (dm_extent_size(extent) != DM_WINDOW || !dm_has(DMEM_CAP_HUGE_PAGES))
        return false;
    if (dm_pagemap_is_huge(extent->node.start) || collapse(extent))
        return true;
    if (!extent->write_protected || dm_uffd_protect(dm_extent_range(extent), false) < 0)
        return false;

    enum dm_dirt dirt = extent->dirt == DM_CLEAN ? DM_SUSPECT : extent->dirt;
    dm_extent_mark_dirty(extent);
    extent->dirt = dirt;
    extent->write_protected = false;
    return collapse(extent);
}

/* The target is registered only for the move, so that freeing it later raises no event. */
static struct dm_progress move_to(const struct dm_extent *extent, uintptr_t to)
{
    struct dm_range target = {to, to + dm_extent_size(extent)};
    long result = dm_uffd_register(target);

    if (result < 0)
        return (struct dm_progress){0, -ENOMEM};
    struct dm_progress progress = dm_uffd_move(to, extent->node.start, dm_extent_size(extent));
    while (dm_uffd_unregister(target) < 0)
        dm_sleep(DM_MILLISECOND);
    if (progress.error < 0) {
        /* Some kernels move more than they report. To assume too much loses nothing. */
        long end = dm_pages_mapped_end(target);
        progress.done = dm_max(progress.done, end < 0 ? dm_extent_size(extent) : (size_t)end);
    }
    return progress;
}

static long move_aside(struct dm_extent *extent)
{
    size_t size = dm_extent_size(extent);
    struct dm_ram ram = dm_ram_take_empty(make_huge(extent) ? DM_FRAME_HUGE : DM_FRAME_SMALL, size);

    if (ram.frame == NULL)
        return -ENOMEM;
    struct dm_progress progress = move_to(extent, ram.address);
    if (progress.done == 0) {
        dm_ram_release(&ram, size, false);
        return progress.error;
    }
    dm_extent_depart(extent, ram, progress.done);
    extent->maybe_mapped |= progress.error < 0;
    return 0;
}

static long remap_aside(struct dm_extent *extent)
{
    struct dm_range pages = dm_extent_range(extent);
    size_t size = dm_extent_size(extent);
    bool leaving = extent->queue == DM_QUEUE_ISOLATE_OUT;

    if (!leaving && dm_frames_remapped() >= REMAPPED_COOLING_MAX)
        return -EMFILE;
    if (dm_frames_remapped() >= REMAPPED_MAX)
        return -EINPROGRESS;

    struct dm_ram ram = dm_ram_take_empty(DM_FRAME_REMAPPED, size);
    long result = ram.frame != NULL ? dm_remap_aside(pages, &ram) : -ENOMEM;
    if (result == 0)
        dm_extent_depart(extent, ram, size);
    else
        dm_ram_release(&ram, size, false);
    return result == -EBUSY ? -EPERM : result;
}

/* mprotect may have made several mappings of it, and neither way of moving crosses them. */
static bool split_by_mapping(struct dm_extent *extent)
{
    const struct dm_mapping *mapping = dm_mapping_at(extent->node.start);

    if (mapping == NULL || mapping->range.end >= extent->node.end)
        return false;
    dm_extent_split(extent, mapping->range.end);
    extent->ends_mapping = true;
    return true;
}

/* The program may undo its mprotect after the move has failed, and before the look at why. */
static long remap_or_split(struct dm_extent *extent)
{
    long result = -EFAULT;

    for (int tries = 0; result == -EFAULT && tries < REMAP_TRIES; tries++) {
        result = remap_aside(extent);
        if ((result == -EFAULT || result == -EPERM) && split_by_mapping(extent))
            return 0;
    }
    return result;
}

static void run_cure(struct dm_work *work)
{
    (void)dm_sys(madvise, work->data, work->size, DM_MADV_POPULATE_WRITE);
}

/*
 * After any fork, pages cannot be moved until they have been written to. If that does not help,
 * they are pinned for direct I/O or DMA, and a copy would lose what is on its way to them.
 */
static long cure(struct dm_extent *extent)
{
    dm_extent_mark_dirty(extent);

    long result = dm_uffd_protect(dm_extent_range(extent), false);
    if (result == 0 && extent->source == NULL)
        result = dm_uffd_fill_holes(dm_extent_range(extent));
    if (result < 0)
        return result;
    extent->write_protected = false;
    extent->cured = curing = true;
    extent->cured_after = forks;
    dm_work_post(dm_work_for(extent), run_cure, NULL);
    return 0;
}

static long move_somehow(struct dm_extent *extent)
{
    bool movable = dm_has(DMEM_CAP_MOVE) && extent->pool != DMEM_POOL_CODE;
    long result = movable ? move_aside(extent) : -EINVAL;

    if (result == -EBUSY && !(extent->cured && extent->cured_after == forks))
        return cure(extent);
    if (result != -EINVAL)
        return result;
    if (movable && split_by_mapping(extent))
        return 0;
    return remap_or_split(extent);
}

static long park(struct dm_extent *extent)
{
    if (extent->queue == DM_QUEUE_ISOLATE_OUT && extent->dirt == DM_DIRTY &&
        dm_extent_uses_store(extent) && dm_pageout_failure() != 0)
        return -dm_pageout_failure();
    if (!dm_map_close_gates(extent))
        return -EINPROGRESS;

    long result = move_somehow(extent);
    if (extent->place == DM_PRESENT && !extent->write_protected && dm_has(DMEM_CAP_WRITE_PROTECT))
        dm_extent_mark_dirty(extent);
    return result;
}

static struct dm_extent *next_to_park(void)
{
    struct dm_extent *extent = dm_queue_first(DM_QUEUE_ISOLATE_OUT);

    return extent != NULL ? extent : dm_queue_first(DM_QUEUE_ISOLATE_COOL);
}

bool dm_isolate_run(void)
{
    size_t done = 0;

    for (struct dm_extent *extent; done < BYTES_A_TURN && (extent = next_to_park()) != NULL;) {
        if (!atomic_load(&dm_pager.threads_ready)) {
            dm_nudge();
            break;
        }
        extent = dm_extent_join_around(extent);
        long result = park(extent);
        /* Any failure may be that of a change whose event is still to be read. */
        if (result == -EAGAIN || (result < 0 && dm_uffd_mmap_changing())) {
            dm_wake_after_mmap_change();
            break;
        }
        if (result == -EINPROGRESS)
            dm_defer(extent);
        else if (result < 0)
            dm_retry_later(extent, (int)-result);
        done += dm_extent_size(extent);
    }
    return done != 0;
}
