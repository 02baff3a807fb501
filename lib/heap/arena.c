#include "heap/arena.h"

#include "os/sys.h"

#include <string.h>

/* How many chunks of a bin are tried before the next bin, whose runs are twice as long. */
#define TRIES 4

/*
 * A chunk costs as much as some ten thousand allocations. So an arena that asks for memory again
 * soon after giving it back may keep that much more, until it has given none back for a while.
 */
#define ALLOWANCE_MIN (128 * DM_KIB)
#define ALLOWANCE_MAX (8 * DM_MIB)
#define SOON DM_SECOND

/*
 * This part of a large arena may be idle, so that purges are few and their runs long. An arena that
 * soon needs again what it has purged may have more, for a time. One free in many reads the clock.
 */
#define IDLE_PART 32
#define IDLE_TIME (5 * DM_SECOND)
#define IDLE_STRIDE 64

/* In the inbox, an object counts once more for each unit of its size. */
#define INBOX_UNIT 256U
#define INBOX_HEIGHT_MAX 2048U

/* ---- Runs of slices ---- */

static uint32_t run_mask(unsigned first, unsigned count)
{
    return (uint32_t)(((UINT64_C(1) << count) - 1) << first);
}

static unsigned slices_for(const struct dm_chunk *chunk, size_t bytes)
{
    return (unsigned)((bytes - 1) >> chunk->slice_shift) + 1;
}

static unsigned bin_for(size_t bytes)
{
    return (unsigned)dm_less(dm_log2(bytes | 1) + 1, DM_CHUNK_MIN_SHIFT - DM_SLICES_SHIFT);
}

static void rebin(struct dm_arena *arena, struct dm_chunk *chunk)
{
    size_t longest = 0;

    for (uint32_t runs = chunk->free_slices; runs != 0; runs &= runs >> 1)
        longest++;
    dm_list_put_after(&arena->bins[bin_for(longest << chunk->slice_shift)], &chunk->in_bin);
}

/*
 * The first slice of a free run that holds an object, or DM_SLICES. A span is as well aligned as
 * its objects' size, so that aligned allocation is only a matter of rounding the size.
 */
static unsigned find_run(const struct dm_chunk *chunk, size_t size)
{
    static const uint32_t every[] = {0xffffffff, 0x55555555, 0x11111111, 0x01010101, 0x00010001, 1};

    if (size > chunk->size)
        return DM_SLICES;
    unsigned count = slices_for(chunk, size);
    unsigned step = slices_for(chunk, size & -size);

    for (uint32_t starts = chunk->free_slices & every[dm_log2(step)]; starts != 0;
         starts &= starts - 1) {
        unsigned first = (unsigned)__builtin_ctz(starts);
        if (first + count <= DM_SLICES && (~chunk->free_slices & run_mask(first, count)) == 0)
            return first;
    }
    return DM_SLICES;
}

/* The shortest span from `first` that wastes at most a sixteenth, or else the longest there is. */
static size_t choose_capacity(const struct dm_chunk *chunk, unsigned first, size_t size)
{
    unsigned count = slices_for(chunk, size);
    uint32_t bytes = count << chunk->slice_shift;

    while (bytes % (uint32_t)size > bytes / 16 && first + count < DM_SLICES &&
           (chunk->free_slices & run_mask(first + count, 1)) != 0)
        bytes = ++count << chunk->slice_shift;
    return bytes / (uint32_t)size;
}

static size_t bytes_in(const struct dm_chunk *chunk, uint32_t slices)
{
    return (size_t)__builtin_popcount(slices) << chunk->slice_shift;
}

/* Slices that come into use are idle until their first object. */
static void note_dirty(struct dm_arena *arena, struct dm_chunk *chunk, uint32_t slices)
{
    size_t bytes = bytes_in(chunk, slices & ~chunk->dirty_slices);
    size_t again = dm_min(bytes, arena->purged);

    chunk->dirty_slices |= slices;
    arena->idle_bytes += bytes;
    arena->purged -= again;
    if (again != 0 && dm_now() - arena->purged_at < SOON)
        arena->idle_allowance += 2 * again;
}

/* ---- Spans ---- */

