/* Reading wanted pages into staging, as far as there is room for them. */
#include "pager/io/io.h"

#include "os/sys.h"
#include "pager/core/core.h"
#include "pager/reclaim/reclaim.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

/*
 * Enough to keep the disk busy. More would only delay the checksums, and the next fault's read:
 * some disks report no read as complete until they have done all that they were given.
 */
#define URGENT_BYTES (6 * DM_WINDOW)
#define URGENT_COUNT 64
#define BACKGROUND_BYTES (2 * DM_WINDOW)
#define BACKGROUND_COUNT 4

/* For pages that are copied, which is slower than the disk. */
#define SHALLOW_BYTES (2 * DM_WINDOW)

/* For a load that has so much to go that one more of those delays is nothing beside it. */
#define DEEP_BYTES (12 * DM_WINDOW)
#define LONG_LOAD (8 * DEEP_BYTES)

#define STARTS_A_TURN 6

/* A load this small need not wait for large ones to complete. */
#define SMALL (256 * DM_KIB)

/* A window travels as a huge page if no more than one of so many of its pages is empty. */
#define GAPS_SHARE 16

static struct dm_patience patience[2];

void dm_pagein_init(void)
{
    patience[0] = patience[1] = (struct dm_patience){0};
}

dmem_result dm_load_error(const struct dm_extent *extent, struct dm_error *error)
{
    bool stored = extent->image != NULL && !extent->image->from_source;
    const char *cause = extent->unreadable == EBADMSG   ? "its checksum is wrong"
                        : extent->unreadable == ENODATA ? "the file has been truncated"
                                                        : dm_errno_text(extent->unreadable);

    return dm_fail(error, DMEM_ERR_IO, "cannot read %zu bytes at %p back from %s: %s",
                   dm_extent_size(extent), (void *)extent->node.start,
                   stored ? "the store" : "their file", cause);
}

/* A page that cannot be read becomes an extent of its own, so that it costs no other. */
static void split_off_failures(struct dm_image *image)
{
    for (struct dm_list *link = image->extents.next; link != &image->extents; link = link->next) {
        struct dm_extent *extent = DM_OWNER(link, struct dm_extent, sibling);
        struct dm_bitmap failed =
            dm_bitmap_and(dm_bitmap_slice(image->part->failed, extent->image_page, DM_WINDOW_PAGES),
                          extent->missing);

        (void)dm_extent_split_at_run(extent, failed);
        if (!dm_bitmap_has(&failed, 0))
            continue;
        DM_EXTENT_STAT(extent, read_errors, 1);
        dm_extent_unwant(extent);
        extent->unreadable = (uint8_t)image->part->error;
    }
}

static void conclude(struct dm_image *image)
{
    if (!dm_list_empty(&image->extents))
        DM_EXTENT_STAT(DM_OWNER(image->extents.next, struct dm_extent, sibling), bytes_read,
                       image->part->disk_bytes);
    if (image->part->error != 0)
        split_off_failures(image);
}

/* The next extent to be read or else, with none of its wanted pages missing, to be filled. */
static struct dm_extent *next_in(enum dm_queue queue)
{
    struct dm_extent *extent = dm_queue_first(queue);

    if (extent == NULL || extent->place != DM_ABSENT)
        return extent;
    extent = dm_extent_carve(extent, extent->node.start, DM_WINDOW);
    if (extent->source != NULL) {
        dm_image_of(extent)->from_source = true;
        dm_extent_set_pages(extent, DM_NO_PAGES, dm_extent_all(extent));
    }
    return extent;
}

static struct dm_bitmap pages_to_read(const struct dm_extent *extent)
{
    return dm_bitmap_and(extent->wanted, extent->missing);
}

static size_t bytes_to_read(const struct dm_extent *extent)
{
    return dm_bitmap_count(pages_to_read(extent)) * dm_page();
}

static bool fills_huge_page(const struct dm_extent *extent)
{
    if (bytes_to_read(extent) == DM_WINDOW)
        return true;
    return extent->place == DM_AWAY && dm_extent_size(extent) == DM_WINDOW &&
           extent->pmd != DM_PMD_TABLE &&
           !dm_bitmap_any(dm_bitmap_minus(extent->missing, extent->wanted)) &&
           bytes_to_read(extent) >= DM_WINDOW - DM_WINDOW / GAPS_SHARE;
}

static void add(struct dm_transfer *transfer, struct dm_extent *extent)
{
    struct dm_part *part = dm_transfer_add(transfer, extent, pages_to_read(extent));

    if (extent->image->from_source) {
        part->source = extent->source;
        part->source_offset = extent->source_offset;
        part->keep = part->pages;
    }
}

/* Takes more extents from the head of the queue, up to about `most` bytes. */
static void gather(struct dm_transfer *transfer, enum dm_queue queue, size_t most)
{
    struct dm_patience none = {0};

    for (struct dm_extent *next; transfer->bytes < most && (next = next_in(queue)) != NULL;) {
        size_t size = transfer->bytes + bytes_to_read(next);

        if (size == transfer->bytes || size > most || fills_huge_page(next) ||
            !dm_reclaim_has_room(&none, 1U << next->pool, size))
            return;
        add(transfer, next);
    }
}

