/*
 * Putting pages. A put goes round these steps, of which the first and third are a worker's:
 *
 *   scan     which pages are zeros, and which differ from their pieces?
 *   plan     for each part: nothing, overwrite, append, or rewrite into a new slot
 *   encode   make the pieces, unless the pages can be written as they lie
 *   place    take the room, and start the writes; back to `plan` if a slot has changed meanwhile
 *   commit   once every write is confirmed, replace the copies
 */
#include "os/memory.h"
#include "os/records.h"
#include "os/sys.h"
#include "store/request.h"

#include <errno.h>
#include <string.h>

/* More runs than this are gathered, to be written at once. */
#define RUNS_MAX 8
/* A fault's read waits behind these. More puts are made ready meanwhile, to follow at once. */
#define WRITING_BYTES (6 * DM_WINDOW)
/* A put is packed if one of about this many of its pages packs. */
#define SAMPLES 32

enum method { NOTHING, OVERWRITE, APPEND, REWRITE };

struct plan {
    struct dm_list link;
    struct dm_part *part;
    struct dm_page_io *pages;
    size_t count;
    enum method method;
    bool must_rewrite;
    bool plain;           /* no piece is packed */
    bool gathered;        /* even unpacked, its pages cannot be written as they lie */
    uintptr_t pieces;     /* where they were made, one after the other; 0 if they are the pages */
    size_t bytes;         /* of those that need new room, in whole blocks */
    struct dm_ram old;    /* the old slot's bytes, for a rewrite of pages that are not in RAM */
    struct dm_slot *slot; /* the new one, which is pinned */
    size_t old_size;
};

struct dm_put {
    struct dm_job job;
    struct dm_list link; /* among those that wait for room */
    struct dm_list plans;
    struct dm_request *request;
    const struct dm_key *key;
    struct dm_ram buffer;
    size_t buffered; /* the pages that it has room for */
    long error;
};

#define PLANS_EACH(each, put) DM_LIST_EACH(each, &(put)->plans, struct plan, link)
#define PAGES_EACH(page, plan) \
    for (struct dm_page_io *page = (plan)->pages; page < (plan)->pages + (plan)->count; page++)

static struct dm_list waiting;

static void plan_all(struct dm_job *job);

void dm_puts_init(void)
{
    dm_list_init(&waiting);
}

static struct dm_slot *old_slot(const struct plan *plan)
{
    return *plan->part->copy != NULL ? (*plan->part->copy)->slot : NULL;
}

static bool is_written(const struct plan *plan, const struct dm_page_io *page)
{
    return plan->method == REWRITE ? page->state != DM_PAGE_ZEROS
                                   : plan->method != NOTHING && page->state >= DM_PAGE_CHANGED;
}

static bool is_overwritten(const struct plan *plan, const struct dm_page_io *page)
{
    return plan->method == OVERWRITE && page->state == DM_PAGE_CHANGED;
}

/* ---- Scan ---- */

static void scan_run(struct dm_page_io *first, const struct dm_page_io *end)
{
    /* The kernel may take pages that were given to MADV_FREE until they are written to again. */
    (void)dm_sys(madvise, first->ram, (size_t)(end - first) * dm_page(), DM_MADV_POPULATE_WRITE);
    for (struct dm_page_io *page = first; page < end; page++) {
        struct dm_checksum print = dm_fingerprint((const void *)page->ram, dm_page());

        if (page->state == DM_PAGE_CHANGED && dm_checksum_equal(print, page->entry.print))
            page->state = DM_PAGE_SAME;
        page->entry.print = print;
    }
}

