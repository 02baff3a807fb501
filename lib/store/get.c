/* Getting pages: reading their pieces in as few reads as may be, and checking each. */
#include "os/sys.h"
#include "store/request.h"

#include <errno.h>
#include <string.h>

/* Each segment is unpacked by one thread. */
#define RAM_SEGMENT (512 * DM_KIB)
/* After this many pages in a row that cannot be read alone either, the disk has gone. */
#define FAILURES_MAX 16

static struct dm_file *file_of(const struct dm_part *part)
{
    return part->source != NULL ? dm_source_file(part->source) : (*part->copy)->slot->place.file;
}

static uint64_t end_of(const struct dm_page_io *page)
{
    return page->offset + dm_entry_length(&page->entry);
}

/* ---- Checking, without the lock ---- */

static long check_source_page(struct dm_page_io *page, const char *piece, size_t got)
{
    const struct dm_source *source = page->part->source;

    if (piece != (const char *)page->ram)
        memcpy((void *)page->ram, piece, dm_min(got, dm_page()));

    long result = dm_source_accept(source, page->offset, page->ram, got);

    if (result == 0 && source->prints != NULL)
        page->entry.print = dm_fingerprint((const void *)page->ram, dm_page());
    return result;
}

/* `io` has read the blocks that the piece is in. */
static long check_page(struct dm_page_io *page, const struct dm_io *io)
{
    const char *piece = (const char *)io->buffer + (page->offset - io->offset);
    size_t got = dm_less(io->done, page->offset - io->offset);

    if (got < dm_entry_length(&page->entry) && io->error < 0)
        return io->error;
    if (page->part->source != NULL)
        return check_source_page(page, piece, got);
    if (got < dm_entry_length(&page->entry))
        return -ENODATA;
    return dm_piece_decode(&page->entry, (*page->part->copy)->slot->key, (void *)page->ram, piece)
               ? 0
               : -EBADMSG;
}

static struct dm_io read_alone(const struct dm_page_io *page, const struct dm_io *whole)
{
    uint64_t start = dm_round_down(page->offset, dm_page());
    struct dm_io io = {.fd = whole->fd,
                       .direct = whole->direct,
                       .buffer = whole->buffer + (start - whole->offset),
                       .size = dm_round_up(end_of(page), dm_page()) - start,
                       .offset = start};

    dm_io_now(&io);
    return io;
}

static void check_segment(struct dm_job *job)
{
    struct dm_segment *segment = DM_OWNER(job, struct dm_segment, job);
    const struct dm_io *io = &segment->io;
    size_t failures = 0;

    for (struct dm_page_io *page = segment->pages; page < segment->pages + segment->count; page++) {
        long result = check_page(page, io);

        if (page != segment->pages && page->part != page[-1].part)
            failures = 0;
        if (result < 0 && result == io->error && segment->count > 1 && failures < FAILURES_MAX) {
            struct dm_io alone = read_alone(page, io);

            result = check_page(page, &alone);
            failures = result < 0 ? failures + 1 : 0;
        }
        page->error = (uint8_t)-result;
    }
}

/* ---- Under the lock ---- */

static void note_outcome(const struct dm_page_io *page, bool from_disk)
{
    struct dm_part *part = page->part;

    if (page->error != 0) {
        part->error = page->error;
        dm_bitmap_add(&part->failed, page->page);
        return;
    }
    part->disk_bytes += from_disk ? dm_entry_length(&page->entry) : 0;
}

static void finish_segment(struct dm_job *job)
{
    struct dm_segment *segment = DM_OWNER(job, struct dm_segment, job);
    struct dm_request *request = segment->request;

    for (size_t i = 0; i < segment->count; i++)
        note_outcome(&segment->pages[i], segment->file != NULL);
    dm_segment_free(segment);
    if (!dm_list_empty(&request->segments))
        return;
    for (const struct dm_page_io *page = request->pages; page < request->pages + request->count;
         page++) {
        if (page->error == 0 && page->part->source != NULL &&
            dm_bitmap_has(&page->part->keep, page->page))
            dm_source_note(page->part->source, page->offset, page->entry.print);
    }
    dm_request_end(request);
    request->done(request);
}

static void land(struct dm_job *job)
{
    struct dm_segment *segment = DM_OWNER(job, struct dm_segment, io.job);
    const struct dm_source *source = segment->pages->part->source;
    size_t effort = source != NULL ? 2 * segment->io.size : dm_store_effort(segment->count);

    if (source != NULL && source->prints == NULL)
        effort = 0;
    if (segment->file != NULL && segment->buffer.frame == NULL)
        dm_segment_enter(segment, DM_SEGMENT_CHECKING);
    segment->job = (struct dm_job){.run = check_segment, .finish = finish_segment};
    dm_io_compute(&segment->job, segment->io.done < segment->io.size ? SIZE_MAX : effort,
                  segment->io.urgent);
}

