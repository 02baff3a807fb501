#include "pager/io/io.h"

#include "os/memory.h"
#include "os/pagemap.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/core/core.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

#define WORK_MAX 4

void dm_writeback_ask(struct dm_extent *extent)
{
    if (!extent->unflushed)
        return;
    extent->flushing = true;
    dm_extent_changed(extent);
}

bool dm_writeback_is_pending(const struct dm_extent *extent)
{
    return extent->flushing || extent->queue == DM_QUEUE_WORKER ||
           (extent->unflushed && dm_extent_in_transfer(extent));
}

static void run(struct dm_work *work)
{
    /* Copying pages that the program has made unreadable would end the process. */
    if (dm_sys(madvise, work->data, work->size, DM_MADV_POPULATE_READ) == -EINVAL) {
        work->result = -EFAULT;
        return;
    }
    work->result = dm_source_write_back(work->source, work->offset, work->data, work->size,
                                        work->scratch.address, &work->has_zeros);
    /*
     * When some kernels split a huge page, they drop the protection of its pages of zeros. So such
     * a page is split here, and protected again by the next write-back.
     */
    work->has_zeros &= work->may_be_huge;
    if (work->has_zeros)
        dm_memory_scatter(work->data);
}

static void count(const struct dm_extent *extent, struct dm_work *work)
{
    if (work->result > 0)
        DM_EXTENT_STAT(extent, bytes_written, (uint64_t)work->result);
    if (work->result > 0)
        work->result = 0;
}

static void conclude_aside(struct dm_image *image, struct dm_work *work)
{
    if (work->result < 0) {
        dm_pageout_give_up(image, (int)-work->result);
        return;
    }
    DM_IMAGE_EACH(extent, image) {
        if (extent->source_offset - work->offset < work->size) {
            extent->unflushed = false;
            count(extent, work);
        }
    }
}

static void conclude(struct dm_work *work)
{
    if (work->result < 0)
        dm_source_fail(work->source, work->result);
    DM_LIST_EACH(image, &work->images, struct dm_image, link)
        conclude_aside(image, work);
    DM_LIST_EACH(extent, &work->extents, struct dm_extent, work) {
        count(extent, work);
        if (work->result < 0) {
            DM_EXTENT_STAT(extent, write_errors, 1);
        }
        if (work->result < 0 || work->has_zeros)
            dm_extent_mark_dirty(extent);
    }
}

/* Protected first, it is known to be flushed until the next write to it faults. */
static long start_in_place(struct dm_extent *extent)
{
    bool protect = dm_has(DMEM_CAP_WRITE_PROTECT) && !dm_extent_is_pinned(extent, DM_PIN_HELD);
    bool may_be_huge = dm_pagemap_may_be_huge(dm_round_down(extent->node.start, DM_WINDOW));
    long result = protect ? dm_uffd_protect(dm_extent_range(extent), true) : 0;

    if (result == -EAGAIN)
        return result;
    extent->write_protected |= protect;
    extent->exposed &= !protect;

    struct dm_ram scratch = dm_ram_take_staging(DM_FRAME_BUFFER, dm_extent_size(extent));
    if (scratch.frame == NULL)
        return -ENOMEM;
    extent->flushing = false;
    extent->unflushed = !protect || result < 0;
    dm_space.unflushed |= extent->unflushed;

    struct dm_work *work = dm_work_for(extent);
    work->scratch = scratch;
    work->may_be_huge = protect && may_be_huge;
    dm_work_post(work, run, conclude);
    return 0;
}

/* An extent that has left its image may have newer bytes than a write that is still under way. */
static bool would_overtake(const struct dm_extent *extent)
{
    struct dm_range ours = {extent->source_offset, extent->source_offset + dm_extent_size(extent)};

    DM_LIST_EACH(work, dm_work_list(), struct dm_work, link) {
        if (work->source == extent->source && work->run == run &&
            dm_overlap(ours, (struct dm_range){work->offset, work->offset + work->size}))
            return true;
    }
    return false;
}

static long start(struct dm_extent *extent)
{
    if (extent->unflushed && would_overtake(extent))
        return -EBUSY;
    if (extent->unflushed && extent->place == DM_PRESENT)
        return start_in_place(extent);
    if (extent->unflushed && (extent->maybe_mapped || extent->image->isolated == NULL)) {
        /* Some of its pages are in place, and those are the truth. */
        (void)dm_extent_want(extent, extent->missing, DM_BACKGROUND);
    } else {
        extent->flushing = false;
        if (extent->unflushed)
            dm_work_post(dm_work_for(extent), run, conclude);
    }
    dm_extent_changed(extent);
    return 0;
}

bool dm_writeback_run(void)
{
    struct dm_extent *extent = dm_queue_first(DM_QUEUE_WRITEBACK);

    if (extent == NULL || dm_work_count() >= WORK_MAX)
        return false;

    long result = start(extent);
    if (result == -EAGAIN)
        dm_wake_after_mmap_change();
    else if (result < 0)
        dm_defer(extent);
    return result != -EAGAIN;
}