static void scan(struct dm_job *job)
{
    const struct dm_request *request = DM_OWNER(job, struct dm_put, job)->request;
    struct dm_page_io *end = request->pages + request->count;

    for (struct dm_page_io *page = request->pages; page < end; page++) {
        if (page->state != DM_PAGE_KEPT && !page->part->all_count &&
            dm_all_zero((const void *)page->ram, dm_page()))
            page->state = DM_PAGE_ZEROS;
    }
    for (struct dm_page_io *first = request->pages, *next; first < end; first = next) {
        next = first + 1;
        if (first->state < DM_PAGE_CHANGED)
            continue;
        while (next < end && next->state >= DM_PAGE_CHANGED &&
               next->ram == next[-1].ram + dm_page())
            next++;
        scan_run(first, next);
    }
}

/* ---- Commit ---- */

static void release_buffers(struct dm_put *put)
{
    dm_ram_release(&put->buffer, 0, true);
    PLANS_EACH(plan, put)
        dm_ram_release(&plan->old, 0, true);
}

void dm_put_free(struct dm_put *put)
{
    release_buffers(put);
    PLANS_EACH(plan, put) {
        if (plan->slot != NULL)
            dm_slot_unpin(plan->slot);
        DM_DELETE(plan);
    }
    dm_list_unlink(&put->link);
    DM_DELETE(put);
}

static bool is_unchanged(const struct plan *plan)
{
    PAGES_EACH(page, plan) {
        if (page->state == DM_PAGE_ZEROS)
            return false;
    }
    return *plan->part->copy != NULL && (*plan->part->copy)->count == plan->count;
}

static struct dm_copy *make_copy(const struct plan *plan)
{
    struct dm_bitmap pages = DM_NO_PAGES;

    PAGES_EACH(page, plan) {
        if (page->state != DM_PAGE_ZEROS)
            dm_bitmap_add(&pages, page->page);
    }

    struct dm_copy *copy = dm_copy_new(plan->slot != NULL ? plan->slot : old_slot(plan), pages);

    PAGES_EACH(page, plan) {
        if (page->state != DM_PAGE_ZEROS)
            dm_copy_set(copy, page->page, &page->entry);
    }
    return copy;
}

static void commit(struct dm_put *put)
{
    struct dm_request *request = put->request;

    PLANS_EACH(plan, put) {
        struct dm_part *part = plan->part;

        if (plan->method != NOTHING && put->error < 0) {
            part->error = (int)-put->error;
            part->disk_bytes = 0;
            continue;
        }

        if (plan->method == NOTHING && is_unchanged(plan))
            continue;

        struct dm_copy *copy = make_copy(plan);

        /* The request's pin passes to the new copy's slot, to be taken off with the others. */
        if (copy != NULL)
            dm_slot_pin(copy->slot);
        if (*part->copy != NULL)
            dm_slot_unpin(old_slot(plan));
        dm_copy_free(part->copy);
        *part->copy = copy;
    }
    dm_request_end(request);
    dm_put_free(put);
    request->done(request);
}

static void finish_put(struct dm_job *job)
{
    commit(DM_OWNER(job, struct dm_put, job));
}

static void fail(struct dm_put *put, long result)
{
    put->error = result;
    put->job = (struct dm_job){.finish = finish_put};
    dm_io_compute(&put->job, 0, false);
}

/* ---- Place ---- */

static void finish_write(struct dm_job *job)
{
    struct dm_segment *segment = DM_OWNER(job, struct dm_segment, io.job);
    struct dm_request *request = segment->request;

    if (segment->io.error < 0)
        request->put->error = segment->io.error;
    dm_segment_free(segment);
    if (dm_list_empty(&request->segments))
        commit(request->put);
}

static void copy_to_ram_store(struct dm_job *job)
{
    const struct dm_io *io = DM_OWNER(job, struct dm_io, job);

    (void)dm_sys(madvise, io->offset, io->size, DM_MADV_POPULATE_WRITE);
    memcpy((void *)io->offset, (const void *)io->buffer, io->size);
}

