/*
 * An arena: a whole allocator for one thread at a time, whose chunks all belong to one group.
 *
 * Nothing is tidied until there is a reason to. A full span leaves its class's list when an
 * allocation finds it full. An empty span keeps its class until its slices are needed: its chunk is
 * "littered". An empty chunk goes back to the system at once, unless it is among the few "kept".
 *
 * Slices that have held objects and now hold none are "idle". Their pages would be written at each
 * eviction, so when there are too many, all are purged: their pages are dropped.
 *
 * Small objects that were just freed wait on a stack for each class, still counted as used. A stack
 * that overflows is emptied and shut until the class's next allocation, and all are when memory is
 * being given up: so they pin nothing down.
 */
#ifndef DM_HEAP_ARENA_H
#define DM_HEAP_ARENA_H

#include "heap/bias.h"
#include "heap/classes.h"
#include "heap/span.h"

#define DM_OBJECT_MAX (1024 * DM_GIB)
#define DM_ALIGNMENT_MAX DM_GIB

/* A stack of free objects is a word: its top's address, shifted, and its height below that. */
#define DM_HEIGHT_BITS 16U
#define DM_HEIGHT_MAX 64U

/* Chunks are binned by the logarithm of their longest free run. Bin 0 is for those with none. */
#define DM_BINS (DM_WINDOW_SHIFT - (DM_CHUNK_MIN_SHIFT - DM_SLICES_SHIFT) + 2)

/* Records of arenas are reused but never unmapped, so a stale pointer to one is safe to follow. */
struct dm_arena {
    /* What finds it: see heap.c. Seldom written, up to and including the lock's owner. */
    _Atomic dmem_group group; /* 0 if unused; changes only under the lock */
    _Atomic(struct dm_arena *) next;
    _Atomic(struct dm_lanes *) lanes;
    struct dm_bias lock;
    struct dm_arena *next_vacant;
    unsigned home_lane, collisions;
    bool is_first;

    /* The lock guards the rest, but for `inbox`. */
    _Alignas(DM_CACHE_LINE) uint64_t recent[DM_SMALL_CLASSES];
    struct dm_span *with_room[DM_CLASSES];
    struct dm_list bins[DM_BINS];
    struct dm_list littered, kept;
    struct dm_chunk *ladder; /* may be null */
    size_t sliced_bytes;     /* in chunks other than large objects */
    size_t allowance;        /* for the kept chunks together */
    size_t given_back;       /* lately, and not asked for again */
    uint64_t given_back_at;
    size_t idle_bytes;     /* in idle slices, those of kept chunks too */
    size_t idle_allowance; /* beyond the usual */
    size_t purged;         /* lately, and not used again */
    uint64_t purged_at;
    unsigned idle_frees;

    /* A stack of objects freed by threads that could not have the lock. Larger ones count more. */
    _Alignas(DM_CACHE_LINE) _Atomic uint64_t inbox;
};

static inline uint64_t dm_stack_height(uint64_t stack)
{
    return stack % (1U << DM_HEIGHT_BITS);
}

static inline struct dm_free_object *dm_stack_top(uint64_t stack)
{
    return (struct dm_free_object *)(uintptr_t)(stack >> DM_HEIGHT_BITS);
}

static inline uint64_t dm_stack_push(uint64_t stack, void *object, uint64_t height)
{
    dm_seal(object, stack);
    return ((uint64_t)(uintptr_t)object << DM_HEIGHT_BITS) + dm_stack_height(stack) + height;
}

/* Returns the rest of a stack that is not empty. What lies below a broken seal is lost. */
static inline uint64_t dm_stack_pop(uint64_t stack)
{
    struct dm_free_object *top = dm_stack_top(stack);
    uint64_t rest = top->link;

    if (DM_UNLIKELY(top->seal != dm_seal_for(top, rest)))
        return 0;
    top->seal = 0;
    return rest;
}

/* Returns null if the span is full. */
static inline void *dm_arena_take(struct dm_arena *arena, struct dm_span *span)
{
    arena->idle_bytes -= (span->used == 0) * dm_span_bytes(span);
    return dm_span_take(span);
}

/* Takes any size. Returns null where dm_arena_alloc has more to do. */
static inline void *dm_arena_try_alloc(struct dm_arena *arena, size_t size)
{
    unsigned size_class;

    if (DM_LIKELY(size - 1 < DM_SMALL_MAX)) {
        size_class = dm_small_class_of(size);
        uint64_t stack = arena->recent[size_class];
        if (DM_LIKELY(dm_stack_top(stack) != NULL)) {
            arena->recent[size_class] = dm_stack_pop(stack);
            return dm_stack_top(stack);
        }
        arena->recent[size_class] = 0;
    } else if (size - 1 < DM_CLASS_MAX) {
        size_class = dm_class_of(size);
    } else {
        return NULL;
    }
    struct dm_span *span = arena->with_room[size_class];
    return span != NULL ? dm_arena_take(arena, span) : NULL;
}

/* `size` is not 0, and is a multiple of `alignment` if it is no more than DM_CLASS_MAX. */
dmem_result dm_arena_alloc(struct dm_arena *arena, size_t size, size_t alignment, void **object,
                           struct dm_error *error);

/* Returns false, having done nothing, where dm_arena_free has more to do. */
static inline bool dm_arena_try_free(struct dm_arena *arena, struct dm_chunk *chunk, void *object)
{
    size_t index;
    const struct dm_span *span = dm_span_at(chunk, object, &index);

    if (DM_UNLIKELY(span == NULL || span->size_class >= DM_SMALL_CLASSES || index >= span->carved))
        return false;
    uint64_t *stack = &arena->recent[span->size_class];
    if (DM_UNLIKELY(dm_stack_height(*stack) >= DM_HEIGHT_MAX || dm_is_sealed(object)))
        return false;
    *stack = dm_stack_push(*stack, object, 1);
    return true;
}

/* Returns false, and does nothing, if `object` is not a live object of the chunk. */
bool dm_arena_free(struct dm_arena *arena, struct dm_chunk *chunk, void *object);

/* Resizes a large object to more than DM_CLASS_MAX where it lies, if it can. */
bool dm_arena_resize_large(struct dm_arena *arena, struct dm_chunk *chunk, size_t size);

/*
 * Needs no lock. Leaves an object for the lock's next holder to free. Returns false instead if so
 * much would be waiting that the caller should take the lock.
 */
bool dm_arena_post(struct dm_arena *arena, struct dm_free_object *object, size_t size);

/* Frees what was posted. */
void dm_arena_collect(struct dm_arena *arena);

void dm_arena_init(struct dm_arena *arena);

/* Gives all chunks back, without touching them. */
void dm_arena_clear(struct dm_arena *arena);

#endif
