#include "pager/io/io.h"

#include "os/sys.h"
#include "pager/core/core.h"
#include "pager/reclaim/reclaim.h"
#include "pager/run/run.h"
#include "pager/stages.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

/*
 * Enough to keep the disk busy. More would only delay the checksums, and the next fault's read:
 * some disks report no read as complete until they have done all that they were given.
 */
#define URGENT_BYTES (6 * DM_WINDOW)
#define URGENT_COUNT 16
#define BACKGROUND_BYTES (2 * DM_WINDOW)
#define BACKGROUND_COUNT 4

/* For pages that are copied, which is slower than the disk; and toward the end of any load. */
#define SHALLOW_BYTES (2 * DM_WINDOW)

/* For a load that has so much to go that one more of those delays is nothing beside it. */
#define DEEP_BYTES (12 * DM_WINDOW)
#define LONG_LOAD (8 * DEEP_BYTES)

#define STARTS_A_TURN 6

/* A load this small need not wait for large ones to complete. */
#define SMALL (256 * DM_KIB)

/*
 * The background stands back while what a thread waited for is installed, and the thread runs. Not
 * every time, or a run of faults would keep it from ever loading what they are going to need.
 */
#define RIGHT_OF_WAY (400 * DM_MICROSECOND)
#define RIGHT_OF_WAY_EVERY (10 * DM_MILLISECOND)

static struct dm_patience patience[2];
static uint64_t background_from;

void dm_pagein_init(void)
{
    patience[0] = patience[1] = (struct dm_patience){0};
    background_from = 0;
}

struct dm_checksum dm_image_checksum(uintptr_t data, size_t size)
{
    return (dm_has(DMEM_CAP_WRITE_PROTECT) ? dm_checksum : dm_fingerprint)((const void *)data,
                                                                           size);
}

dmem_result dm_load_error(const struct dm_extent *extent, struct dm_error *error)
{
    bool stored = extent->place == DM_AWAY && !extent->image->from_source;
    const char *cause = extent->unreadable == EBADMSG   ? "its checksum is wrong"
                        : extent->unreadable == ENODATA ? "the file has been truncated"
                                                        : dm_errno_text(extent->unreadable);

    return dm_fail(error, DMEM_ERR_IO, "cannot read %zu bytes at %p back from %s: %s",
                   dm_extent_size(extent), (void *)extent->node.start,
                   stored ? "the store" : "their file", cause);
}

static long verify(const struct dm_image *image, size_t got)
{
    if (!image->from_source) {
        if (got < image->size)
            return -ENODATA;
        struct dm_checksum checksum = dm_image_checksum(image->ram.address, image->size);
        return dm_checksum_equal(checksum, image->checksum) ? 0 : -EBADMSG;
    }
    DM_IMAGE_EACH(extent, image) {
        uintptr_t data = image->ram.address + extent->image_offset;
        size_t size = dm_extent_size(extent);
        long result = dm_source_accept(extent->source, extent->source_offset, data, size,
                                       dm_less(got, extent->image_offset));
        if (result < 0)
            return result;
        dm_source_remember(extent->source, extent->source_offset, data, size);
    }
    return 0;
}

static void conclude(struct dm_image *image, const struct dm_io *io, size_t offset)
{
    size_t got = dm_min(dm_less(io->done, offset), image->size);
    long result = got < image->size && io->error < 0 ? io->error : verify(image, got);

    image->reading = false;
    image->alone = io->error < 0 && image->size < io->size;
    if (result < 0)
        dm_image_release_ram(image, true);
    if (result < 0 && image->alone)
        return;
    DM_IMAGE_EACH(extent, image) {
        if (result < 0) {
            DM_EXTENT_STAT(extent, read_errors, 1);
            extent->unreadable = (uint8_t)-result;
            extent->urgency = DM_UNWANTED;
            continue;
        }
        DM_EXTENT_STAT(extent, bytes_read, dm_extent_size(extent));
        /* Left where it is, it would keep a whole frame from being used again. */
        if (extent->urgency == DM_UNWANTED && dm_extent_level(extent) != DM_LEVEL_OUT)
            extent->urgency = DM_BACKGROUND;
    }
}

/* The next extent to be read, with an image, or else to be filled with zeros. */
static struct dm_extent *next_in(enum dm_queue queue)
{
    struct dm_extent *extent = dm_queue_first(queue);

    if (extent == NULL || extent->place != DM_ABSENT)
        return extent;
    extent = dm_extent_carve(extent, extent->node.start, DM_WINDOW);
    if (extent->source != NULL) {
        struct dm_slot file = {dm_source_file(extent->source), 0, 0};
        struct dm_image *image = dm_image_new(extent);
        image->slot = dm_slot_part(&file, extent->source_offset);
        image->from_source = true;
        extent->place = DM_AWAY;
    }
    return extent;
}

static bool follows(const struct dm_image *image, const struct dm_image *last)
{
    return !image->alone && !last->alone && image->pool == last->pool &&
           image->slot.file == last->slot.file &&
           image->slot.offset == last->slot.offset + last->size;
}

/* Takes the images at the head of the queue that one read, of about `most` bytes, can bring. */
static struct dm_transfer *gather(enum dm_queue queue, struct dm_image *first, size_t most)
{
    bool urgent = queue == DM_QUEUE_READ_URGENT;
    struct dm_transfer *transfer = dm_transfer_new(false, urgent);
    struct dm_patience none = {0};

    transfer->conclude = conclude;
    for (struct dm_image *last = first;;) {
        dm_transfer_add(transfer, last);
        const struct dm_extent *next = transfer->io.size < most ? next_in(queue) : NULL;
        if (next == NULL || next->place != DM_AWAY || !follows(next->image, last))
            return transfer;
        size_t size = transfer->io.size + next->image->size;
        if (size > most || !dm_reclaim_has_room(&none, 1U << next->pool, size))
            return transfer;
        last = next->image;
    }
}