/* Pieces that lie alike in RAM and in the store are written together, with the padding between. */
static void add_write(struct dm_request *request, struct dm_file *file, uint64_t offset,
                      uintptr_t piece, size_t length)
{
    struct dm_segment *last = DM_OWNER(request->segments.prev, struct dm_segment, link);

    if (dm_list_empty(&request->segments) || last->file != file || offset < last->io.offset ||
        offset > last->io.offset + last->io.size ||
        piece - last->io.buffer != offset - last->io.offset) {
        last = dm_segment_new(request, file, offset);
        last->io.buffer = piece;
    }
    last->io.size = dm_round_up(offset + length, dm_page()) - last->io.offset;
}

static void add_writes(struct dm_put *put, struct plan *plan)
{
    struct dm_slot *slot = plan->slot != NULL ? plan->slot : old_slot(plan);
    uintptr_t piece = plan->pieces;
    size_t place = slot->used;

    dm_slot_use(slot, plan->bytes);
    slot->plain &= plan->plain;
    plan->part->disk_bytes = slot->place.file != NULL ? plan->bytes : 0;
    PAGES_EACH(page, plan) {
        if (!is_written(plan, page))
            continue;
        if (is_overwritten(plan, page)) {
            dm_copy_unconfirm(*plan->part->copy, page->page);
            slot->overwritten += (uint32_t)dm_min(dm_page(), dm_less(DM_GIB, slot->overwritten));
            plan->part->disk_bytes += slot->place.file != NULL ? dm_page() : 0;
        } else {
            page->entry.place = place / DM_PIECE_UNIT & 0xfffff;
            place += dm_entry_length(&page->entry);
        }
        add_write(put->request, slot->place.file, slot->place.offset + dm_entry_place(&page->entry),
                  plan->pieces != 0 ? piece : page->ram, dm_entry_length(&page->entry));
        piece += dm_entry_length(&page->entry);
    }
}

/* A slot has slack for later changes, which takes no room until it is written to. */
static size_t slot_size(const struct plan *plan)
{
    size_t slack = plan->plain ? plan->bytes / 4 + dm_page() : plan->bytes / 8;

    return dm_min(plan->bytes + dm_round_down(slack, dm_page()), plan->part->size);
}

static long take_room(struct dm_put *put)
{
    size_t size = 0;
    size_t bytes = 0;
    size_t ram_growth = 0;
    struct dm_location run = {0};
    long result = 0;

    PLANS_EACH(plan, put) {
        size += plan->method == REWRITE ? slot_size(plan) : 0;
        bytes += plan->method == REWRITE ? plan->bytes : 0;
        if (plan->method != REWRITE && plan->bytes != 0 && old_slot(plan)->place.file == NULL)
            ram_growth += plan->bytes;
    }

    /* With no room in the RAM store for all of them, the disk takes the new slots. */
    bool in_ram = dm_store_settings.no_disk || dm_ram_store_suits(bytes + ram_growth);

    if (in_ram && bytes + ram_growth != 0)
        result = dm_ram_store_take(bytes + ram_growth, size, &run);
    if (size != 0 && !dm_store_settings.no_disk && (!in_ram || result < 0) &&
        !(result == -EAGAIN && dm_ram_store_will_shrink()))
        result = dm_disk_take(size, &run);
    else if (size == 0 && !dm_store_settings.no_disk)
        result = 0;
    PLANS_EACH(plan, put) {
        if (result < 0 || plan->method != REWRITE)
            continue;
        plan->slot = dm_slot_carve(&run, slot_size(plan), plan->part->account);
        plan->slot->pins = 1;
        plan->slot->key = put->key;
        plan->slot->plain = true;
    }
    return result;
}

/* A fork may have frozen the slot, or the pieces have turned out too large for it. */
static bool still_holds(const struct dm_put *put, const struct plan *plan)
{
    const struct dm_slot *slot = old_slot(plan);

    if (plan->method == NOTHING || plan->method == REWRITE)
        return true;
    /* Parts of one copy, in one request, must not count on the same slack. */
    PLANS_EACH(other, put) {
        if (other == plan)
            break;
        if (other->method != REWRITE && other->bytes != 0 && plan->bytes != 0 &&
            old_slot(other) == slot)
            return false;
    }
    return dm_slot_can_append(slot, put->key, plan->bytes) &&
           (plan->method == APPEND || dm_slot_can_overwrite(slot, put->key));
}

