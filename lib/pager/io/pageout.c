#include "pager/io/io.h"

#include "os/memory.h"
#include "os/sys.h"
#include "pager/core/core.h"
#include "pager/run/run.h"
#include "pager/stages.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

#define OUT_BYTES (6 * DM_WINDOW)
#define OUT_COUNT 8
#define AHEAD_COUNT 2
#define DROP_BYTES (4 * DM_WINDOW)

static int failure;

void dm_pageout_init(void)
{
    failure = 0;
}

int dm_pageout_failure(void)
{
    return failure;
}

void dm_pageout_try_again(void)
{
    failure = 0;
}

void dm_pageout_give_up(struct dm_image *image, int code)
{
    DM_IMAGE_EACH(extent, image) {
        DM_EXTENT_STAT(extent, write_errors, 1);
        if (extent->urgency == DM_UNWANTED)
            extent->urgency = DM_BACKGROUND;
        dm_retry_later(extent, code);
    }
}

static void fail(struct dm_image *image, long result)
{
    failure = (int)-result;
    dm_pageout_give_up(image, failure);
}

/* Another part of the image is about to be installed from its RAM. */
static bool is_wanted(const struct dm_image *image)
{
    DM_IMAGE_EACH(extent, image) {
        if (extent->urgency != DM_UNWANTED)
            return true;
    }
    return false;
}

static void make_absent(struct dm_extent *extent, bool zeroed)
{
    dm_extent_forget_bytes(extent);
    extent->zeroed = zeroed;
    dm_extent_changed(extent);
}

static void drop(struct dm_extent *extent)
{
    struct dm_image *image = extent->image;

    if (dm_extent_uses_store(extent)) {
        dm_image_release_ram(image, true);
        dm_image_changed(image);
        return;
    }

    uintptr_t start = extent->node.start;
    make_absent(extent, false);
    /* So that the records of a map stay in proportion to what is resident. */
    extent = dm_extent_join_around(extent);

    /* A page of fingerprints is shared with the neighbours. */
    struct dm_range gone =
        dm_common(dm_extent_range(extent), dm_pages_around(dm_point(start), DM_WINDOW));
    dm_source_forget(extent->source, extent->source_offset + (gone.start - extent->node.start),
                     gone.end - gone.start);
}

bool dm_drop_run(void)
{
    size_t done = 0;

    dm_frames_batch(true);
    for (struct dm_extent *extent;
         done < DROP_BYTES && (extent = dm_queue_first(DM_QUEUE_DROP)) != NULL;) {
        done += dm_extent_size(extent);
        if (is_wanted(extent->image))
            dm_defer(extent);
        else
            drop(extent);
    }
    dm_frames_batch(false);
    return done != 0;
}

static bool drop_if_zero(const struct dm_extent *first)
{
    struct dm_image *image = first->image;

    if (first->source != NULL || !dm_all_zero((const void *)image->ram.address, image->size))
        return false;
    /* The last one frees the image. */
    for (bool more = true; more;) {
        more = image->extents.next != image->extents.prev;
        make_absent(DM_OWNER(image->extents.next, struct dm_extent, sibling), true);
    }
    return true;
}

/* Returns whether it has to be written. If not, it has left its queue. */
static bool prepare(struct dm_extent *extent)
{
    struct dm_image *image = extent->image;

    if (is_wanted(image)) {
        dm_defer(extent);
        return false;
    }
    if (drop_if_zero(extent))
        return false;
    /* The kernel may take pages that were given to MADV_FREE until they are written to again. */
    if (image->dirt == DM_DIRTY)
        (void)dm_sys(madvise, image->ram.address, image->size, DM_MADV_POPULATE_WRITE);

    struct dm_checksum checksum = dm_image_checksum(image->ram.address, image->size);
    if (image->dirt == DM_SUSPECT && dm_checksum_equal(checksum, image->checksum)) {
        image->dirt = DM_CLEAN;
        dm_image_changed(image);
        return false;
    }
    image->dirt = DM_DIRTY;
    image->checksum = checksum;
    return true;
}

