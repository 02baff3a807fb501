/* Putting isolated pages in the store, and freeing their RAM once that has succeeded. */
#include "pager/io/io.h"

#include "pager/core/core.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

#include <errno.h>

/* Half are being written, while the other half are hashed. */
#define OUT_BYTES (12 * DM_WINDOW)
/* Packing takes as much RAM again, and is slower than the disk. */
#define PACKED_OUT_BYTES (3 * DM_WINDOW)
#define OUT_COUNT 16
#define AHEAD_COUNT 2
#define DROP_BYTES (4 * DM_WINDOW)

/* Garbage that has just been made may soon have more beside it. */
#define COMPACT_DELAY DM_SECOND
#define COMPACT_LOOKS 1024

static int failure;

static struct {
    uint64_t at;
    uintptr_t from;
} compaction;

void dm_pageout_init(void)
{
    failure = 0;
    compaction.at = DM_NEVER;
    compaction.from = 0;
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
        if (!dm_bitmap_any(dm_extent_isolated(extent)))
            continue;
        DM_EXTENT_STAT(extent, write_errors, 1);
        (void)dm_extent_want(extent, dm_extent_isolated(extent), DM_BACKGROUND);
        dm_retry_later(extent, code);
    }
}

/* ---- Freeing RAM ---- */

static void drop_to_store(struct dm_extent *extent)
{
    struct dm_image *image = extent->image;
    struct dm_bitmap zeros =
        dm_bitmap_minus(dm_extent_isolated(extent), dm_copy_pages(image->copy));

    dm_frame_pages_free(image->pool, &image->isolated);
    dm_extent_set_pages(extent, extent->mapped, dm_bitmap_minus(extent->missing, zeros));
}

static void drop_to_source(struct dm_extent *extent)
{
    uintptr_t start = extent->node.start;

    dm_extent_forget_bytes(extent);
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
        (dm_extent_uses_store(extent) ? drop_to_store : drop_to_source)(extent);
    }
    dm_frames_batch(false);
    return done != 0;
}

/* ---- Writing ---- */

static void conclude(struct dm_image *image)
{
    const struct dm_part *part = image->part;

    image->compacting = false;
    if (part->error != 0 && image->isolated != NULL && !image->saved) {
        /* A damaged piece that was to be carried over says nothing of other writes. */
        failure = part->error != EBADMSG ? part->error : failure;
        dm_pageout_give_up(image, part->error);
    }
    image->saved |= part->error == 0;
    if (!dm_list_empty(&image->extents))
        DM_EXTENT_STAT(DM_OWNER(image->extents.next, struct dm_extent, sibling), bytes_written,
                       part->disk_bytes);
}

static void add(struct dm_transfer *transfer, struct dm_extent *extent)
{
    const struct dm_image *image = extent->image;
    struct dm_bitmap pages = image->saved ? DM_NO_PAGES : dm_extent_isolated(extent);
    struct dm_part *part = dm_transfer_add(transfer, extent, pages);

    part->ram = image->isolated != NULL ? image->isolated->ram.address : 0;
    part->keep = dm_bitmap_minus(dm_bitmap_or(extent->mapped, extent->missing), pages);
    part->all_count = extent->source != NULL;
}

/* Takes extents from the head of the queue, up to a window of them. */
static bool write_next(enum dm_queue queue)
{
    struct dm_transfer *transfer = NULL;

    for (struct dm_extent *extent; (extent = dm_queue_first(queue)) != NULL;) {
        if (transfer != NULL && transfer->span + dm_extent_size(extent) > DM_WINDOW)
            break;
        if (extent->unflushed && extent->image->isolated != NULL) {
            dm_writeback_ask(extent);
            continue;
        }
        if (transfer == NULL)
            transfer = dm_transfer_new(true, queue == DM_QUEUE_WRITE_OUT, conclude);
        add(transfer, extent);
    }
    if (transfer != NULL) {
        transfer->request.refusal = failure;
        dm_transfer_submit(transfer);
    }
    return true;
}

bool dm_pageout_run(void)
{
    const struct dm_store_settings *store = &dm_pager.settings.store;
    struct dm_flight out = dm_transfers_in_flight(true, true);
    size_t most = store->compression != DM_COMPRESSION_NONE || store->encryption ? PACKED_OUT_BYTES
                                                                                 : OUT_BYTES;

    if (dm_queue_first(DM_QUEUE_WRITE_OUT) != NULL)
        return out.count < OUT_COUNT && out.bytes < most && write_next(DM_QUEUE_WRITE_OUT);
    return dm_queue_first(DM_QUEUE_WRITE_AHEAD) != NULL && dm_pagein_in_flight() == 0 &&
           dm_transfers_in_flight(true, false).count < AHEAD_COUNT &&
           write_next(DM_QUEUE_WRITE_AHEAD);
}

/* ---- Compacting ---- */

/* Pages that are all in place need no copy, and their next eviction would rewrite this one. */
static void compact(struct dm_extent *extent)
{
    struct dm_image *image = extent->image;

    if (extent->place == DM_PRESENT)
        dm_copy_free(&image->copy);
    else
        image->compacting = true;
    dm_image_changed(image);
}

bool dm_compact_run(void)
{
    struct dm_range rest = {compaction.from, UINTPTR_MAX};
    size_t looks = 0;

    if (compaction.at == DM_NEVER && dm_store_take_waste_alert())
        compaction.at = dm_space.now + COMPACT_DELAY;
    dm_wake_by(compaction.at);
    if (dm_space.now < compaction.at)
        return false;
    DM_TREE_EACH(extent, &dm_space.extents, rest, struct dm_extent) {
        if (looks++ == COMPACT_LOOKS)
            return true;
        compaction.from = extent->node.end;
        if (extent->image != NULL && !dm_extent_in_transfer(extent) && extent->unreadable == 0 &&
            dm_copy_is_wasteful(extent->image->copy))
            compact(extent);
    }
    compaction.at = DM_NEVER;
    compaction.from = 0;
    return true;
}
