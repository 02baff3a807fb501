#include "store/frames.h"

#include "os/memory.h"
#include "os/pagemap.h"
#include "os/records.h"
#include "os/sys.h"

#include <string.h>

/* Each arena is a quarter of all before it, so that few addresses are unused. */
#define ARENA_MIN (16 * DM_MIB)

/* Frames that only staging may take, so that no load depends on mmap: the buffer, and two more. */
#define RESERVE 3

struct dm_frame {
    struct dm_list link;
    uintptr_t base;
    size_t used;
    size_t users;
    uint64_t epoch;
    enum dm_frame_kind kind;
};

struct arena {
    struct arena *older;
    uintptr_t base;
    size_t size, used;
};

/* Small pages lie apart from huge ones, or the kernel would gather them and fill the gaps. */
struct supply {
    struct arena *arena;
    struct dm_list empty;
    size_t empty_count;
    size_t size;
};

static struct {
    bool huge_pages;
    struct supply small, huge;
    struct dm_list spares;
    size_t spare_count, expected;
    struct dm_frame *filling[DM_FRAME_REMAPPED + 1];
    size_t remapped;
    uint64_t epoch;
    void *canary; /* a page that is never touched */
    bool batching;
    struct dm_range unfreed; /* parts that were given back in this batch */
} frames;

void dm_frames_init(void)
{
    memset(&frames, 0, sizeof frames);
    dm_list_init(&frames.small.empty);
    dm_list_init(&frames.huge.empty);
    dm_list_init(&frames.spares);
}

void dm_frames_stop(void)
{
    struct arena *both[] = {frames.small.arena, frames.huge.arena};

    for (size_t i = 0; i < DM_COUNT(both); i++) {
        for (struct arena *arena = both[i]; arena != NULL; arena = arena->older)
            dm_memory_unmap((void *)arena->base, arena->size);
    }
    dm_memory_unmap(frames.canary, dm_page());
    dm_frames_init();
}

static struct supply *supply_of(enum dm_frame_kind kind)
{
    return kind == DM_FRAME_HUGE || kind == DM_FRAME_BUFFER ? &frames.huge : &frames.small;
}

static bool grow(struct supply *supply)
{
    size_t size = dm_max(ARENA_MIN, dm_round_up(supply->size / 4, DM_WINDOW));
    char *base = dm_memory_map(size, DM_WINDOW);

    if (base == NULL)
        return false;
    /* Touched before it is ever split, its parts share an anon_vma, and so can merge again. */
    *(volatile char *)base = 0;
    (void)dm_memory_drop((uintptr_t)base, DM_WINDOW);
    if (supply == &frames.huge && frames.huge_pages)
        (void)dm_sys(madvise, base, size, MADV_HUGEPAGE);

    /* The first window is left out: older kernels keep its page table. */
    struct arena *arena = DM_NEW(struct arena);
    *arena = (struct arena){supply->arena, (uintptr_t)base, size, DM_WINDOW};
    supply->arena = arena;
    supply->size += size;
    return true;
}

static struct dm_frame *start_using(struct dm_list *link, enum dm_frame_kind kind)
{
    struct dm_frame *frame = DM_OWNER(link, struct dm_frame, link);

    dm_list_unlink(link);
    frame->kind = kind;
    frame->used = 0;
    frame->epoch = frames.epoch;
    return frame;
}

static bool provide(struct supply *supply, size_t count)
{
    for (; supply->empty_count < count; supply->empty_count++) {
        if ((supply->arena == NULL || supply->arena->used == supply->arena->size) && !grow(supply))
            return false;

        struct dm_frame *frame = DM_NEW(struct dm_frame);
        frame->base = supply->arena->base + supply->arena->used;
        supply->arena->used += DM_WINDOW;
        dm_list_init(&frame->link);
        dm_list_put_after(&supply->empty, &frame->link);
    }
    return true;
}

bool dm_frames_start(bool huge_pages)
{
    frames.huge_pages = huge_pages;
    frames.canary = dm_memory_map(dm_page(), 0);
    return frames.canary != NULL && provide(&frames.huge, RESERVE);
}

static struct dm_frame *take_leaving(enum dm_frame_kind kind, size_t left)
{
    struct supply *supply = supply_of(kind);

    if (!provide(supply, left + 1))
        return NULL;
    supply->empty_count--;
    return start_using(supply->empty.prev, kind);
}

static struct dm_frame *take_empty_frame(enum dm_frame_kind kind)
{
    return take_leaving(kind, supply_of(kind) == &frames.huge ? RESERVE : 0);
}

static struct dm_frame *take_staging_frame(enum dm_frame_kind kind)
{
    if (frames.spare_count == 0)
        return take_leaving(kind, 0);
    frames.spare_count--;
    return start_using(frames.spares.prev, kind);
}

static struct dm_ram take_part(enum dm_frame_kind kind, size_t size,
                               struct dm_frame *(*take_frame)(enum dm_frame_kind))
{
    struct dm_frame *frame = frames.filling[kind];

