#include "pager/io/io.h"

#include "os/memory.h"
#include "os/pagemap.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/core/core.h"
#include "pager/reclaim/reclaim.h"
#include "pager/uffd/uffd.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

/* Each takes mappings. What is only cooling leaves some for what has to go. */
#define REMAPPED_COOLING_MAX 768
#define REMAPPED_MAX 1024

#define BYTES_A_TURN DM_MIB
#define REMAP_TRIES 16

/* A window with no more holes than this is worth filling, to make a huge page of it. */
#define HOLES_MAX (DM_WINDOW_PAGES / 16)

/* Extents that were unshared before the last of them have been shared again. */
static uint32_t forks;
static bool unsharing;

bool dm_isolate_is_unsharing(void)
{
    unsharing &= dm_work_count() != 0 || dm_queue_first(DM_QUEUE_ISOLATE_OUT) != NULL;
    return unsharing;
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
 * returns. Collapsing costs a copy, and waits for every processor, so it is done once, and not for
 * a window that is likely to come back page by page.
 */
static bool make_huge(struct dm_extent *extent)
{
    if (dm_extent_size(extent) != DM_WINDOW || !dm_has(DMEM_CAP_HUGE_PAGES) ||
        extent->place != DM_PRESENT ||
        dm_bitmap_count(extent->mapped) < DM_WINDOW_PAGES - HOLES_MAX)
        return false;
    if (dm_pagemap_is_huge(extent->node.start))
        return true;
    if (dm_extent_is_by_page(extent) || dm_pager.settings.unmodified)
        return false;
    if (collapse(extent))
        return true;
    if (extent->source == NULL)
        return dm_install_fill_holes(extent) && collapse(extent);
    if (!extent->write_protected || dm_uffd_protect(dm_extent_range(extent), false) < 0)
        return false;
    dm_extent_mark_dirty(extent);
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
    /* mlockall may have filled it. Once it is registered, nothing can. */
    bool empty = dm_pages_mapped_end(target) <= 0;
    struct dm_progress progress = empty
                                      ? dm_uffd_move(to, extent->node.start, dm_extent_size(extent))
                                      : (struct dm_progress){0, -EINPROGRESS};
    while (dm_uffd_unregister(target) < 0)
        dm_sleep(DM_MILLISECOND);
    if (!empty) {
        dm_frames_undo_mlockall();
    } else if (progress.error < 0) {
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
    dm_extent_note_isolated(extent, ram, progress.done);
    extent->maybe_mapped |= progress.error < 0;
    /* A fault would make a page table there, which only mremap takes away. */
    if (extent->pmd == DM_PMD_NONE && !extent->own && !dm_pager.settings.unmodified)
        (void)dm_need_threads(DM_THREAD_REMAP);
    return 0;
}

static long remap_aside(struct dm_extent *extent)
{
    struct dm_range pages = dm_extent_range(extent);
    size_t size = dm_extent_size(extent);
    bool leaving = extent->queue == DM_QUEUE_ISOLATE_OUT;

    if (dm_pager.settings.unmodified)
        return -EPERM;
    if (dm_need_threads(DM_THREAD_REMAP) < 0)
        return dm_need_threads(DM_THREAD_REMAP);
    if (!leaving && dm_frames_remapped() >= REMAPPED_COOLING_MAX)
        return -EMFILE;
    if (dm_frames_remapped() >= REMAPPED_MAX)
        return -EINPROGRESS;

    struct dm_ram ram = dm_ram_take_empty(DM_FRAME_REMAPPED, size);
    long result = ram.frame != NULL ? dm_remap_aside(pages, &ram) : -ENOMEM;
    if (result == 0)
        dm_extent_note_isolated(extent, ram, size);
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

/* It skips the holes, which are not to be filled. */
static void run_unshare(struct dm_work *work)
{
    DM_RUNS_EACH(run, &work->pages)
        (void)dm_sys(madvise, work->data + run.start * dm_page(), (run.end - run.start) * dm_page(),
                     DM_MADV_POPULATE_WRITE);
}

/*
 * After any fork, pages cannot be moved until they have been written to. If that does not help,
 * they are pinned for direct I/O or DMA, and a copy would lose what is on its way to them.
 */
static long unshare_pages(struct dm_extent *extent)
{
    struct dm_survey survey;
    long result = dm_need_threads(DM_THREAD_BLOCKING);

    if (result == 0 && extent->write_protected)
        result = dm_uffd_protect(dm_extent_range(extent), false);

    dm_extent_mark_dirty(extent);
    if (result < 0)
        return result;
    extent->write_protected = false;
    extent->unshared_after = forks + 1;
    unsharing = true;

    bool sure = dm_survey_take(&survey, dm_extent_range(extent)) == 0 && survey.sure;
    struct dm_work *work = dm_work_for(extent);

    work->pages =
        dm_bitmap_minus(sure ? dm_survey_pages(&survey) : extent->mapped, extent->missing);
    dm_work_post(work, run_unshare, NULL);
    return 0;
}

/* The marker of a guard region stays in the page table, and has no content. */
static bool split_at_guard(struct dm_extent *extent)
{
    struct dm_bitmap guarded = dm_pages_guarded(dm_extent_range(extent));

    if (!dm_bitmap_any(guarded))
        return false;
    (void)dm_extent_split_at_run(extent, guarded);
    if (dm_bitmap_has(&guarded, 0)) {
        dm_extent_forget_bytes(extent);
    }
    extent->ends_mapping = true;
    return true;
}

static long move_somehow(struct dm_extent *extent)
{
    /* Under mlockall our frames are locked too, and the kernel would move the pages. */
    bool movable = dm_has(DMEM_CAP_MOVE) && extent->pool != DMEM_POOL_CODE;
    long result =
        movable && !dm_memory_is_locked(dm_extent_range(extent)) ? move_aside(extent) : -EINVAL;

    if (result == -EBUSY && extent->unshared_after != forks + 1)
        return unshare_pages(extent);
    if ((result == -EFAULT || result == -EINVAL) && split_at_guard(extent))
        return 0;
    if (result != -EINVAL)
        return result;
    if (movable && split_by_mapping(extent))
        return 0;
    return remap_or_split(extent);
}

static long isolate(struct dm_extent *extent)
{
    /* A page that is mapped is the truth, and in the frame it could not be told from a hole. */
    if (extent->maybe_mapped && dm_extent_want(extent, extent->missing, DM_BACKGROUND))
        return 0;
    if (extent->queue == DM_QUEUE_ISOLATE_OUT && extent->image == NULL &&
        dm_extent_uses_store(extent) && dm_pageout_failure() != 0)
        return -dm_pageout_failure();
    if (dm_extent_ops(extent) != NULL && !dm_extent_ops(extent)->may_isolate(extent))
        return -EINPROGRESS;

    long result = move_somehow(extent);

    if (extent->place == DM_PRESENT && !extent->write_protected && dm_has(DMEM_CAP_WRITE_PROTECT))
        dm_extent_mark_dirty(extent);
    return result;
}

static struct dm_extent *next_to_isolate(void)
{
    struct dm_extent *extent = dm_queue_first(DM_QUEUE_ISOLATE_OUT);

    return extent != NULL ? extent : dm_reclaim_next_to_cool();
}

bool dm_isolate_run(void)
{
    size_t done = 0;

    for (struct dm_extent *extent; done < BYTES_A_TURN && (extent = next_to_isolate()) != NULL;) {
        if (dm_need_threads(DM_THREAD_BASE) < 0)
            break;
        extent = dm_extent_join_around(extent);
        uint64_t cooling_since = extent->queue == DM_QUEUE_ISOLATE_COOL ? dm_now() : 0;
        long result = isolate(extent);

        if (cooling_since != 0)
            dm_reclaim_note_cooling(dm_now() - cooling_since);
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