static void offer(struct dm_arena *arena, struct dm_span *span)
{
    span->link = &arena->with_room[span->size_class];
    span->next = *span->link;
    if (span->next != NULL)
        span->next->link = &span->next;
    *span->link = span;
}

static void withdraw(struct dm_span *span)
{
    if (span->link == NULL)
        return;
    *span->link = span->next;
    if (span->next != NULL)
        span->next->link = span->link;
    span->link = NULL;
}

static bool add_span_in(struct dm_arena *arena, struct dm_chunk *chunk, unsigned size_class)
{
    size_t size = dm_class_size(size_class);
    unsigned first = find_run(chunk, size);

    if (first == DM_SLICES)
        return false;
    size_t capacity = choose_capacity(chunk, first, size);
    unsigned count = slices_for(chunk, capacity * size);
    chunk->spans[first] = (struct dm_span){.start = first << chunk->slice_shift,
                                           .first_free = DM_NO_OBJECT,
                                           .size = (uint32_t)size,
                                           .reciprocal = UINT32_MAX / (uint32_t)size + 1,
                                           .capacity = (uint16_t)capacity,
                                           .size_class = (uint8_t)size_class,
                                           .slice = (uint8_t)first};
    memset(&chunk->span_of[first], (int)first, count);
    note_dirty(arena, chunk, run_mask(first, count));
    chunk->free_slices &= ~run_mask(first, count);
    rebin(arena, chunk);
    offer(arena, &chunk->spans[first]);
    return true;
}

/* Turns the chunk's empty spans into free slices. */
static void sweep(struct dm_arena *arena, struct dm_chunk *chunk)
{
    for (uint32_t taken = ~chunk->free_slices; taken != 0;) {
        struct dm_span *span = &chunk->spans[__builtin_ctz(taken)];
        uint32_t run =
            run_mask(span->slice, slices_for(chunk, (size_t)span->capacity * span->size));
        taken &= ~run;
        if (span->used == 0) {
            withdraw(span);
            chunk->free_slices |= run;
            span->capacity = 0;
        }
    }
    chunk->littered = false;
    dm_list_unlink(&chunk->in_littered);
    rebin(arena, chunk);
}

static bool add_span_in_free_slices(struct dm_arena *arena, unsigned size_class)
{
    for (size_t bin = dm_max(bin_for(dm_class_size(size_class)), 1); bin < DM_BINS; bin++) {
        unsigned tries = 0;
        DM_LIST_EACH(chunk, &arena->bins[bin], struct dm_chunk, in_bin) {
            if (add_span_in(arena, chunk, size_class))
                return true;
            if (++tries == TRIES)
                break;
        }
    }
    return false;
}

static bool add_span_in_litter(struct dm_arena *arena, unsigned size_class)
{
    DM_LIST_EACH(chunk, &arena->littered, struct dm_chunk, in_littered) {
        if (chunk->size < dm_class_size(size_class))
            continue;
        sweep(arena, chunk);
        if (add_span_in(arena, chunk, size_class))
            return true;
    }
    return false;
}

/* ---- Getting chunks and giving them back ---- */

static dmem_result add_chunk(struct dm_arena *arena, struct dm_chunk_shape shape,
                             struct dm_chunk **chunk, struct dm_error *error)
{
    dmem_result result = dm_chunk_create(atomic_load(&arena->group), shape, chunk, error);

    if (result != DMEM_OK)
        return result;
    atomic_store(&(*chunk)->arena, arena);
    rebin(arena, *chunk);
    arena->sliced_bytes += shape.large ? 0 : shape.size;
    if (arena->given_back != 0 && dm_now() - arena->given_back_at < SOON) {
        arena->allowance = dm_min(arena->allowance + shape.size, ALLOWANCE_MAX);
        arena->given_back = dm_less(arena->given_back, shape.size);
    }
    return DMEM_OK;
}

static void give_back(struct dm_arena *arena, struct dm_chunk *chunk)
{
    int saved = errno;

    if (!chunk->large) {
        sweep(arena, chunk);
        arena->sliced_bytes -= chunk->size;
        arena->idle_bytes -= bytes_in(chunk, chunk->dirty_slices);
    }
    arena->given_back += chunk->size;
    arena->given_back_at = dm_now();
    dm_chunk_destroy(chunk);
    errno = saved;
}