static void start_read(enum dm_queue queue, struct dm_extent *extent, size_t most)
{
    bool urgent = queue == DM_QUEUE_READ_URGENT;
    struct dm_transfer *transfer = dm_transfer_new(false, urgent, conclude);
    bool huge = fills_huge_page(extent);
    size_t offset = 0;

    add(transfer, extent);
    if (!huge)
        gather(transfer, queue, most);

    struct dm_ram ram = huge ? dm_ram_take_staging(DM_FRAME_HUGE, DM_WINDOW)
                             : dm_ram_take_staging(DM_FRAME_BUFFER, transfer->bytes);

    if (ram.frame == NULL) {
        dm_transfer_defer(transfer);
        return;
    }
    DM_TRANSFER_EACH(image, transfer) {
        struct dm_part *part = image->part;
        size_t span = huge ? DM_WINDOW : dm_bitmap_count(part->pages) * dm_page();

        image->staged =
            dm_frame_pages_new(image->pool, dm_ram_part(ram, offset), span, part->pages);
        image->staged->intact = true;
        image->staged->gathered = part->gathered = !huge;
        part->ram = image->staged->ram.address;
        offset += span;
    }
    dm_ram_release(&ram, 0, true);
    dm_transfer_submit(transfer);
}

static size_t urgent_depth(const struct dm_extent *next)
{
    size_t unread = dm_less(dm_space_sum(DM_ALL_POOLS, DM_COMING, DM_COMING),
                            dm_transfers_in_flight(false, true).bytes);

    if (!fills_huge_page(next))
        return SHALLOW_BYTES + DM_WINDOW;
    /* The disk goes on while what it has read is verified. */
    return (unread >= LONG_LOAD ? DEEP_BYTES : URGENT_BYTES) +
           dm_min(dm_store_unchecked(), URGENT_BYTES);
}

static bool is_small_load(const struct dm_extent *extent)
{
    const struct dm_member *member = DM_OWNER(extent->members.next, struct dm_member, in_extent);

    return (member->group->by_page ? bytes_to_read(extent) : member->group->bytes[DM_COMING]) <=
           SMALL;
}

/* How large a read that starts with `extent` may be now; 0 if it has to wait for others. */
static size_t allowance(bool urgent, const struct dm_extent *extent)
{
    struct dm_flight flight = dm_transfers_in_flight(false, urgent);
    size_t depth = urgent ? urgent_depth(extent) : BACKGROUND_BYTES;

    if (flight.count >= (urgent ? URGENT_COUNT : BACKGROUND_COUNT))
        return 0;
    if (flight.bytes < depth)
        return DM_WINDOW;
    return urgent && is_small_load(extent) ? SMALL : 0;
}

/* How many huge pages the first `bytes` of a queue are read into. */
static size_t windows_next(enum dm_queue queue, size_t bytes)
{
    size_t windows = 0;
    size_t looked_at = 0;

    DM_LIST_EACH(extent, &dm_space.queues[queue], struct dm_extent, work) {
        if (extent->place == DM_ABSENT && extent->source != NULL)
            windows += dm_extent_size(extent) / DM_WINDOW;
        else
            windows += fills_huge_page(extent);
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
    bool reads = dm_bitmap_any(pages_to_read(extent));
    size_t size = reads ? bytes_to_read(extent) : dm_extent_sum(extent, DM_COMING, DM_COMING);
    size_t most = reads ? allowance(urgent, extent) : DM_WINDOW;

    if (most == 0 || !dm_reclaim_has_room(&patience[urgent], 1U << extent->pool, size))
        return false;
    if (!reads)
        return dm_install_zeros(extent);
    /* A fault would have to wait while this thread cleared a page for the background. */
    if (!urgent && fills_huge_page(extent) && dm_frames_spare() == 0 && dm_hugepage_pool_fill(1))
        return false;
    start_read(queue, extent, most);
    return true;
}

/* Staging must not grow without bound, but the disk should work while pages are being copied. */
static bool must_install_first(enum dm_queue queue)
{
    size_t bytes = 0;

    DM_LIST_EACH(extent, &dm_space.queues[queue], struct dm_extent, work) {
        bytes += dm_max(bytes_to_read(extent), SMALL / 16);
        if (bytes > SHALLOW_BYTES || fills_huge_page(extent))
            return true;
    }
    return false;
}

bool dm_pagein_run(void)
{
    bool urgent = dm_queue_first(DM_QUEUE_READ_URGENT) != NULL;
    enum dm_queue queue = urgent ? DM_QUEUE_READ_URGENT : DM_QUEUE_READ_BACKGROUND;
    size_t started = 0;

    if (dm_queue_first(queue) == NULL || must_install_first(DM_QUEUE_INSTALL_URGENT))
        return false;
    if (!urgent && (must_install_first(DM_QUEUE_INSTALL_BACKGROUND) ||
                    dm_transfers_in_flight(false, true).count != 0))
        return false;
    while (started < STARTS_A_TURN && start_next(queue))
        started++;
    /* What is leaving gives its pages to the pool. */
    (void)dm_hugepage_pool_fill(
        dm_less(windows_next(queue, urgent ? DEEP_BYTES : 2 * BACKGROUND_BYTES),
                dm_space_sum(DM_ALL_POOLS, DM_LEAVING, DM_LEAVING) / DM_WINDOW));
    return started != 0;
}

size_t dm_pagein_in_flight(void)
{
    return dm_transfers_in_flight(false, true).count + dm_transfers_in_flight(false, false).count;
}