static void place(struct dm_job *job)
{
    struct dm_put *put = DM_OWNER(job, struct dm_put, job);
    bool holds = true;

    PLANS_EACH(plan, put) {
        plan->must_rewrite |= !still_holds(put, plan);
        holds &= !plan->must_rewrite || plan->method == REWRITE;
    }
    if (put->error == 0 && !holds) {
        dm_list_unlink(&put->link);
        plan_all(job);
        return;
    }

    long result = put->error;

    if (result == 0)
        result = dm_segment_bytes(DM_SEGMENT_WRITING) < WRITING_BYTES ? take_room(put) : -EAGAIN;
    if (result == -EAGAIN) {
        if (dm_list_empty(&put->link))
            dm_list_put_last(&waiting, &put->link);
        return;
    }
    dm_list_unlink(&put->link);
    if (result < 0) {
        fail(put, result);
        return;
    }
    PLANS_EACH(plan, put) {
        if (plan->method != NOTHING)
            add_writes(put, plan);
    }
    DM_SEGMENTS_EACH(segment, put->request) {
        dm_segment_enter(segment, DM_SEGMENT_WRITING);
        segment->io.write = true;
        segment->io.job = (struct dm_job){.run = copy_to_ram_store, .finish = finish_write};
        if (segment->file != NULL)
            dm_io_submit(&segment->io);
        else
            dm_io_compute(&segment->io.job, 8 * segment->io.size, false);
    }
    dm_io_flush();
}

void dm_puts_resume(void)
{
    DM_LIST_EACH(put, &waiting, struct dm_put, link)
        place(&put->job);
}

/* ---- Encode ---- */

static long read_old_slot(const struct plan *plan)
{
    const struct dm_file *file = old_slot(plan)->place.file;
    struct dm_io io = {.fd = file->fd,
                       .direct = file->direct,
                       .buffer = plan->old.address,
                       .size = plan->old_size,
                       .offset = old_slot(plan)->place.offset};

    dm_io_now(&io);
    return io.error;
}

/* The old piece is checked, and the old entry stays as it is until the new piece is sure. */
static const void *fetch(const struct plan *plan, struct dm_page_io *page, void *scratch)
{
    const struct dm_slot *slot = old_slot(plan);
    uintptr_t base = slot->place.file != NULL ? plan->old.address : slot->place.offset;
    struct dm_entry entry;

    return dm_copy_get(*plan->part->copy, page->page, &entry) &&
                   dm_piece_decode(&entry, slot->key, scratch,
                                   (const void *)(base + dm_entry_place(&entry)))
               ? scratch
               : NULL;
}

/* The step is odd, so that it does not keep to one column of an array of pages. */
static bool is_worth_packing(const struct dm_put *put)
{
    size_t step = put->buffered / SAMPLES | 1;
    size_t seen = 0;

    PLANS_EACH(plan, put) {
        PAGES_EACH(page, plan) {
            if (plan->method == OVERWRITE || !is_written(plan, page))
                continue;
            if (page->state == DM_PAGE_KEPT ||
                (seen++ % step == 0 && dm_page_packs((const void *)page->ram)))
                return true;
        }
    }
    return false;
}

