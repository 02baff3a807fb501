#include "support/cache_model.h"

static size_t pick(struct cache_model *model, size_t bound)
{
    return random_below(&model->random, bound);
}

/* A block keeps the seed of its pattern in app_data. */
static void put_pattern(const struct cache_model *model, dmem_cache_block *block, uint64_t seed)
{
    fill(block->data, model->block_size, seed);
    block->app_data[0] = seed;
}

static bool flush(dmem_cache_block *block, void *context)
{
    struct cache_model *model = context;

    model->wrong += wrong_bytes(block->data, 0, model->block_size, block->app_data[0]);
    if (block->dirty)
        model->flushed[block->key1] = block->app_data[0];
    return true;
}

static void use_block(struct cache_model *model)
{
    static const unsigned flags[] = {0, LOW, CREATE, CREATE | MRU, MUST, MUST | MRU};
    size_t key = pick(model, MODEL_KEYS);
    size_t choice = pick(model, 8);
    dmem_cache_block *block;
    bool created;
    dmem_result result = dmem_cache_find(model->cache, key, 0,
                                         flags[pick(model, COUNT(flags))] | HOLD, &block, &created);

    if (result == DMEM_ERR_NOT_FOUND || result == DMEM_ERR_OUT_OF_MEMORY)
        return;
    CHECK_OK(result);
    if (created)
        put_pattern(model, block, model->flushed[key]);
    model->wrong += wrong_bytes(block->data, 0, model->block_size, model->written[key]);
    if (choice < 3) {
        model->written[key] = (uint32_t)random_next(&model->random);
        put_pattern(model, block, model->written[key]);
        block->dirty = true;
    }
    if (choice == 3)
        CHECK_OK(dmem_cache_make_lru(block));
    CHECK_OK(choice == 4 && !block->dirty ? dmem_cache_free(block) : dmem_cache_unhold(block));
}

void cache_model_open(struct cache_model *model, size_t block_size, uint64_t seed)
{
    *model = (struct cache_model){.random = seed, .block_size = block_size};
    CHECK_OK(dmem_cache_register(&model->cache, block_size, flush, model));
}

void cache_model_step(struct cache_model *model)
{
    size_t count = 0;

    if (pick(model, 16) == 0)
        set_pool((1 + pick(model, 64)) * 64 * KIB);
    if (pick(model, 16) == 0)
        CHECK_OK(dmem_cache_enumerate(model->cache, count_block, &count));
    CHECK_LE(count, MODEL_KEYS);
    for (size_t left = 1 + pick(model, 16); left > 0; left--)
        use_block(model);
}

void cache_model_close(struct cache_model *model)
{
    CHECK_OK(dmem_cache_unregister(model->cache));
    for (size_t key = 0; key < MODEL_KEYS; key++)
        model->wrong += model->flushed[key] != model->written[key] ? model->block_size : 0;
}