    if (frame == NULL || frame->used + size > DM_WINDOW)
        frame = frames.filling[kind] = take_frame(kind);
    if (frame == NULL)
        return (struct dm_ram){0};
    frame->used += size;
    return dm_ram_part((struct dm_ram){frame, frame->base}, frame->used - size);
}

struct dm_ram dm_ram_take_empty(enum dm_frame_kind kind, size_t size)
{
    return take_part(kind, size, take_empty_frame);
}

struct dm_ram dm_ram_take_staging(enum dm_frame_kind kind, size_t size)
{
    return take_part(kind, size, take_staging_frame);
}

size_t dm_frames_spare(void)
{
    return frames.spare_count;
}

void dm_frames_expect(size_t count)
{
    frames.expected = count;
}

struct dm_ram dm_ram_part(struct dm_ram ram, size_t offset)
{
    ram.frame->users++;
    frames.remapped += ram.frame->kind == DM_FRAME_REMAPPED;
    return (struct dm_ram){ram.frame, ram.address + offset};
}

static void free_unfreed(void)
{
    if (frames.unfreed.start < frames.unfreed.end)
        (void)dm_memory_drop(frames.unfreed.start, frames.unfreed.end - frames.unfreed.start);
    frames.unfreed = (struct dm_range){0, 0};
}

static void free_part(uintptr_t address, size_t size)
{
    if (address != frames.unfreed.end || address % DM_WINDOW == 0) {
        free_unfreed();
        frames.unfreed.start = address;
    }
    frames.unfreed.end = address + size;
    if (!frames.batching)
        free_unfreed();
}

void dm_frames_batch(bool batching)
{
    frames.batching = batching;
    free_unfreed();
}

static void retire(struct dm_frame *frame, bool intact)
{
    struct supply *supply = supply_of(frame->kind);
    bool reusable = supply == &frames.huge && intact && frame->epoch == frames.epoch;

    if (frames.filling[frame->kind] == frame)
        frames.filling[frame->kind] = NULL;
    /* Among the spares, a prefetch would take it, and the next small fault wait for a new one. */
    if (reusable && frame->kind == DM_FRAME_BUFFER && frames.filling[DM_FRAME_BUFFER] == NULL) {
        frames.filling[DM_FRAME_BUFFER] = frame;
        frame->used = 0;
        return;
    }
    if (reusable && frames.spare_count + frames.expected < DM_SPARES_MAX) {
        dm_list_put_last(&frames.spares, &frame->link);
        frames.spare_count++;
        return;
    }
    if (frames.unfreed.start - frame->base < DM_WINDOW)
        frames.unfreed = (struct dm_range){0, 0};
    /* A frame that cannot be emptied is not used again. */
    long result = frame->kind == DM_FRAME_REMAPPED ? dm_memory_renew(frame->base, DM_WINDOW)
                                                   : dm_memory_drop(frame->base, DM_WINDOW);
    supply->empty_count += result == 0;
    if (result == 0)
        dm_list_put_last(&supply->empty, &frame->link);
    else
        DM_DELETE(frame);
}

void dm_ram_release(struct dm_ram *ram, size_t size, bool intact)
{
    struct dm_frame *frame = ram->frame;

    if (frame == NULL)
        return;
    frames.remapped -= frame->kind == DM_FRAME_REMAPPED;
    if (--frame->users == 0)
        retire(frame, intact);
    else if (frame->kind == DM_FRAME_SMALL || (frame->kind == DM_FRAME_HUGE && size != 0))
        free_part(ram->address, size);
    else if (frame->kind == DM_FRAME_REMAPPED && size != 0)
        (void)dm_memory_renew(ram->address, size);
    *ram = (struct dm_ram){0};
}

enum dm_frame_kind dm_ram_kind(struct dm_ram ram)
{
    return ram.frame->kind;
}

size_t dm_frames_remapped(void)
{
    return frames.remapped;
}

static void empty_again(struct supply *supply)
{
    DM_LIST_EACH(frame, &supply->empty, struct dm_frame, link)
        (void)dm_memory_drop(frame->base, DM_WINDOW);
    for (const struct arena *arena = supply->arena; arena != NULL; arena = arena->older) {
        (void)dm_memory_drop(arena->base, DM_WINDOW);
        (void)dm_memory_drop(arena->base + arena->used, arena->size - arena->used);
    }
}

void dm_frames_undo_mlockall(void)
{
    uintptr_t canary = (uintptr_t)frames.canary;

    if (dm_pages_mapped_end((struct dm_range){canary, canary + dm_page()}) <= 0)
        return;
    (void)dm_memory_drop(canary, dm_page());
    empty_again(&frames.small);
    empty_again(&frames.huge);
    dm_records_trim(true);
}

void dm_frames_trim(size_t keep)
{
    while (frames.spare_count > keep) {
        frames.spare_count--;
        retire(start_using(frames.spares.next, DM_FRAME_HUGE), false);
    }
}

void dm_frames_before_fork(void)
{
    struct dm_frame *buffer = frames.filling[DM_FRAME_BUFFER];

    dm_frames_trim(0);
    if (buffer != NULL && buffer->users == 0)
        retire(buffer, false);
    frames.filling[DM_FRAME_BUFFER] = NULL;
    frames.epoch++;
}
