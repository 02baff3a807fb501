#include "pager/flush.h"

#include "os/memory.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/chore.h"
#include "pager/loop.h"
#include "pager/save.h"
#include "pager/stages.h"
#include "pager/timers.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/tally.h"

#define CHORES_MAX 4

void dm_flush_ask(struct dm_extent *extent)
{
    if (!extent->unflushed)
        return;
    extent->flushing = true;
    dm_extent_changed(extent);
}

bool dm_flush_is_pending(const struct dm_extent *extent)
{
    return extent->flushing || extent->queue == DM_QUEUE_CHORE ||
           (extent->place == DM_AWAY && extent->unflushed && dm_image_in_transfer(extent->image));
}

bool dm_flush_is_due(struct dm_image *image)
{
    bool due = false;

    DM_IMAGE_EACH(extent, image)
        due |= extent->unflushed;
    /* All its parts leave the queue for the store, and return to it if they have to. */
    DM_IMAGE_EACH(extent, image) {
        extent->flushing |= due;
        dm_extent_changed(extent);
    }
    return due;
}

static void run(struct dm_chore *chore)
{
    /* Copying pages that the program has made unreadable would end the process. */
    if (dm_sys(madvise, chore->data, chore->size, DM_MADV_POPULATE_READ) == -EINVAL) {
        chore->result = -EFAULT;
        return;
    }
    chore->result = dm_source_write_back(chore->source, chore->offset, chore->data, chore->size,
                                         chore->scratch.address);
}

static void count(const struct dm_extent *extent, struct dm_chore *chore)
{
    if (chore->result > 0)
        DM_EXTENT_STAT(extent, bytes_written, (uint64_t)chore->result);
    if (chore->result > 0)
        chore->result = 0;
}

static void conclude_aside(struct dm_image *image, struct dm_chore *chore)
{
    if (chore->result < 0) {
        dm_save_give_up(image, (int)-chore->result);
        return;
    }
    DM_IMAGE_EACH(extent, image) {
        if (extent->source_offset - chore->offset < chore->size) {
            extent->unflushed = false;
            count(extent, chore);
        }
    }
}

static void conclude(struct dm_chore *chore)
{
    if (chore->result < 0)
        dm_source_fail(chore->source, chore->result);
    DM_LIST_EACH(image, &chore->images, struct dm_image, link)
        conclude_aside(image, chore);
    DM_LIST_EACH(extent, &chore->extents, struct dm_extent, work) {
        count(extent, chore);
        if (chore->result < 0) {
            DM_EXTENT_STAT(extent, write_errors, 1);
            dm_extent_soil(extent);
        }
    }
}

/* Protected first, it is known to be flushed until the next write to it faults. */
static long start_in_place(struct dm_extent *extent)
{
    bool guard = dm_has(DMEM_CAP_WRITE_PROTECT) && !extent->held;
    long result = guard ? dm_uffd_protect(dm_extent_range(extent), true) : 0;

    if (result == -EAGAIN)
        return result;
    extent->guarded |= guard;
    extent->exposed &= !guard;

    struct dm_ram scratch = dm_ram_take_staging(DM_FRAME_BUFFER, dm_extent_size(extent));
    if (scratch.frame == NULL)
        return -ENOMEM;
    extent->flushing = false;
    extent->unflushed = !guard || result < 0;
    dm_space.unflushed |= extent->unflushed;

    struct dm_chore *chore = dm_chore_for(extent);
    chore->scratch = scratch;
    dm_chore_post(chore, run, conclude);
    return 0;
}

/* An extent that has left its image may have newer bytes than a write that is still under way. */
static bool would_overtake(const struct dm_extent *extent)
{
    struct dm_range ours = {extent->source_offset, extent->source_offset + dm_extent_size(extent)};

    DM_LIST_EACH(chore, dm_chores(), struct dm_chore, link) {
        if (chore->source == extent->source && chore->run == run &&
            dm_overlap(ours, (struct dm_range){chore->offset, chore->offset + chore->size}))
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
    if (extent->unflushed && extent->littered) {
        /* Some of its pages are in place, and those are the truth. */
        extent->urgency = DM_BACKGROUND;
    } else {
        extent->flushing = false;
        if (extent->unflushed)
            dm_chore_post(dm_chore_for(extent), run, conclude);
    }
    dm_extent_changed(extent);
    return 0;
}

bool dm_flush_run(void)
{
    struct dm_extent *extent = dm_queue_first(DM_QUEUE_FLUSH);

    if (extent == NULL || dm_chores_under_way() >= CHORES_MAX)
        return false;

    long result = start(extent);
    if (result == -EAGAIN)
        dm_wake_when_unguarded();
    else if (result < 0)
        dm_defer(extent);
    return result != -EAGAIN;
}
