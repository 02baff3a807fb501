#include "pager/fork/fork.h"

#include "os/io.h"
#include "os/memory.h"
#include "os/pagemap.h"
#include "os/sys.h"
#include "pager/core/core.h"
#include "pager/fault/fault.h"
#include "pager/filemap/filemap.h"
#include "pager/io/io.h"
#include "pager/reclaim/reclaim.h"
#include "pager/uffd/uffd.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

#include <limits.h>
#include <poll.h>

#define ENTRIES_MAX (1 << 18)
/* Without address space for those. */
#define SPARE_ENTRIES (1 << 13)
#define BUFFER_SIZE (3 * dm_page())

/* Most forks are over by then, and their faults can be served properly. */
#define DELAY (10 * DM_MILLISECOND)

/*
 * Reading an event lets its thread go on, and perhaps fork, before the event has been written down.
 * So the journal is shared with the child, and `begun`, which is not, tells it how far to read.
 */
struct journal {
    _Atomic size_t written;
    struct dm_message entries[];
};

static struct {
    struct journal *journal;
    struct journal *spare; /* private */
    _Atomic size_t begun;
    size_t served;
    uint64_t serve_from;
    void *buffer;
} frozen;

static size_t journal_size(size_t entries)
{
    return dm_round_up(sizeof(struct journal) + entries * sizeof(struct dm_message), dm_page());
}

bool dm_frozen_init(void)
{
    frozen.journal = frozen.spare = dm_memory_map(journal_size(SPARE_ENTRIES), 0);
    frozen.buffer = dm_memory_map(BUFFER_SIZE, 0);
    return frozen.spare != NULL && frozen.buffer != NULL;
}

void dm_frozen_stop(void)
{
    dm_memory_unmap(frozen.spare, journal_size(SPARE_ENTRIES));
    dm_memory_unmap(frozen.buffer, BUFFER_SIZE);
    frozen.spare = frozen.buffer = NULL;
}

void dm_frozen_begin(void)
{
    struct journal *shared = dm_memory_share(journal_size(ENTRIES_MAX));

    dm_frames_before_fork();
    frozen.journal = shared != NULL ? shared : frozen.spare;
    frozen.serve_from = dm_now() + DELAY;
    atomic_store(&dm_pager.frozen, 1);
    /* One of them may hold a lock that the fork needs. */
    dm_faults_wake_all();
}

static bool is_fault(const struct dm_message *message)
{
    return message->kind == DM_MESSAGE_MISSING || message->kind == DM_MESSAGE_PROTECTED;
}

static bool is_event(const struct dm_message *message)
{
    return message->kind != DM_MESSAGE_NONE && !is_fault(message);
}

/* A child may have the page, yet a count of served faults from just before it came. */
static bool left_page_in_place(size_t index)
{
    const struct dm_message *fault = &frozen.journal->entries[index];
    struct dm_survey survey;

    return (fault->kind == DM_MESSAGE_MISSING && index < frozen.served) ||
           (dm_survey_take_quickly(&survey, fault->range) == 0 && survey.sure);
}

/* A map's page that was served may have been changed, and the next task may be a sync. */
static void note_served_page(size_t index)
{
    const struct dm_message *fault = &frozen.journal->entries[index];
    struct dm_extent *extent = is_fault(fault) ? dm_extent_at(fault->range.start) : NULL;

    if (extent == NULL || extent->place == DM_PRESENT || !dm_extent_writes_back(extent) ||
        !left_page_in_place(index))
        return;
    dm_space_cut(fault->range);
    extent = dm_extent_at(fault->range.start);
    dm_install_note_found(extent);
    /* A child replays no faults, and would evict the page as one that nobody wants. */
    dm_note_access(extent);
    dm_writeback_ask(extent);
}

static void replay(bool faults_too)
{
    for (size_t i = 0; i < frozen.begun; i++)
        note_served_page(i);
    for (size_t i = 0; i < frozen.begun; i++) {
        const struct dm_message *message = &frozen.journal->entries[i];
        if (is_event(message) || (faults_too && is_fault(message)))
            dm_inbox_keep(message);
    }
    if (frozen.journal != frozen.spare)
        dm_memory_unmap(frozen.journal, journal_size(ENTRIES_MAX));
    else if (frozen.begun != 0)
        (void)dm_memory_drop((uintptr_t)frozen.spare, journal_size(SPARE_ENTRIES));
    frozen.journal = frozen.spare;
    frozen.begun = frozen.served = 0;
    (void)dm_inbox_record();
}

void dm_frozen_inherit(void)
{
    for (uint64_t until = dm_now() + DM_SECOND;
         atomic_load(&frozen.journal->written) < frozen.begun && dm_now() < until;)
        dm_sleep(10 * DM_MICROSECOND);
    replay(false);
}

static void read_messages(void)
{
    struct pollfd uffd = {dm_uffd_fd(), POLLIN, 0};
    struct timespec no_time = {0, 0};

    /* Only a message that was there before `begun` rose may be read: it came before the fork. */
    while (frozen.begun < (frozen.journal == frozen.spare ? SPARE_ENTRIES : ENTRIES_MAX) &&
           dm_sys(ppoll, &uffd, 1, &no_time) > 0) {
        size_t index = atomic_fetch_add(&frozen.begun, 1);
        (void)dm_uffd_read(&frozen.journal->entries[index]);
        atomic_store(&frozen.journal->written, index + 1);
    }
}

