#include "support/cache.h"

static bool reclaim(dmem_cache_block *block, void *context)
{
    struct owner *owner = context;

    CHECK(!dmem_cache_is_held(block));
    if (block->app_data[0] != 0)
        CHECK_BYTES(block->data, dm_min(owner->block_size, 64), block->key1 + 1);
    owner->last_asked = block->key1;
    owner->flushed += block->dirty;
    owner->asked++;
    return owner->answer == NULL || owner->answer(owner, block);
}

struct owner *new_owner(size_t block_size)
{
    struct owner *owner = (struct owner *)(void *)map_memory(PAGE);

    owner->block_size = block_size;
    CHECK_OK(dmem_cache_register(&owner->cache, block_size, reclaim, owner));
    return owner;
}

void set_pool(size_t bytes)
{
    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_CACHE, bytes, bytes));
}

dmem_cache_block *get(struct owner *owner, uint64_t key, unsigned flags)
{
    dmem_cache_block *block;
    bool created;

    CHECK_OK(dmem_cache_find(owner->cache, key, 0, flags | HOLD, &block, &created));
    if (created) {
        fill(block->data, owner->block_size, key + 1);
        block->app_data[0] = 1;
    } else {
        CHECK_BYTES(block->data, owner->block_size, key + 1);
    }
    return block;
}

void put(struct owner *owner, uint64_t key, unsigned flags)
{
    CHECK_OK(dmem_cache_unhold(get(owner, key, flags)));
}

void put_range(struct owner *owner, uint64_t first, uint64_t end)
{
    for (uint64_t key = first; key < end; key++)
        put(owner, key, CREATE);
}

void set_dirty(struct owner *owner, uint64_t key, bool dirty)
{
    dmem_cache_block *block = get(owner, key, 0);

    block->dirty = dirty;
    CHECK_OK(dmem_cache_unhold(block));
}

dmem_result probe(struct owner *owner, uint64_t key, unsigned flags)
{
    return dmem_cache_find(owner->cache, key, 0, flags, NULL, NULL);
}

bool has(struct owner *owner, uint64_t key)
{
    return probe(owner, key, 0) == DMEM_OK;
}

size_t count_of(struct owner *owner)
{
    size_t blocks;

    CHECK_OK(dmem_cache_get_size(owner->cache, &blocks, NULL));
    return blocks;
}

struct owner *full_pool(size_t count)
{
    struct owner *owner = new_owner(PAGE);

    set_pool(count * PAGE);
    put_range(owner, 0, count);
    CHECK_EQ(owner->asked, 0);
    return owner;
}

uint64_t next_victim(struct owner *owner, unsigned flags)
{
    static uint64_t key = 1000000;

    put(owner, key++, flags);
    CHECK(!has(owner, owner->last_asked));
    return owner->last_asked;
}

bool count_block(dmem_cache_block *block, void *count)
{
    (void)block;
    ++*(size_t *)count;
    return true;
}