/* A kept chunk stays listed when it is used again, so that emptying it again costs nothing. */
static size_t count_kept(struct dm_arena *arena)
{
    size_t bytes = 0;

    DM_LIST_EACH(chunk, &arena->kept, struct dm_chunk, in_kept) {
        if (chunk->live != 0) {
            chunk->kept = false;
            dm_list_unlink(&chunk->in_kept);
        } else if (bytes + chunk->size > arena->allowance) {
            give_back(arena, chunk);
        } else {
            bytes += chunk->size;
        }
    }
    return bytes;
}

static size_t listed_as_kept(const struct dm_arena *arena)
{
    size_t bytes = 0;

    DM_LIST_EACH(chunk, &arena->kept, struct dm_chunk, in_kept)
        bytes += chunk->size;
    return bytes;
}

static bool may_keep(struct dm_arena *arena, size_t bytes)
{
    if (listed_as_kept(arena) + bytes <= arena->allowance ||
        count_kept(arena) + bytes <= arena->allowance)
        return true;
    if (dm_now() - arena->given_back_at >= SOON) {
        arena->allowance = ALLOWANCE_MIN;
        arena->given_back = 0;
        (void)count_kept(arena);
    }
    return false;
}

static void keep_or_give_back(struct dm_arena *arena, struct dm_chunk *chunk)
{
    if (may_keep(arena, chunk->size)) {
        chunk->kept = true;
        dm_list_put_last(&arena->kept, &chunk->in_kept);
    } else {
        give_back(arena, chunk);
    }
}

/* ---- Purging ---- */

static void purge_chunk(struct dm_arena *arena, struct dm_chunk *chunk)
{
    size_t bytes = bytes_in(chunk, chunk->free_slices & chunk->dirty_slices);

    for (uint64_t rest = chunk->free_slices; (rest & chunk->dirty_slices) != 0;) {
        unsigned first = (unsigned)__builtin_ctzll(rest);
        unsigned count = (unsigned)__builtin_ctzll(~(rest >> first));
        if ((chunk->dirty_slices & run_mask(first, count)) != 0)
            dm_chunk_purge(chunk, first, count);
        rest &= ~run_mask(first, count);
    }
    chunk->dirty_slices &= ~chunk->free_slices;
    arena->idle_bytes -= bytes;
    arena->purged += bytes;
}

static void purge(struct dm_arena *arena)
{
    int saved = errno;

    DM_LIST_EACH(chunk, &arena->littered, struct dm_chunk, in_littered)
        sweep(arena, chunk);
    for (size_t bin = 1; bin < DM_BINS; bin++) {
        DM_LIST_EACH(chunk, &arena->bins[bin], struct dm_chunk, in_bin) {
            if (chunk->live != 0 || !chunk->kept)
                purge_chunk(arena, chunk);
        }
    }
    arena->purged_at = dm_now();
    errno = saved;
}

static void purge_if_due(struct dm_arena *arena)
{
    size_t usual = arena->allowance + dm_max(ALLOWANCE_MIN, arena->sliced_bytes / IDLE_PART);

    if (arena->idle_bytes <= usual)
        return;
    if (++arena->idle_frees % IDLE_STRIDE == 0 && dm_now() - arena->purged_at >= IDLE_TIME)
        arena->idle_allowance = arena->purged = 0;
    if (arena->idle_bytes > usual + arena->idle_allowance)
        purge(arena);
}

/* ---- Freeing objects of a class ---- */

/* Returns whether that has left the chunk newly littered or newly empty. */
static bool put_in_span(struct dm_arena *arena, struct dm_span *span, void *object)
{
    struct dm_chunk *chunk = dm_span_chunk(span);

    dm_span_put(span, object);
    if (span->link == NULL)
        offer(arena, span);
    if (span->used != 0)
        return false;
    arena->idle_bytes += dm_span_bytes(span);
    if (chunk->littered && (chunk->live != 0 || chunk->kept))
        return false;
    chunk->littered = true;
    dm_list_put_last(&arena->littered, &chunk->in_littered);
    if (chunk->live == 0 && !chunk->kept)
        keep_or_give_back(arena, chunk);
    return true;
}

