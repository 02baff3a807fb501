/*
 * The records of caches and blocks.
 *
 * A hit takes no lock. It reads a block's state, compares the keys, and adds a hold to the state by
 * compare-and-swap. That is safe because records stay mapped while any cache exists, and because
 * the state has a serial number that changes whenever the record comes to stand for other keys.
 * Everything else happens under one mutex, which is never held across a callback or a charge.
 */
#ifndef DM_CACHE_ENTRY_H
#define DM_CACHE_ENTRY_H

#include "cache/queue.h"
#include "cache/slabs.h"

#include <directmemory/cache.h>

#include <pthread.h>
#include <stdatomic.h>

/* A block's state. Without the mutex, only the holds change. */
#define DM_HOLDS ((UINT64_C(1) << 24) - 1)
#define DM_LIVE (UINT64_C(1) << 24)    /* it is in the table */
#define DM_CLAIMED (UINT64_C(1) << 25) /* its owner is being asked to give it up */
#define DM_ASIDE (UINT64_C(1) << 26)   /* it is out of the main queue: see recency.h */
#define DM_SERIAL_ONE (UINT64_C(1) << 27)

/* What a hit needs is in the first cache line, up to the block's `data`. */
struct dm_entry {
    uint64_t for_slab;
    _Atomic(struct dm_entry *) next; /* in its bucket */
    _Atomic uint64_t state;
    _Atomic int64_t used_at;
    _Atomic(struct dmem_cache *) cache;
    dmem_cache_block block;
    struct dm_queued queued;
    struct dm_list in_cache;
    struct dm_slab *own_slab, *data_slab;
};

struct dmem_cache {
    dmem_cache_reclaim_fn reclaim;
    void *context;
    struct dm_slabs data;
    struct dm_list entries; /* newest first; a freed one stays while it is being visited */
    size_t count;           /* of live ones */
};

struct dm_key {
    struct dmem_cache *cache;
    uint64_t key1, key2;
};

extern pthread_mutex_t dm_cache_mutex;

static inline void dm_cache_lock(void)
{
    (void)pthread_mutex_lock(&dm_cache_mutex);
}

static inline void dm_cache_unlock(void)
{
    (void)pthread_mutex_unlock(&dm_cache_mutex);
}

static inline struct dm_entry *dm_entry_of(const dmem_cache_block *block)
{
    return DM_OWNER(block, struct dm_entry, block);
}

static inline bool dm_entry_is(const struct dm_entry *entry, uint64_t bits)
{
    return (atomic_load(&entry->state) & bits) != 0;
}

#endif
