#include <directmemory/cache.h>

#include "api/entry.h"
#include "cache/cache.h"

#define FIND_FLAGS (DM_CACHE_CREATING | DMEM_CACHE_HOLD | DMEM_CACHE_MAKE_MRU)

/* An open cache keeps the runtime from stopping, so only the first two calls need to enter it. */

static dmem_result refuse_null(const char *name)
{
    return dm_api_refuse(DMEM_ERR_INVALID, "`%s` is null", name);
}

static dmem_result counted(dmem_result result, int change)
{
    if (result == DMEM_OK)
        dm_api_count_open(change);
    return result;
}

dmem_result dmem_cache_register(dmem_cache **cache, size_t block_size,
                                dmem_cache_reclaim_fn reclaim, void *context)
{
    if (cache == NULL)
        return refuse_null("cache");
    if (block_size == 0 || block_size > DM_CACHE_BLOCK_MAX)
        return dm_api_refuse(DMEM_ERR_INVALID, "the block size %zu is not from 1 byte to 1 GiB",
                             block_size);
    return DM_API_CALL(counted(dm_cache_register(cache, block_size, reclaim, context, &error), 1));
}

dmem_result dmem_cache_unregister(dmem_cache *cache)
{
    struct dm_error reason;

    if (cache == NULL)
        return refuse_null("cache");
    /* Callbacks run outside the call, where they hold up neither a fork nor a shutdown. */
    dmem_result result = dm_cache_unregister(cache, &reason);
    return result == DMEM_OK ? DM_API_CALL(counted(result, -1)) : dm_api_report(result, &reason);
}

static dmem_result check_find(const dmem_cache *cache, unsigned flags, dmem_cache_block **block)
{
    const unsigned opposed = DMEM_CACHE_LOW_PRIORITY | DMEM_CACHE_MUST_CREATE;

    if (cache == NULL)
        return refuse_null("cache");
    if ((flags & ~(unsigned)FIND_FLAGS) != 0)
        return dm_api_refuse(DMEM_ERR_INVALID, "unknown cache flags in %#x", flags);
    if ((flags & opposed) == opposed)
        return dm_api_refuse(DMEM_ERR_INVALID, "DMEM_CACHE_LOW_PRIORITY and DMEM_CACHE_MUST_CREATE "
                                               "exclude each other");
    if (((flags & DMEM_CACHE_HOLD) != 0) != (block != NULL))
        return dm_api_refuse(DMEM_ERR_INVALID,
                             "`block` is needed with DMEM_CACHE_HOLD, and must be "
                             "null without: only a held block stays valid");
    return DMEM_OK;
}

static __attribute__((noinline)) dmem_result find(dmem_cache *cache, uint64_t key1, uint64_t key2,
                                                  unsigned flags, dmem_cache_block **block,
                                                  bool *created)
{
    /* A miss is no rare event, and formatting a message would cost more than the lookup. */
    static const struct dm_error missing = {"the cache has no block with those keys"};
    struct dm_error error;
    struct dm_entry *entry = NULL;
    bool is_new = false;
    dmem_result result = check_find(cache, flags, block);

    if (result != DMEM_OK)
        return result;
    result = dm_cache_find(&(struct dm_key){cache, key1, key2}, flags, &entry, &is_new, &error);
    if (block != NULL)
        *block = result == DMEM_OK ? &entry->block : NULL;
    if (created != NULL)
        *created = is_new;
    return dm_api_report(result, result == DMEM_ERR_NOT_FOUND ? &missing : &error);
}

dmem_result dmem_cache_find(dmem_cache *cache, uint64_t key1, uint64_t key2, unsigned flags,
                            dmem_cache_block **block, bool *created)
{
    const unsigned usual = DMEM_CACHE_CREATE | DMEM_CACHE_MAKE_MRU;
    unsigned rest = flags & ~usual;
    struct dm_entry *entry = NULL;

    if (cache != NULL && block != NULL &&
        (rest == DMEM_CACHE_HOLD || rest == (DMEM_CACHE_HOLD | DMEM_CACHE_LOW_PRIORITY) ||
         rest == (DMEM_CACHE_HOLD | DMEM_CACHE_MUST_CREATE)))
        entry = dm_cache_try_hold((struct dm_key){cache, key1, key2});
    if (entry == NULL)
        return find(cache, key1, key2, flags, block, created);
    *block = &entry->block;
    if (created != NULL)
        *created = false;
    if ((flags & DMEM_CACHE_MAKE_MRU) != 0)
        dm_recency_stamp(entry);
    return DMEM_OK;
}

dmem_result dmem_cache_hold(dmem_cache_block *block)
{
    struct dm_error error;

    if (block == NULL)
        return refuse_null("block");
    return dm_api_report(dm_cache_hold(dm_entry_of(block), &error), &error);
}

dmem_result dmem_cache_unhold(dmem_cache_block *block)
{
    if (block == NULL)
        return refuse_null("block");
    if (!dm_cache_unhold(dm_entry_of(block)))
        return dm_api_refuse(DMEM_ERR_NOT_LOCKED, "the block is not held");
    return DMEM_OK;
}

bool dmem_cache_is_held(const dmem_cache_block *block)
{
    return block != NULL && dm_entry_is(dm_entry_of(block), DM_HOLDS);
}

dmem_result dmem_cache_free(dmem_cache_block *block)
{
    struct dm_error error;

    if (block == NULL)
        return refuse_null("block");
    return dm_api_report(dm_cache_free(dm_entry_of(block), &error), &error);
}

dmem_result dmem_cache_rekey(dmem_cache_block *block, uint64_t key1, uint64_t key2)
{
    struct dm_error error;

    if (block == NULL)
        return refuse_null("block");
    return dm_api_report(dm_cache_rekey(dm_entry_of(block), key1, key2, &error), &error);
}

dmem_result dmem_cache_make_mru(dmem_cache_block *block)
{
    if (block == NULL)
        return refuse_null("block");
    dm_recency_stamp(dm_entry_of(block));
    return DMEM_OK;
}

dmem_result dmem_cache_make_lru(dmem_cache_block *block)
{
    if (block == NULL)
        return refuse_null("block");
    dm_cache_make_lru(dm_entry_of(block));
    return DMEM_OK;
}

dmem_result dmem_cache_enumerate(dmem_cache *cache, dmem_cache_visit_fn visit, void *context)
{
    if (cache == NULL || visit == NULL)
        return refuse_null(cache == NULL ? "cache" : "visit");
    dm_cache_enumerate(cache, visit, context);
    return DMEM_OK;
}

dmem_result dmem_cache_get_size(dmem_cache *cache, size_t *blocks, size_t *bytes)
{
    size_t count, size;

    if (cache == NULL)
        return refuse_null("cache");
    dm_cache_get_size(cache, &count, &size);
    if (blocks != NULL)
        *blocks = count;
    if (bytes != NULL)
        *bytes = size;
    return DMEM_OK;
}

dmem_result dmem_cache_check_available(dmem_cache *cache, size_t *blocks)
{
    if (cache == NULL || blocks == NULL)
        return refuse_null(cache == NULL ? "cache" : "blocks");
    *blocks = dm_cache_available(cache);
    return DMEM_OK;
}
