/*
 * Slots of one size, in slabs of as few whole pages as waste little. A slab takes RAM from its
 * first slot until it is trimmed, which it can be once it is idle: when it has none. The cache's
 * mutex guards all pools.
 */
#ifndef DM_CACHE_SLABS_H
#define DM_CACHE_SLABS_H

#include "base/list.h"

struct dm_slab;

struct dm_slabs {
    size_t slot_size, slab_size;
    uint32_t slots; /* in a slab */
    size_t resident;
    bool gathered; /* some of it may be in huge pages */
    struct dm_list partial, idle, trimmed;
    struct dm_list among_idle; /* the pools that may have idle slabs */
    struct dm_segment *newest;
};

void dm_slabs_allow_huge_pages(bool allowed);
void dm_slabs_init(struct dm_slabs *pool, size_t slot_size);

/* Unmaps the pool. Until then, a free slot stays readable; only its first word is overwritten. */
void dm_slabs_destroy(struct dm_slabs *pool);

/* The RAM that the next slot would add. */
size_t dm_slabs_cost(const struct dm_slabs *pool);

/* Returns null if no address space is left. */
void *dm_slabs_take(struct dm_slabs *pool, struct dm_slab **taken);
void dm_slabs_put(struct dm_slabs *pool, struct dm_slab *slab, void *slot);

/* Of all pools: the RAM that they take, and the part of it that is idle. */
size_t dm_slabs_resident(void);
size_t dm_slabs_idle(void);

/* Gives the RAM of all idle slabs back. */
void dm_slabs_trim(void);

#endif
