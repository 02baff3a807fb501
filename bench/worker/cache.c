/* A hit in the block cache, beside a lookup in a plain hash table under a mutex. */
#include "data.h"
#include "threads.h"

#include <stdlib.h>

struct entry {
    uint64_t key1, key2;
    struct entry *next;
    uint64_t *data;
};

struct table {
    pthread_mutex_t mutex;
    struct entry **buckets;
    size_t mask;
};

struct lookups {
    struct table *table; /* null for the cache */
    dmem_cache *cache;
    unsigned flags;
    size_t blocks, steps;
    uint64_t random;
};

enum { FILE_KEY = 7 };

static struct entry **bucket_of(const struct table *table, uint64_t key1, uint64_t key2)
{
    return &table->buckets[scramble(key1 * 31 + key2) & table->mask];
}

static uint64_t read_from_table(struct table *table, uint64_t key)
{
    const struct entry *entry;
    uint64_t word;

    pthread_mutex_lock(&table->mutex);
    entry = *bucket_of(table, FILE_KEY, key);
    while (entry && (entry->key1 != FILE_KEY || entry->key2 != key))
        entry = entry->next;
    if (!entry)
        fail("the table lost an entry");
    word = *entry->data;
    pthread_mutex_unlock(&table->mutex);
    return word;
}

static uint64_t read_from_cache(dmem_cache *cache, unsigned flags, uint64_t key)
{
    dmem_cache_block *block;
    uint64_t word;

    MUST(dmem_cache_find(cache, FILE_KEY, key, flags, &block, NULL));
    word = *(const uint64_t *)block->data;
    MUST(dmem_cache_unhold(block));
    return word;
}

static void *run(void *context)
{
    struct lookups lookups = *(struct lookups *)context;

    for (size_t i = 0; i < lookups.steps; i++) {
        uint64_t key = random_below(&lookups.random, lookups.blocks);
        uint64_t word = lookups.table ? read_from_table(lookups.table, key)
                                      : read_from_cache(lookups.cache, lookups.flags, key);

        if (word != ~key)
            fail("wrong data in block %zu", (size_t)key);
    }
    *(struct lookups *)context = lookups;
    return NULL;
}

/* At most half full, with its entries side by side. */
static struct table *make_table(size_t blocks, size_t block_size)
{
    static struct table table = {.mutex = PTHREAD_MUTEX_INITIALIZER};
    struct entry *entries = (struct entry *)map_huge(blocks * sizeof *entries);
    char *data = map_huge(blocks * block_size);

    while (table.mask < 2 * blocks - 1)
        table.mask = 2 * table.mask + 1;
    table.buckets = allocate(table.mask + 1, sizeof(struct entry *));
    for (uint64_t key = 0; key < blocks; key++) {
        struct entry **bucket = bucket_of(&table, FILE_KEY, key);

        entries[key] =
            (struct entry){FILE_KEY, key, *bucket, (uint64_t *)(data + key * block_size)};
        *entries[key].data = ~key;
        *bucket = &entries[key];
    }
    return &table;
}

static bool keep_block(dmem_cache_block *block, void *context)
{
    (void)block;
    (void)context;
    return false;
}

static dmem_cache *make_cache(size_t blocks, size_t block_size)
{
    dmem_cache *cache;

    MUST(dmem_set_pool_limits(DMEM_POOL_CACHE, SIZE_MAX, SIZE_MAX));
    MUST(dmem_cache_register(&cache, block_size, keep_block, NULL));
    for (uint64_t key = 0; key < blocks; key++) {
        dmem_cache_block *block;

        MUST(dmem_cache_find(cache, FILE_KEY, key, DMEM_CACHE_CREATE | DMEM_CACHE_HOLD, &block,
                             NULL));
        *(uint64_t *)block->data = ~key;
        MUST(dmem_cache_unhold(block));
    }
    return cache;
}

void bench_cache(void)
{
    size_t threads = parameter("threads");
    struct lookups *all = allocate(threads, sizeof *all);
    struct lookups first = {
        .flags = DMEM_CACHE_HOLD | (parameter("reorder") ? DMEM_CACHE_MAKE_MRU : 0),
        .blocks = parameter("blocks"),
        .steps = parameter("steps"),
    };

    if (parameter_is("method", "directmemory"))
        first.cache = make_cache(first.blocks, parameter("size"));
    else
        first.table = make_table(first.blocks, parameter("size"));
    for (size_t i = 0; i < threads; i++) {
        all[i] = first;
        all[i].random = i << 48;
    }
    while (next_round())
        time_threads(run, all, threads, sizeof *all, "hit", first.steps);
    free(all);
}
