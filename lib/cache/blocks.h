/* Making blocks and ending them. All of it is under the cache's mutex. */
#ifndef DM_CACHE_BLOCKS_H
#define DM_CACHE_BLOCKS_H

#include "cache/visit.h"

bool dm_blocks_start(size_t max_memory);
void dm_blocks_stop(void);

/* The RAM that has to be charged for all blocks, and what one more in `cache` would add to it. */
size_t dm_blocks_bytes(void);
size_t dm_block_cost(const dmem_cache *cache);

/* How many blocks of `cache` fit in the slabs that it has and `bytes` more. */
size_t dm_blocks_fitting(const dmem_cache *cache, size_t bytes);

/* Returns null if no address space is left. */
struct dm_entry *dm_block_create(struct dm_key key, unsigned holds);

/* Returns false, and does nothing, if it has more than `holds` holds. */
bool dm_block_destroy(struct dm_entry *entry, unsigned holds);

void dm_block_rekey(struct dm_entry *entry, struct dm_key key);

/*
 * Asks the owner of a claimed block for it, without the mutex. Returns whether the block is gone.
 * With `insist`, a clean one goes whatever the answer.
 */
bool dm_block_reclaim(struct dm_entry *entry, bool insist);

/* Ends a visit, and with it the entry's memory if the block was destroyed meanwhile. */
void dm_block_leave(struct dm_block_visit *visit);

#endif