/* Returns where its pieces end. */
static uintptr_t encode_plan(struct dm_put *put, struct plan *plan, bool pack, uintptr_t to)
{
    char scratch[dm_page()];
    size_t bytes = 0;

    plan->pieces = to;
    if (plan->old.frame != NULL)
        put->error = read_old_slot(plan);
    PAGES_EACH(page, plan) {
        if (!is_written(plan, page) || put->error < 0)
            continue;

        const void *from =
            page->state == DM_PAGE_KEPT ? fetch(plan, page, scratch) : (const void *)page->ram;

        if (from == NULL) {
            put->error = -EBADMSG;
            break;
        }
        dm_piece_encode(&page->entry, put->key, pack, (void *)to, from);
        plan->plain &= dm_entry_length(&page->entry) == dm_page();
        bytes += is_overwritten(plan, page) ? 0 : dm_entry_length(&page->entry);
        to += dm_entry_length(&page->entry);
    }
    plan->bytes = dm_round_up(bytes, dm_page());
    /* The buffer may still have other pages' bytes, which must not reach the disk. */
    memset((void *)to, 0, dm_round_up(to, dm_page()) - to);
    return dm_round_up(to, dm_page());
}

static void encode(struct dm_job *job)
{
    struct dm_put *put = DM_OWNER(job, struct dm_put, job);
    uintptr_t to = put->buffer.address;
    bool worth = dm_store_settings.compression != DM_COMPRESSION_NONE && is_worth_packing(put);

    PLANS_EACH(plan, put) {
        bool pack = worth && plan->method != OVERWRITE;

        if (!pack && !plan->gathered)
            plan->pieces = 0;
        if (plan->pieces != 0 && put->error == 0)
            to = encode_plan(put, plan, pack, to);
    }
}

/* ---- Plan ---- */

static enum method choose_method(const struct dm_put *put, const struct plan *plan)
{
    const struct dm_copy *copy = *plan->part->copy;
    size_t counts[DM_PAGE_NEW + 1] = {0};
    size_t unchanged = 0;

    PAGES_EACH(page, plan) {
        counts[page->state]++;
        if (page->state == DM_PAGE_KEPT || page->state == DM_PAGE_SAME)
            unchanged += dm_entry_length(&page->entry);
    }
    if (counts[DM_PAGE_ZEROS] == plan->count)
        return NOTHING;
    if (copy == NULL || plan->must_rewrite)
        return REWRITE;

    const struct dm_slot *slot = copy->slot;
    size_t changed = counts[DM_PAGE_CHANGED] + counts[DM_PAGE_NEW];
    size_t guess = changed * (copy->bytes / copy->count);
    size_t live = slot->live - copy->bytes + unchanged + guess;
    /* Pages that did not pack get another chance, once as many have been overwritten. */
    bool stale = dm_store_settings.compression != DM_COMPRESSION_NONE &&
                 slot->overwritten + guess > slot->used / 2 + 8 * dm_page();

    if (changed == 0)
        return dm_bitmap_any(plan->part->pages) || !dm_copy_is_wasteful(copy) ? NOTHING : REWRITE;

    bool overwrite = !stale && dm_slot_can_overwrite(slot, put->key);
    size_t more = overwrite ? counts[DM_PAGE_NEW] * dm_page() : dm_round_up(guess, dm_page());

    if (!dm_slot_can_append(slot, put->key, more) || dm_slot_wastes(slot, slot->used + more, live))
        return REWRITE;
    return overwrite ? OVERWRITE : APPEND;
}

/* Returns how many of its pages need the buffer, or a negative errno. */
static long prepare(struct plan *plan)
{
    size_t written = 0;
    size_t runs = 0;
    bool fetches = false;

    plan->plain = true;
    plan->bytes = 0;
    PAGES_EACH(page, plan) {
        if (!is_written(plan, page))
            continue;
        written++;
        runs +=
            page == plan->pages || !is_written(plan, page - 1) || page[-1].page + 1 != page->page;
        fetches |= page->state == DM_PAGE_KEPT;
        plan->bytes += is_overwritten(plan, page) ? 0 : dm_page();
        page->entry.length = dm_page() / DM_PIECE_UNIT & 0xfff;
    }
    if (fetches && old_slot(plan)->place.file != NULL) {
        plan->old_size = old_slot(plan)->used;
        plan->old = dm_ram_take_staging(DM_FRAME_BUFFER, plan->old_size);
        if (plan->old.frame == NULL)
            return -ENOMEM;
    }
    plan->gathered =
        fetches || dm_store_settings.encryption || (runs > RUNS_MAX && plan->method != OVERWRITE);
    plan->pieces =
        written != 0 && (plan->gathered || dm_store_settings.compression != DM_COMPRESSION_NONE);
    return plan->pieces != 0 ? (long)written : 0;
}

