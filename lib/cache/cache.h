/* The block cache, as the public calls see it. They have checked their arguments. */
#ifndef DM_CACHE_CACHE_H
#define DM_CACHE_CACHE_H

#include "base/error.h"
#include "cache/recency.h"
#include "cache/table.h"

#define DM_CACHE_BLOCK_MAX DM_GIB
#define DM_CACHE_CREATING (DMEM_CACHE_CREATE | DMEM_CACHE_LOW_PRIORITY | DMEM_CACHE_MUST_CREATE)

/* The runtime must not stop from here until the cache is unregistered. */
dmem_result dm_cache_register(dmem_cache **cache, size_t block_size, dmem_cache_reclaim_fn reclaim,
                              void *context, struct dm_error *error);
dmem_result dm_cache_unregister(dmem_cache *cache, struct dm_error *error);

/* False in a forked child, until a call has started the cache's thread again. */
extern _Atomic bool dm_cache_running __attribute__((visibility("hidden")));

/* The usual hit: holds the block and returns it. Returns null where dm_cache_find must decide. */
static inline struct dm_entry *dm_cache_try_hold(struct dm_key key)
{
    uint64_t state;
    struct dm_entry *entry = dm_table_find(key, &state);

    if (entry == NULL || !atomic_load_explicit(&dm_cache_running, memory_order_relaxed))
        return NULL;
    /* The caller's first access would otherwise start only once the swap below is over. */
    __builtin_prefetch(__atomic_load_n(&entry->block.data, __ATOMIC_RELAXED));

    uint64_t serial = state / DM_SERIAL_ONE;
    while ((state & (DM_LIVE | DM_CLAIMED)) == DM_LIVE && (state & DM_HOLDS) != DM_HOLDS &&
           state / DM_SERIAL_ONE == serial)
        if (atomic_compare_exchange_weak(&entry->state, &state, state + 1))
            return entry;
    return NULL;
}

/* DMEM_ERR_NOT_FOUND comes with no message. `*entry` is only of use with DMEM_CACHE_HOLD. */
dmem_result dm_cache_find(const struct dm_key *key, unsigned flags, struct dm_entry **entry,
                          bool *created, struct dm_error *error);

dmem_result dm_cache_hold(struct dm_entry *entry, struct dm_error *error);

/* The rest of dm_cache_unhold. */
bool dm_cache_unhold_aside(struct dm_entry *entry);

/* Returns false if the block is not held. */
static inline bool dm_cache_unhold(struct dm_entry *entry)
{
    uint64_t state = atomic_load_explicit(&entry->state, memory_order_relaxed);

    do {
        if ((state & DM_HOLDS) == 0)
            return false;
        if ((state & (DM_ASIDE | DM_HOLDS)) == (DM_ASIDE | 1))
            return dm_cache_unhold_aside(entry);
    } while (!atomic_compare_exchange_weak(&entry->state, &state, state - 1));
    return true;
}

dmem_result dm_cache_free(struct dm_entry *entry, struct dm_error *error);
dmem_result dm_cache_rekey(struct dm_entry *entry, uint64_t key1, uint64_t key2,
                           struct dm_error *error);
void dm_cache_make_lru(struct dm_entry *entry);
void dm_cache_enumerate(dmem_cache *cache, dmem_cache_visit_fn function, void *context);
void dm_cache_get_size(const dmem_cache *cache, size_t *blocks, size_t *bytes);
size_t dm_cache_available(const dmem_cache *cache);

/* After the last cache has gone, and before the pager stops. */
void dm_cache_stop(void);

/* The first runs before the pager freezes, the others after it is back. */
void dm_cache_fork_prepare(void);
void dm_cache_fork_parent(void);
void dm_cache_fork_child(void);

#endif