static bool start_read(enum dm_queue queue, struct dm_extent *extent, size_t most)
{
    struct dm_transfer *transfer = gather(queue, extent->image, most);
    bool whole = extent->image->size == DM_WINDOW;
    struct dm_ram ram =
        dm_ram_take_staging(whole ? DM_FRAME_HUGE : DM_FRAME_BUFFER, transfer->io.size);
    size_t offset = 0;

    if (ram.frame == NULL) {
        dm_transfer_cancel(transfer);
        dm_defer(extent);
        return true;
    }
    DM_TRANSFER_EACH(image, transfer) {
        dm_image_set_ram(image, dm_ram_part(ram, offset));
        image->huge = image->reading = true;
        offset += image->size;
    }
    dm_ram_release(&ram, 0, true);
    dm_transfer_submit(transfer);
    return true;
}

/* It tapers off, so that little is left to check when the disk is done. */
static size_t urgent_depth(const struct dm_image *next)
{
    size_t read = dm_transfers_in_flight(false, true).bytes + dm_transfers_unchecked().bytes;
    size_t unread = dm_less(dm_space_sum(DM_ALL_POOLS, DM_COMING, DM_COMING), read);

    if (next->size < DM_WINDOW)
        return SHALLOW_BYTES;
    return unread >= LONG_LOAD ? DEEP_BYTES : dm_min(dm_max(unread, SHALLOW_BYTES), URGENT_BYTES);
}

static bool is_small_load(const struct dm_extent *extent)
{
    const struct dm_member *member = DM_OWNER(extent->members.next, struct dm_member, in_extent);

    return member->group->bytes[DM_COMING] <= SMALL;
}

/* How large a read that starts with `extent` may be now; 0 if it has to wait for others. */
static size_t allowance(bool urgent, const struct dm_extent *extent)
{
    struct dm_flight flight = dm_transfers_in_flight(false, urgent);
    struct dm_flight unchecked = dm_transfers_unchecked();
    size_t depth = urgent ? urgent_depth(extent->image) : BACKGROUND_BYTES;

    if (flight.count >= (urgent ? URGENT_COUNT : BACKGROUND_COUNT))
        return 0;
    if (flight.bytes < depth && unchecked.bytes <= depth)
        return DM_WINDOW;
    return urgent && is_small_load(extent) && unchecked.count < URGENT_COUNT ? SMALL : 0;
}

/* How many huge pages the first `bytes` of a queue are read into. */
static size_t windows_next(enum dm_queue queue, size_t bytes)
{
    size_t windows = 0;
    size_t looked_at = 0;

    DM_LIST_EACH(extent, &dm_space.queues[queue], struct dm_extent, work) {
        if (extent->place == DM_AWAY || extent->source != NULL)
            windows += dm_extent_size(extent) / DM_WINDOW;
        if (++looked_at > bytes / DM_WINDOW)
            break;
    }
    return dm_min(windows, bytes / DM_WINDOW);
}

static bool start_next(enum dm_queue queue)
{
    bool urgent = queue == DM_QUEUE_READ_URGENT;
    struct dm_extent *extent = next_in(queue);

    if (extent == NULL)
        return false;
    size_t size = extent->place == DM_AWAY ? extent->image->size : dm_extent_size(extent);
    size_t most = extent->place == DM_AWAY ? allowance(urgent, extent) : size;
    if (most == 0 || !dm_reclaim_has_room(&patience[urgent], 1U << extent->pool, size))
        return false;
    if (extent->place != DM_AWAY)
        return dm_install_zeros(extent);
    /* A fault would have to wait while this thread cleared a page for the background. */
    if (!urgent && size == DM_WINDOW && dm_frames_spare() == 0 && dm_hugepage_pool_fill(1))
        return false;
    return start_read(queue, extent, most);
}

static bool background_may_run(void)
{
    if (dm_queue_first(DM_QUEUE_READ_BACKGROUND) == NULL ||
        dm_transfers_in_flight(false, true).count != 0)
        return false;
    if (dm_transfers_are_awaited() && dm_space.now >= background_from + RIGHT_OF_WAY_EVERY)
        background_from = dm_space.now + RIGHT_OF_WAY;
    if (dm_space.now < background_from)
        dm_wake_by(background_from);
    return dm_space.now >= background_from;
}

bool dm_pagein_run(void)
{
    /* What has been read must be installed first, or staging would grow without bound. */
    if (dm_queue_first(DM_QUEUE_INSTALL) != NULL)
        return false;

    bool urgent = dm_queue_first(DM_QUEUE_READ_URGENT) != NULL;
    enum dm_queue queue = urgent ? DM_QUEUE_READ_URGENT : DM_QUEUE_READ_BACKGROUND;
    size_t started = 0;

    if (!urgent && !background_may_run())
        return false;
    while (started < STARTS_A_TURN && start_next(queue))
        started++;
    /* What is leaving gives its pages to the stock. */
    (void)dm_hugepage_pool_fill(
        dm_less(windows_next(queue, urgent ? DEEP_BYTES : 2 * BACKGROUND_BYTES),
                dm_space_sum(DM_ALL_POOLS, DM_LEAVING, DM_LEAVING) / DM_WINDOW));
    return started != 0;
}

bool dm_pagein_is_brief(void)
{
    struct dm_flight waited_for = dm_transfers_in_flight(false, true);

    return waited_for.count != 0 && waited_for.bytes <= DM_WINDOW;
}

size_t dm_pagein_in_flight(void)
{
    return dm_transfers_in_flight(false, true).count + dm_transfers_in_flight(false, false).count +
           dm_transfers_unchecked().count;
}
