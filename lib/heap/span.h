/*
 * The objects of one span. Free ones are linked through their own first bytes: the only record that
 * the allocator keeps in a group's pages.
 */
#ifndef DM_HEAP_SPAN_H
#define DM_HEAP_SPAN_H

#include "heap/chunk.h"
#include "heap/classes.h"

#define DM_NO_OBJECT UINT32_MAX

/*
 * The seal shows a second free for what it is. It also keeps the allocator from following a link
 * that the program has overwritten, which could lead into another group.
 */
struct __attribute__((may_alias)) dm_free_object {
    uint64_t link, seal;
};

static inline uint64_t dm_seal_for(const struct dm_free_object *object, uint64_t link)
{
    return (uintptr_t)object ^ link ^ UINT64_C(0xd6e8feb86659fd93);
}

static inline void dm_seal(struct dm_free_object *object, uint64_t link)
{
    object->link = link;
    /* Joined into one vector store, the two would be slow to read back. */
    atomic_signal_fence(memory_order_seq_cst);
    object->seal = dm_seal_for(object, link);
}

static inline bool dm_is_sealed(const struct dm_free_object *object)
{
    return object->seal == dm_seal_for(object, object->link);
}

static inline struct dm_chunk *dm_span_chunk(struct dm_span *span)
{
    return DM_OWNER(span - span->slice, struct dm_chunk, spans);
}

/* The bytes of its slices. */
static inline size_t dm_span_bytes(struct dm_span *span)
{
    return dm_round_up((size_t)span->capacity * span->size,
                       (size_t)1 << dm_span_chunk(span)->slice_shift);
}

/* Returns the span in which an object may start at `object`, and that object's index; or null. */
static inline struct dm_span *dm_span_at(struct dm_chunk *chunk, const void *object, size_t *index)
{
    uint32_t offset = (uint32_t)((uintptr_t)object - (uintptr_t)chunk->base);
    struct dm_span *span =
        &chunk->spans[chunk->span_of[(offset >> chunk->slice_shift) % DM_SLICES]];

    offset -= span->start;
    *index = (size_t)((uint64_t)offset * span->reciprocal >> 32);
    return *index < span->capacity && *index * span->size == offset ? span : NULL;
}

/* An object that is not small, and has a span to itself, is never linked and so never touched. */
static inline bool dm_span_links(const struct dm_span *span)
{
    return span->size <= DM_SMALL_MAX || span->capacity > 1;
}

/* Returns null if the span is full. */
static inline void *dm_span_take(struct dm_span *span)
{
    struct dm_chunk *chunk = dm_span_chunk(span);
    struct dm_free_object *object;

    if (span->first_free != DM_NO_OBJECT) {
        object = (void *)(chunk->base + span->first_free);
        span->first_free = dm_is_sealed(object) ? (uint32_t)object->link : DM_NO_OBJECT;
        object->seal = 0;
    } else if (span->carved < span->capacity) {
        object = (void *)(chunk->base + span->start + (size_t)span->carved * span->size);
        span->carved++;
        if (dm_span_links(span))
            object->seal = 0;
    } else {
        return NULL;
    }
    span->used++;
    chunk->live++;
    return object;
}

static inline void dm_span_put(struct dm_span *span, struct dm_free_object *object)
{
    struct dm_chunk *chunk = dm_span_chunk(span);

    chunk->live--;
    if (--span->used == 0) {
        span->first_free = DM_NO_OBJECT;
        span->carved = 0;
    } else {
        dm_seal(object, span->first_free);
        span->first_free = (uint32_t)((char *)object - chunk->base);
    }
}

#endif