static void plan_all(struct dm_job *job)
{
    struct dm_put *put = DM_OWNER(job, struct dm_put, job);
    long result = dm_store_settings.encryption ? dm_cipher_key(&put->key) : 0;
    bool writes = false;
    bool reads = false;

    release_buffers(put);
    put->buffered = 0;
    if (put->request->refusal != 0)
        result = -put->request->refusal;
    PLANS_EACH(plan, put) {
        plan->method = choose_method(put, plan);
        /* Encoding changes the entries of unchanged pages too, so there is no way back from that.
         */
        plan->must_rewrite = plan->method == REWRITE;
        writes |= plan->method != NOTHING;
        if (result >= 0)
            result = prepare(plan);
        put->buffered += result > 0 ? (size_t)result : 0;
        reads |= plan->old.frame != NULL;
    }
    if (result >= 0 && put->buffered != 0) {
        put->buffer = dm_ram_take_staging(DM_FRAME_BUFFER, put->buffered * dm_page());
        result = put->buffer.frame != NULL ? 0 : -ENOMEM;
    }
    if (!writes) {
        commit(put);
    } else if (result < 0) {
        fail(put, result);
    } else if (put->buffered == 0) {
        place(job);
    } else {
        *job = (struct dm_job){.run = encode, .finish = place};
        dm_io_compute(job, reads ? SIZE_MAX : 3 * dm_store_effort(put->buffered), false);
    }
}

/* A piece whose write was not confirmed is of a page that is in RAM, and is not worth keeping. */
static void list_pages(struct plan *plan)
{
    struct dm_part *part = plan->part;
    struct dm_bitmap all = dm_bitmap_or(part->pages, part->keep);
    /* A forked child may not have been handed its parent's file. */
    const struct dm_file *file = old_slot(plan) != NULL ? old_slot(plan)->place.file : NULL;
    bool is_lost = file != NULL && file->fd < 0;

    DM_BITMAP_EACH(index, &all) {
        struct dm_page_io *page = &plan->pages[plan->count];
        bool stored = dm_copy_get(*part->copy, index, &page->entry);

        if (dm_bitmap_has(&part->pages, index))
            page->state = stored && !is_lost ? DM_PAGE_CHANGED : DM_PAGE_NEW;
        else if (!dm_entry_is_confirmed(&page->entry))
            continue;
        page->part = part;
        page->page = (uint16_t)index;
        page->ram = part->ram + index * dm_page();
        plan->count++;
    }
}

bool dm_store_put(struct dm_request *request)
{
    size_t count = 0;
    size_t in_ram = 0;

    DM_PARTS_EACH(part, request) {
        part->keep = dm_bitmap_and(part->keep, dm_copy_pages(*part->copy));
        count += dm_bitmap_count(dm_bitmap_or(part->pages, part->keep));
        in_ram += dm_bitmap_count(part->pages);
    }
    if (!dm_request_begin(request, count))
        return false;

    struct dm_put *put = request->put = DM_NEW(struct dm_put);

    put->request = request;
    dm_list_init(&put->link);
    dm_list_init(&put->plans);
    count = 0;
    DM_PARTS_EACH(part, request) {
        struct plan *plan = DM_NEW(struct plan);

        *plan = (struct plan){.part = part, .pages = request->pages + count};
        dm_list_init(&plan->link);
        dm_list_put_last(&put->plans, &plan->link);
        list_pages(plan);
        count += plan->count;
    }
    put->job = (struct dm_job){.run = scan, .finish = plan_all};
    dm_io_compute(&put->job, 2 * in_ram * dm_page(), false);
    return true;
}