static bool has(struct dm_range range, uintptr_t address)
{
    return range.start <= address && address < range.end;
}

/* Where the records have the page that is at `page` now, or 0. */
static uintptr_t trace_back(uintptr_t page, bool *removed)
{
    for (size_t i = frozen.begun; i-- > 0;) {
        const struct dm_message *event = &frozen.journal->entries[i];
        size_t size = event->range.end - event->range.start;
        if (event->kind == DM_MESSAGE_REMAP && page - event->to < size)
            page = event->range.start + (page - event->to);
        else if (event->kind == DM_MESSAGE_REMOVE && has(event->range, page))
            *removed = true;
        else if (is_event(event) && has(event->range, page))
            return 0;
    }
    return page;
}

static long read_into_buffer(const struct dm_file *file, uint64_t offset, size_t size)
{
    struct dm_io io = {.fd = file->fd,
                       .direct = file->direct,
                       .buffer = (uintptr_t)frozen.buffer,
                       .size = size,
                       .offset = offset};

    dm_io_now(&io);
    return io.error < 0 ? io.error : (long)io.done;
}

static uintptr_t fetch_from_source(const struct dm_extent *extent, uintptr_t page)
{
    uint64_t offset = extent->source_offset + (page - extent->node.start);
    uintptr_t buffer = (uintptr_t)frozen.buffer;
    long got = read_into_buffer(dm_source_file(extent->source), offset, dm_page());

    if (got < 0 || dm_source_accept(extent->source, offset, buffer, (size_t)got) < 0)
        return 0;
    dm_source_remember(extent->source, offset, buffer, dm_page());
    return buffer;
}

uintptr_t dm_frozen_fetch(const struct dm_extent *extent, uintptr_t page)
{
    const struct dm_image *image = extent->image;

    if (!dm_bitmap_has(&extent->missing, dm_extent_page(extent, page)) || image->from_source)
        return fetch_from_source(extent, page);

    size_t index = extent->image_page + dm_extent_page(extent, page);

    if (image->isolated != NULL && dm_bitmap_has(&image->isolated->pages, index))
        return dm_frame_pages_at(image->isolated, index);
    return dm_store_get_now(image->copy, index, (uintptr_t)frozen.buffer) ? (uintptr_t)frozen.buffer
                                                                          : 0;
}

/* Its thread has had its signal, so the fault is not replayed. */
static long fail(struct dm_message *fault)
{
    long result = dm_fault_fail(fault);

    if (result == 0)
        fault->kind = DM_MESSAGE_NONE;
    return result;
}

/* The flags that it sets are each true on their own, whenever the child's copy is taken. */
static long serve(struct dm_message *fault)
{
    bool removed = false;
    bool met = false;
    uintptr_t page = trace_back(fault->range.start, &removed);
    struct dm_extent *extent = page != 0 ? dm_extent_at(page) : NULL;
    bool protect = extent != NULL && dm_map_is_read_only(extent) && dm_has(DMEM_CAP_WRITE_PROTECT);
    uintptr_t from = 0;

    if (extent != NULL && extent->place == DM_PRESENT)
        dm_extent_mark_dirty(extent);
    else if (extent != NULL)
        extent->maybe_mapped = true;
    if (extent != NULL && fault->write && dm_extent_ops(extent) != NULL &&
        dm_extent_ops(extent)->forbid_writes(extent))
        return 0;
    if (fault->kind == DM_MESSAGE_PROTECTED)
        return dm_uffd_protect(fault->range, false);
    if (extent != NULL &&
        (extent->source != NULL ||
         (dm_bitmap_has(&extent->missing, dm_extent_page(extent, page)) && !removed))) {
        from = removed ? fetch_from_source(extent, page) : dm_frozen_fetch(extent, page);
        if (from == 0)
            return fail(fault);
    }
    return dm_uffd_fill(fault->range, from, protect, &met);
}

bool dm_frozen_serve(void)
{
    read_messages();
    for (; frozen.served < frozen.begun; frozen.served++) {
        struct dm_message *message = &frozen.journal->entries[frozen.served];
        if (!is_fault(message))
            continue;
        if (serve(message) < 0)
            return false;
        dm_uffd_wake(message->range);
    }
    return true;
}

bool dm_frozen_turn(void)
{
    if (atomic_exchange(&dm_pager.thaw, false)) {
        dm_space.now = dm_now();
        replay(true);
        dm_store_after_fork(false);
        atomic_store(&dm_pager.frozen, 0);
        dm_futex_wake(&dm_pager.frozen, INT_MAX);
        dm_ring_bell(dm_pager.bell); /* the fault thread has not been watching the ring */
        return true;
    }
    read_messages();
    /* No waiting would end a fork that has itself to wait. */
    for (size_t i = frozen.served; i < frozen.begun; i++) {
        if (is_fault(&frozen.journal->entries[i]) &&
            frozen.journal->entries[i].thread == dm_pager.forking_thread)
            frozen.serve_from = 0;
    }
    if (dm_now() < frozen.serve_from) {
        dm_wake_by(frozen.serve_from);
    } else if (!dm_frozen_serve()) {
        dm_wake_after_mmap_change();
    }
    return false;
}
