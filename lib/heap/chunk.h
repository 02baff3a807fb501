/*
 * Chunks: the pages that the allocator has attached to groups, and which chunk an address is in.
 *
 * A chunk is a power of two from 32 KiB to a window, aligned to its size and cut into 32 slices; or
 * it is one large object that starts a window.
 *
 * An arena's chunks below a window are the rungs of its ladder: a window of its own, cut into 32,
 * 32, 64, 128 KiB and so on. Once they are all in use, they leave and return as one huge page. A
 * ladder costs address space and a page table, so if there are very many small arenas, the later
 * ones share windows instead, with other groups' chunks of the same size.
 */
#ifndef DM_HEAP_CHUNK_H
#define DM_HEAP_CHUNK_H

#include "base/error.h"
#include "base/list.h"
#include "heap/classes.h"
#include "heap/shelf.h"

#include <directmemory/group.h>

#include <stdatomic.h>

#define DM_CHUNK_MIN_SHIFT 15U
#define DM_WINDOW_SHIFT 21U
#define DM_LADDER_SHIFT (DM_CHUNK_MIN_SHIFT - 1)
#define DM_SLICES_SHIFT 5U
#define DM_SLICES (1U << DM_SLICES_SHIFT)

/* A run of slices that holds objects of one class. Offsets count from the chunk's base. */
struct dm_span {
    struct dm_span *next, **link; /* among its class's spans that have room; else `link` is null */
    uint32_t start;
    uint32_t first_free;
    uint32_t size, reciprocal; /* of an object, and 2^32 over that */
    uint16_t capacity;         /* 0 if this is no span */
    uint16_t carved;           /* objects that were handed out since it was last empty */
    uint16_t used;
    uint8_t size_class;
    uint8_t slice; /* its first, and so its place in the chunk's array */
};

/* Its arena's lock guards it. What describes a live object is constant, and may be read without. */
struct dm_chunk {
    _Atomic(struct dm_arena *) arena; /* null if it is in no group */
    char *base;
    uint32_t live; /* objects */
    uint32_t free_slices;
    uint32_t dirty_slices; /* that have been in a span since their pages were last dropped */
    uint8_t slice_shift;
    bool large;
    bool kept, littered;        /* whether it is in these lists */
    uint8_t span_of[DM_SLICES]; /* stale for a free slice */
    struct dm_span spans[DM_SLICES];
    size_t size;
    struct dm_region *region;
    struct dm_list in_bin, in_kept, in_littered;
};

/*
 * The map has an entry for each window of a 48-bit address space: 0, or the address of the records
 * of the window's chunks plus the logarithm of their size, or plus DM_LADDER_SHIFT. A window that a
 * large object only continues into has no records.
 */
#define DM_MAP_LEAF_SHIFT 35U
#define DM_MAP_LEAVES ((size_t)1 << (48 - DM_MAP_LEAF_SHIFT))
#define DM_MAP_ENTRIES ((size_t)1 << (DM_MAP_LEAF_SHIFT - DM_WINDOW_SHIFT))

extern _Atomic(_Atomic uintptr_t *) dm_chunk_map[DM_MAP_LEAVES]
    __attribute__((visibility("hidden")));

/* Takes any address and no lock. Returns null, or a chunk that may be in no group. */
static inline struct dm_chunk *dm_chunk_at(uintptr_t address)
{
    if (address >> DM_MAP_LEAF_SHIFT >= DM_MAP_LEAVES)
        return NULL;
    _Atomic uintptr_t *leaf = atomic_load(&dm_chunk_map[address >> DM_MAP_LEAF_SHIFT]);
    if (leaf == NULL)
        return NULL;
    uintptr_t entry = atomic_load(&leaf[address / DM_WINDOW % DM_MAP_ENTRIES]);
    if (entry < DM_CACHE_LINE)
        return NULL;
    struct dm_chunk *chunks = (struct dm_chunk *)dm_round_down(entry, DM_CACHE_LINE);
    size_t index = address % DM_WINDOW >> entry % DM_CACHE_LINE;
    return &chunks[entry % DM_CACHE_LINE == DM_LADDER_SHIFT ? dm_log2(index | 1) : index];
}

struct dm_chunk_shape {
    size_t size;
    size_t alignment; /* of a large object, if it is more than a window */
    bool large;
    struct dm_chunk *rung; /* the place that it is to have, or null */
};

/* Returns null if there should be no more, or can be none. */
struct dm_chunk *dm_ladder_take(void);

/* None of its rungs may be in use. */
void dm_ladder_free(struct dm_chunk *ladder);

/* The shape of its lowest unused rung of at least `size` bytes, or else of a whole window. */
struct dm_chunk_shape dm_ladder_next(struct dm_chunk *ladder, size_t size);

/* Attaches a chunk to `group`. It has no spans, is in no list, and is not an arena's yet. */
dmem_result dm_chunk_create(dmem_group group, struct dm_chunk_shape shape, struct dm_chunk **chunk,
                            struct dm_error *error);

/* Gives a large chunk another size where it lies, if the address space there is free. */
bool dm_chunk_resize(struct dm_chunk *chunk, dmem_group group, size_t size);

/* Gives back the whole pages in a run of free slices. It does not load them. */
void dm_chunk_purge(struct dm_chunk *chunk, unsigned first, unsigned count);

/* Takes the chunk out of its lists and its group, and gives its RAM back. */
void dm_chunk_destroy(struct dm_chunk *chunk);

/* The same for the chunk and for its arena's chunks on either side, in one call to the pager. */
void dm_chunk_destroy_with_neighbours(struct dm_chunk *chunk);

/* Forgets the regions, which the pager is about to unmap. No chunk may be left. */
void dm_chunks_stop(void);

#endif
