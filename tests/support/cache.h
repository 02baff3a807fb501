/* Caches to test with. Every helper but probe fails the test if a call does. */
#ifndef TESTS_SUPPORT_CACHE_H
#define TESTS_SUPPORT_CACHE_H

#include "support/paging.h"

#include <stdatomic.h>

enum {
    CREATE = DMEM_CACHE_CREATE,
    HOLD = DMEM_CACHE_HOLD,
    MRU = DMEM_CACHE_MAKE_MRU,
    LOW = DMEM_CACHE_LOW_PRIORITY,
    MUST = DMEM_CACHE_MUST_CREATE
};

/* A cache whose blocks hold the pattern of seed key1 + 1, and what its callback has seen. */
struct owner {
    dmem_cache *cache;
    size_t block_size;
    bool (*answer)(struct owner *owner, dmem_cache_block *block); /* null: yes */
    _Atomic size_t asked, flushed;
    _Atomic uint64_t last_asked;
};

struct owner *new_owner(size_t block_size);
void set_pool(size_t bytes);
dmem_cache_block *get(struct owner *owner, uint64_t key, unsigned flags);
void put(struct owner *owner, uint64_t key, unsigned flags);
void put_range(struct owner *owner, uint64_t first, uint64_t end);
void set_dirty(struct owner *owner, uint64_t key, bool dirty);
dmem_result probe(struct owner *owner, uint64_t key, unsigned flags);
bool has(struct owner *owner, uint64_t key);
size_t count_of(struct owner *owner);

/* A full pool of `count` blocks, whose keys from 0 up are from oldest to newest. */
struct owner *full_pool(size_t count);

/* Creates a block, and returns the key of the one that went for it. */
uint64_t next_victim(struct owner *owner, unsigned flags);

bool count_block(dmem_cache_block *block, void *count);

#endif
