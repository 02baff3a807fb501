/* The block cache: data that its owner can recompute or write back, kept while there is room. */
#ifndef DIRECTMEMORY_CACHE_H
#define DIRECTMEMORY_CACHE_H

#include <directmemory/result.h>

#include <stdbool.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

/* All caches share DMEM_POOL_CACHE and one order of use. A null cache or block is INVALID. */
typedef struct dmem_cache dmem_cache;

/* Valid while it is held, and inside a callback that is given it. It never moves. */
typedef struct dmem_cache_block {
    uint64_t key1, key2;   /* read-only */
    void *data;            /* read-only; aligned to 16, and to a page if the size is whole pages */
    uintptr_t app_data[7]; /* the owner's; zeros in a new block, whose data is uninitialized */
    bool dirty;            /* set by the owner while it holds the block */
} dmem_cache_block;

/*
 * Asks the owner to give a block up, flushing it if dirty. Returning false keeps the block, and
 * makes it the most recent. It runs on the cache's own thread, or on any that creates a block in
 * any cache, with no lock of the library's held, and may call the library. Other threads that look
 * for the block wait, so it must not wait for a lock that a caller of the cache may hold.
 */
typedef bool (*dmem_cache_reclaim_fn)(dmem_cache_block *block, void *context);

/* Returns whether to go on. */
typedef bool (*dmem_cache_visit_fn)(dmem_cache_block *block, void *context);

enum {
    DMEM_CACHE_CREATE = 1,       /* may take free space, or the oldest clean block not held */
    DMEM_CACHE_HOLD = 2,         /* holds the block */
    DMEM_CACHE_MAKE_MRU = 4,     /* makes it the most recent */
    DMEM_CACHE_LOW_PRIORITY = 8, /* may take free space only, even together with CREATE */
    DMEM_CACHE_MUST_CREATE = 16  /* as CREATE, or else the oldest dirty block not held */
};

/*
 * Creates a cache of blocks of 1 byte to 1 GiB. With a null `reclaim`, clean blocks go unasked and
 * dirty ones stay.
 */
dmem_result dmem_cache_register(dmem_cache **cache, size_t block_size,
                                dmem_cache_reclaim_fn reclaim, void *context);

/*
 * Passes each block to the reclaim callback, and ends the cache. Only a dirty block can be kept.
 * Returns DMEM_ERR_BUSY, and the cache goes on, if one is, or if a block is held or being visited.
 */
dmem_result dmem_cache_unregister(dmem_cache *cache);

/*
 * Looks a block up, and creates it as the most recent if it is missing and a flag allows that.
 * `block` is needed with DMEM_CACHE_HOLD and must be null without. `created` may be null.
 * Returns DMEM_ERR_NOT_FOUND if no flag allows creation, and DMEM_ERR_OUT_OF_MEMORY if nothing may
 * be taken. Inside a reclaim callback, returns DMEM_ERR_BUSY for a block that another thread is
 * reclaiming.
 */
dmem_result dmem_cache_find(dmem_cache *cache, uint64_t key1, uint64_t key2, unsigned flags,
                            dmem_cache_block **block, bool *created);

/* A held block is never taken. Holds nest, up to 16,777,215 deep, and exclude no other holder. */
dmem_result dmem_cache_hold(dmem_cache_block *block);

/* Returns DMEM_ERR_NOT_LOCKED if the block is not held. */
dmem_result dmem_cache_unhold(dmem_cache_block *block);

/* Returns whether any thread holds the block. */
bool dmem_cache_is_held(const dmem_cache_block *block);

/*
 * Drops a block, dirty or not, without the callback. One hold, taken to be the caller's, goes with
 * it. Returns DMEM_ERR_BUSY if it has more.
 */
dmem_result dmem_cache_free(dmem_cache_block *block);

/* Gives a block other keys. Returns DMEM_ERR_BUSY if another block of its cache has them. */
dmem_result dmem_cache_rekey(dmem_cache_block *block, uint64_t key1, uint64_t key2);

/* Make a block the last to be taken, and the first. */
dmem_result dmem_cache_make_mru(dmem_cache_block *block);
dmem_result dmem_cache_make_lru(dmem_cache_block *block);

/*
 * Calls `visit` once for each block, held or not, with no lock held. It may call the library, and
 * may free the block. Blocks created meanwhile are left out.
 */
dmem_result dmem_cache_enumerate(dmem_cache *cache, dmem_cache_visit_fn visit, void *context);

/* Gives the number of the cache's blocks, and the RAM that their data takes. Either may be null. */
dmem_result dmem_cache_get_size(dmem_cache *cache, size_t *blocks, size_t *bytes);

/* Gives about how many blocks could be created now in free space, without taking any. */
dmem_result dmem_cache_check_available(dmem_cache *cache, size_t *blocks);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