/* The inbox is not checked as well as the other stacks are, so this checks each object again. */
static bool put_stack(struct dm_arena *arena, uint64_t stack)
{
    bool ebbing = false;
    size_t index;

    for (void *object; (object = dm_stack_top(stack)) != NULL;) {
        struct dm_chunk *chunk = dm_chunk_at((uintptr_t)object);
        if (chunk == NULL || atomic_load(&chunk->arena) != arena)
            break;
        struct dm_span *span = dm_span_at(chunk, object, &index);
        if (span == NULL || index >= span->carved)
            break;
        stack = dm_stack_pop(stack);
        ebbing |= put_in_span(arena, span, object);
    }
    return ebbing;
}

static bool shut_stack(struct dm_arena *arena, unsigned size_class)
{
    uint64_t stack = arena->recent[size_class];

    arena->recent[size_class] = DM_HEIGHT_MAX;
    return dm_stack_top(stack) != NULL && put_stack(arena, stack);
}

static void shut_stacks(struct dm_arena *arena)
{
    for (unsigned size_class = 0; size_class < DM_SMALL_CLASSES; size_class++)
        (void)shut_stack(arena, size_class);
}

static bool free_in_class(struct dm_arena *arena, struct dm_chunk *chunk, void *object)
{
    size_t index;
    struct dm_span *span = dm_span_at(chunk, object, &index);

    if (span == NULL || index >= span->carved || (dm_span_links(span) && dm_is_sealed(object)))
        return false;
    bool ebbing = span->size_class < DM_SMALL_CLASSES && shut_stack(arena, span->size_class);
    if (put_in_span(arena, span, object) || ebbing)
        shut_stacks(arena);
    purge_if_due(arena);
    return true;
}

/* ---- Allocating them ---- */

/* Each chunk is about as large as all the others together, so that a small group has small slices.
 */
static struct dm_chunk_shape next_shape(struct dm_arena *arena, size_t object_size)
{
    size_t least = dm_max((size_t)1 << DM_CHUNK_MIN_SHIFT, dm_page());
    size_t size = (size_t)1 << dm_log2(dm_max(arena->sliced_bytes, least));

    if (arena->ladder == NULL && arena->sliced_bytes == 0)
        arena->ladder = dm_ladder_take();
    if (arena->ladder != NULL)
        return dm_ladder_next(arena->ladder, object_size);
    while (size < object_size)
        size *= 2;
    return (struct dm_chunk_shape){.size = dm_min(size, DM_WINDOW)};
}

static void *take_from_class(struct dm_arena *arena, unsigned size_class)
{
    for (struct dm_span *span; (span = arena->with_room[size_class]) != NULL; withdraw(span)) {
        void *object = dm_arena_take(arena, span);
        if (object != NULL)
            return object;
    }
    return NULL;
}

static bool find_room(struct dm_arena *arena, unsigned size_class)
{
    return arena->with_room[size_class] != NULL || add_span_in_free_slices(arena, size_class) ||
           add_span_in_litter(arena, size_class);
}

static dmem_result alloc_in_class(struct dm_arena *arena, size_t size, void **object,
                                  struct dm_error *error)
{
    unsigned size_class = dm_class_of(size);

    if ((*object = dm_arena_try_alloc(arena, size)) != NULL ||
        (*object = take_from_class(arena, size_class)) != NULL)
        return DMEM_OK;
    dm_arena_collect(arena);
    if (!find_room(arena, size_class))
        shut_stacks(arena);
    if (!find_room(arena, size_class)) {
        struct dm_chunk_shape shape = next_shape(arena, dm_class_size(size_class));
        struct dm_chunk *chunk;
        dmem_result result = add_chunk(arena, shape, &chunk, error);
        if (result != DMEM_OK)
            return result;
        (void)add_span_in(arena, chunk, size_class);
    }
    *object = take_from_class(arena, size_class);
    DM_ASSERT(*object != NULL);
    return DMEM_OK;
}

/* ---- Large objects ---- */

static size_t large_size(size_t size)
{
    return dm_round_up(size, dm_max(64 * DM_KIB, dm_page()));
}