static void conclude(struct dm_image *image, const struct dm_io *io, size_t offset)
{
    (void)offset;
    if (io->error < 0) {
        dm_slot_release(&image->slot, image->size);
        fail(image, io->error);
        return;
    }
    image->dirt = DM_CLEAN;
    DM_IMAGE_EACH(extent, image)
        DM_EXTENT_STAT(extent, bytes_written, dm_extent_size(extent));
}

/* An image is written over its old slot if it can be, so a group stays together in the store. */
static void drop_unusable_slot(struct dm_image *image)
{
    if (image->dirt == DM_DIRTY && !dm_slot_can_overwrite(&image->slot))
        dm_slot_release(&image->slot, image->size);
    image->from_source = false;
}

static bool follows(const struct dm_image *image, const struct dm_image *last)
{
    return image->ram.address == last->ram.address + last->size &&
           image->slot.file == last->slot.file &&
           (image->slot.file == NULL || image->slot.offset == last->slot.offset + last->size);
}

static long give_slots(struct dm_transfer *transfer)
{
    struct dm_error error;
    struct dm_slot run;
    size_t offset = 0;

    if (DM_OWNER(transfer->images.next, struct dm_image, link)->slot.file != NULL)
        return 0;
    /* A child must check its images as its parent made them, whatever its own store allows. */
    unsigned features = dm_pager.features;
    if (dm_store_open(&features, &error) != DMEM_OK)
        return -ENOENT;
    long result = dm_store_take(transfer->io.size, &run);
    if (result < 0)
        return result;
    DM_TRANSFER_EACH(image, transfer) {
        image->slot = dm_slot_part(&run, offset);
        offset += image->size;
    }
    dm_slot_release(&run, 0);
    return 0;
}

static void start_write(struct dm_transfer *transfer)
{
    long result = failure != 0 ? -failure : give_slots(transfer);

    if (result == 0) {
        dm_transfer_submit(transfer);
        return;
    }
    DM_TRANSFER_EACH(image, transfer) {
        if (result != -EAGAIN)
            fail(image, result);
        DM_IMAGE_EACH(extent, image)
            extent->deferred = result == -EAGAIN;
    }
    dm_transfer_cancel(transfer);
}

/* Takes the images at the head of the queue that one write can save. */
static bool save_next(enum dm_queue queue)
{
    struct dm_transfer *transfer = dm_transfer_new(true, queue == DM_QUEUE_WRITE_OUT);
    const struct dm_image *last = NULL;
    size_t looked_at = 0;

    transfer->conclude = conclude;
    for (struct dm_extent *extent; (extent = dm_queue_first(queue)) != NULL;) {
        struct dm_image *image = extent->image;
        if (looked_at + image->size > DM_WINDOW)
            break;
        looked_at += image->size;
        if (dm_writeback_is_due(image))
            continue;
        if (!prepare(extent))
            continue;
        drop_unusable_slot(image);
        if (last != NULL && !follows(image, last))
            break;
        dm_transfer_add(transfer, image);
        last = image;
    }
    if (last != NULL)
        start_write(transfer);
    else
        dm_transfer_cancel(transfer);
    return true;
}

bool dm_pageout_run(void)
{
    struct dm_flight out = dm_transfers_in_flight(true, true);

    if (dm_queue_first(DM_QUEUE_WRITE_OUT) != NULL)
        return out.count < OUT_COUNT && out.bytes < OUT_BYTES && save_next(DM_QUEUE_WRITE_OUT);
    return dm_queue_first(DM_QUEUE_WRITE_AHEAD) != NULL && dm_pagein_in_flight() == 0 &&
           dm_transfers_in_flight(true, false).count < AHEAD_COUNT &&
           save_next(DM_QUEUE_WRITE_AHEAD);
}
