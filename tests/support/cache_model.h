/* A cache that is used at random, in front of a disk that is only a list of seeds. */
#ifndef TESTS_SUPPORT_CACHE_MODEL_H
#define TESTS_SUPPORT_CACHE_MODEL_H

#include "support/cache.h"

enum { MODEL_KEYS = 48 };

struct cache_model {
    uint64_t random;
    _Atomic size_t wrong; /* bytes that were not as last written */
    dmem_cache *cache;
    size_t block_size;
    uint64_t written[MODEL_KEYS];
    _Atomic uint64_t flushed[MODEL_KEYS];
};

void cache_model_open(struct cache_model *model, size_t block_size, uint64_t seed);
void cache_model_step(struct cache_model *model);

/* Also counts the changes that never reached the disk. */
void cache_model_close(struct cache_model *model);

#endif
