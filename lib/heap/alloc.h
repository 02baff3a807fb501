/* Allocating and freeing. The usual case of each is inline here, and heap.c has the rest. */
#ifndef DM_HEAP_ALLOC_H
#define DM_HEAP_ALLOC_H

#include "heap/arena.h"

#define DM_HEAP_BUCKETS ((size_t)1 << 18)
#define DM_LANES 64U

/* The arena that each thread uses, by its number. Null stands for the group's first. */
struct dm_lanes {
    _Atomic(struct dm_arena *) arenas[DM_LANES];
};

/* Chains of each group's first arena. Null until the first allocation. */
extern _Atomic(_Atomic(struct dm_arena *) *) dm_heap_buckets __attribute__((visibility("hidden")));

/* Groups made one after another get neighbouring buckets. */
static inline size_t dm_heap_bucket_of(dmem_group group)
{
    return (size_t)(group ^ group >> 32) % DM_HEAP_BUCKETS;
}

/* Without the table's lock it may miss. Either way the answer is a hint until that is locked. */
static inline struct dm_arena *dm_heap_first_arena(dmem_group group)
{
    _Atomic(struct dm_arena *) *buckets = atomic_load(&dm_heap_buckets);

    if (DM_UNLIKELY(buckets == NULL))
        return NULL;
    struct dm_arena *arena = atomic_load(&buckets[dm_heap_bucket_of(group)]);
    while (arena != NULL && DM_UNLIKELY(atomic_load(&arena->group) != group))
        arena = atomic_load(&arena->next);
    return arena;
}

static inline struct dm_arena *dm_heap_lane(struct dm_arena *first, const struct dm_visitor *self)
{
    struct dm_lanes *lanes = atomic_load(&first->lanes);

    if (DM_LIKELY(lanes == NULL))
        return first;
    struct dm_arena *arena = atomic_load(&lanes->arenas[self->number % DM_LANES]);
    return arena != NULL ? arena : first;
}

/* Takes any arguments. Returns null where dm_heap_alloc has more to do. */
static inline void *dm_heap_try_alloc(dmem_group group, size_t size)
{
    struct dm_visitor *self = dm_self;
    struct dm_arena *arena = dm_heap_first_arena(group);
    void *object = NULL;

    if (DM_UNLIKELY(arena == NULL))
        return NULL;
    arena = dm_heap_lane(arena, self);
    if (DM_UNLIKELY(!dm_bias_enter(&arena->lock, self)))
        return NULL;
    if (DM_LIKELY(atomic_load(&arena->group) == group))
        object = dm_arena_try_alloc(arena, size);
    dm_bias_leave(self);
    return object;
}

/*
 * Arguments are as for dm_arena_alloc. Returns DMEM_ERR_NOT_FOUND, with no message, if the group
 * has no heap. A group's heap is released before the runtime stops, so this needs no other guard.
 */
dmem_result dm_heap_alloc(dmem_group group, size_t size, size_t alignment, void **object,
                          struct dm_error *error);

/* The same, but makes the heap if there is none. The runtime must not stop meanwhile. */
dmem_result dm_heap_alloc_first(dmem_group group, size_t size, size_t alignment, void **object,
                                struct dm_error *error);

/* Takes any address. Returns false, having done nothing, where dm_heap_free has more to do. */
static inline bool dm_heap_try_free(void *object)
{
    struct dm_visitor *self = dm_self;
    struct dm_chunk *chunk = dm_chunk_at((uintptr_t)object);
    struct dm_arena *arena = chunk != NULL ? atomic_load(&chunk->arena) : NULL;

    if (DM_UNLIKELY(arena == NULL || !dm_bias_enter(&arena->lock, self)))
        return false;
    bool freed = dm_arena_try_free(arena, chunk, object);
    dm_bias_leave(self);
    return freed;
}

/* Returns false, and does nothing, if the address is not that of a live object. Keeps errno. */
bool dm_heap_free(void *object);

/* Takes any address. Returns 0 if no object can start there. */
size_t dm_heap_usable_size(const void *object);

/* Returns whether an object of `usable` bytes now serves for `size` bytes in `group`. */
bool dm_heap_resize(dmem_group group, void *object, size_t usable, size_t size);

#endif