/* A part's pieces are in the order of its pages, but for those that were appended later. */
static void sort_by_offset(struct dm_page_io *pages, size_t count)
{
    static const size_t steps[] = {57, 10, 1};

    for (const size_t *step = steps; step < steps + DM_COUNT(steps); step++) {
        for (size_t i = *step; i < count; i++) {
            for (size_t j = i; j >= *step && pages[j].offset < pages[j - *step].offset;
                 j -= *step) {
                struct dm_page_io later = pages[j - *step];

                pages[j - *step] = pages[j];
                pages[j] = later;
            }
        }
    }
}

static size_t list_pages(struct dm_part *part, struct dm_page_io *pages)
{
    size_t count = 0;

    DM_BITMAP_EACH(index, &part->pages) {
        struct dm_page_io *page = &pages[count];

        page->part = part;
        page->page = (uint16_t)index;
        page->ram = part->ram + (part->gathered ? count : index) * dm_page();
        if (part->source != NULL) {
            page->entry.length = dm_page() / DM_PIECE_UNIT & 0xfff;
            page->offset = part->source_offset + index * dm_page();
        } else {
            bool stored = dm_copy_get(*part->copy, index, &page->entry);

            DM_ASSERT(stored);
            page->offset = (*part->copy)->slot->place.offset + dm_entry_place(&page->entry);
        }
        count++;
    }
    sort_by_offset(pages, count);
    return count;
}

static bool can_join(const struct dm_segment *segment, const struct dm_page_io *page)
{
    const struct dm_page_io *last = page - 1;
    size_t size = dm_round_up(end_of(page), dm_page()) - segment->io.offset;

    if (file_of(page->part) != segment->file || page->offset < end_of(last))
        return false;
    if (segment->file == NULL)
        return segment->count * dm_page() < RAM_SEGMENT;
    if (size > DM_WINDOW)
        return false;
    /* A window with a few gaps is read straight into place, a run at a time. */
    if (!page->part->gathered && page->part->source == NULL && page->ram != last->ram + dm_page() &&
        (*page->part->copy)->slot->plain)
        return false;
    return dm_round_down(page->offset, dm_page()) <= dm_round_up(end_of(last), dm_page());
}

static bool lands_in_place(const struct dm_segment *segment)
{
    for (size_t i = 0; i < segment->count; i++) {
        const struct dm_page_io *page = &segment->pages[i];

        if (dm_entry_length(&page->entry) != dm_page() ||
            page->offset != segment->io.offset + i * dm_page() ||
            page->ram != segment->pages->ram + i * dm_page())
            return false;
    }
    return true;
}

static bool give_buffer(struct dm_segment *segment)
{
    struct dm_io *io = &segment->io;

    io->size = dm_round_up(end_of(&segment->pages[segment->count - 1]), dm_page()) - io->offset;
    if (segment->file == NULL) {
        io->buffer = io->offset;
        io->done = io->size;
    } else if (lands_in_place(segment)) {
        io->buffer = segment->pages->ram;
    } else {
        segment->buffer = dm_ram_take_staging(DM_FRAME_BUFFER, io->size);
        io->buffer = segment->buffer.address;
    }
    return io->buffer != 0;
}

static bool plan_segments(struct dm_request *request)
{
    struct dm_segment *open = NULL;

    for (struct dm_page_io *page = request->pages; page < request->pages + request->count; page++) {
        if (open == NULL || !can_join(open, page)) {
            open = dm_segment_new(request, file_of(page->part),
                                  dm_round_down(page->offset, dm_page()));
            open->pages = page;
        }
        open->count++;
    }
    DM_SEGMENTS_EACH(segment, request) {
        if (!give_buffer(segment))
            return false;
    }
    return true;
}

bool dm_store_get(struct dm_request *request)
{
    size_t count = 0;

    DM_PARTS_EACH(part, request)
        count += dm_bitmap_count(part->pages);
    if (!dm_request_begin(request, count))
        return false;
    count = 0;
    DM_PARTS_EACH(part, request)
        count += list_pages(part, request->pages + count);
    if (!plan_segments(request)) {
        dm_request_end(request);
        return false;
    }
    DM_SEGMENTS_EACH(segment, request) {
        segment->io.job.finish = land;
        if (segment->file != NULL)
            dm_io_submit(&segment->io);
        else
            land(&segment->io.job);
    }
    dm_io_flush();
    return true;
}

size_t dm_store_unchecked(void)
{
    return dm_segment_bytes(DM_SEGMENT_CHECKING);
}

bool dm_store_get_now(const struct dm_copy *copy, size_t page, uintptr_t ram)
{
    struct dm_page_io alone = {.ram = ram};

    if (!dm_copy_get(copy, page, &alone.entry))
        return false;

    const struct dm_slot *slot = copy->slot;
    const struct dm_file *file = slot->place.file;
    uintptr_t piece = alone.offset = slot->place.offset + dm_entry_place(&alone.entry);

    if (file != NULL) {
        struct dm_io io = {.fd = file->fd,
                           .direct = file->direct,
                           .buffer = ram + dm_page(),
                           .offset = dm_round_down(alone.offset, dm_page())};

        io = read_alone(&alone, &io);
        if (io.done < io.size)
            return false;
        piece = io.buffer + (alone.offset - io.offset);
    }
    return dm_piece_decode(&alone.entry, slot->key, (void *)ram, (const void *)piece);
}