static struct dm_chunk *find_kept_large(struct dm_arena *arena, struct dm_chunk_shape shape)
{
    DM_LIST_EACH(chunk, &arena->kept, struct dm_chunk, in_kept)
        if (chunk->large && chunk->live == 0 && (uintptr_t)chunk->base % shape.alignment == 0 &&
            chunk->size >= shape.size && chunk->size <= 2 * shape.size)
            return chunk;
    return NULL;
}

static dmem_result alloc_large(struct dm_arena *arena, size_t size, size_t alignment, void **object,
                               struct dm_error *error)
{
    struct dm_chunk_shape shape = {.size = large_size(size), .alignment = alignment, .large = true};
    struct dm_chunk *chunk = find_kept_large(arena, shape);
    dmem_result result = chunk != NULL ? DMEM_OK : add_chunk(arena, shape, &chunk, error);

    if (result == DMEM_OK) {
        chunk->live = 1;
        *object = chunk->base;
    }
    return result;
}

static bool free_large(struct dm_arena *arena, struct dm_chunk *chunk, const void *object)
{
    if (object != chunk->base || chunk->live == 0)
        return false;
    chunk->live = 0;
    if (!chunk->kept)
        keep_or_give_back(arena, chunk);
    return true;
}

bool dm_arena_resize_large(struct dm_arena *arena, struct dm_chunk *chunk, size_t size)
{
    /* It was kept at its old size. */
    chunk->kept = false;
    dm_list_unlink(&chunk->in_kept);
    return chunk->live != 0 && dm_chunk_resize(chunk, atomic_load(&arena->group), large_size(size));
}

/* ---- Objects of any size ---- */

dmem_result dm_arena_alloc(struct dm_arena *arena, size_t size, size_t alignment, void **object,
                           struct dm_error *error)
{
    if (size > DM_CLASS_MAX || alignment > DM_CLASS_MAX)
        return alloc_large(arena, size, alignment, object, error);
    return alloc_in_class(arena, size, object, error);
}

bool dm_arena_free(struct dm_arena *arena, struct dm_chunk *chunk, void *object)
{
    return chunk->large ? free_large(arena, chunk, object) : free_in_class(arena, chunk, object);
}

/* ---- The inbox ---- */

bool dm_arena_post(struct dm_arena *arena, struct dm_free_object *object, size_t size)
{
    uint64_t inbox = atomic_load(&arena->inbox);
    uint64_t height = 1 + size / INBOX_UNIT;

    while (dm_stack_height(inbox) + height <= INBOX_HEIGHT_MAX)
        if (atomic_compare_exchange_weak(&arena->inbox, &inbox,
                                         dm_stack_push(inbox, object, height)))
            return true;
    object->seal = 0;
    return false;
}

void dm_arena_collect(struct dm_arena *arena)
{
    if (atomic_load_explicit(&arena->inbox, memory_order_relaxed) == 0)
        return;
    if (put_stack(arena, atomic_exchange(&arena->inbox, 0)))
        shut_stacks(arena);
    purge_if_due(arena);
}

/* ---- Life cycle ---- */

void dm_arena_init(struct dm_arena *arena)
{
    memset(arena->recent, 0, sizeof arena->recent);
    memset(arena->with_room, 0, sizeof arena->with_room);
    for (size_t bin = 0; bin < DM_BINS; bin++)
        dm_list_init(&arena->bins[bin]);
    dm_list_init(&arena->littered);
    dm_list_init(&arena->kept);
    arena->ladder = NULL;
    arena->sliced_bytes = 0;
    arena->idle_bytes = arena->idle_allowance = arena->purged = 0;
    arena->allowance = ALLOWANCE_MIN;
    arena->given_back = 0;
    atomic_store(&arena->inbox, 0);
}

void dm_arena_clear(struct dm_arena *arena)
{
    for (size_t bin = 0; bin < DM_BINS; bin++)
        while (!dm_list_empty(&arena->bins[bin]))
            dm_chunk_destroy_with_neighbours(
                DM_OWNER(arena->bins[bin].next, struct dm_chunk, in_bin));
    if (arena->ladder != NULL)
        dm_ladder_free(arena->ladder);
    arena->ladder = NULL;
}
