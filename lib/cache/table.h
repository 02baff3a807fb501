/*
 * One hash table for all caches. It grows and shrinks in place, a few buckets at a time (linear
 * hashing), so that no call pauses for it and readers never meet freed memory.
 */
#ifndef DM_CACHE_TABLE_H
#define DM_CACHE_TABLE_H

#include "cache/entry.h"

struct dm_bucket {
    _Atomic(struct dm_entry *) first;
    _Atomic(const void *) data; /* the first's, or stale: it is only prefetched */
};

struct dm_table {
    _Alignas(64) struct dm_bucket *buckets;
    _Atomic size_t size; /* buckets in use */
    uint64_t seed;       /* so that keys from outside cannot be chosen to collide */
    size_t capacity;
    _Alignas(64) _Atomic uint64_t version; /* odd while entries are changing place */
    size_t count;
    size_t open; /* buckets that may be accessed */
};

extern struct dm_table dm_table __attribute__((visibility("hidden")));

static inline uint64_t dm_table_mix(uint64_t a, uint64_t b)
{
    unsigned __int128 product = (unsigned __int128)a * b;

    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

static inline struct dm_bucket *dm_table_bucket(struct dm_key key)
{
    uint64_t first = dm_table_mix(key.key1 ^ dm_table.seed, UINT64_C(0x9e3779b97f4a7c15));
    uint64_t hash =
        dm_table_mix((first + (uintptr_t)key.cache) ^ key.key2, UINT64_C(0xbf58476d1ce4e5b9));
    size_t size = atomic_load_explicit(&dm_table.size, memory_order_relaxed);
    size_t mask = SIZE_MAX >> __builtin_clzll(size);

    return &dm_table.buckets[hash & (mask >> ((hash & mask) >= size))];
}

/*
 * Without the mutex it may miss, and what it finds has those keys only for as long as its state has
 * the serial number in `*state`.
 */
static inline struct dm_entry *dm_table_find(struct dm_key key, uint64_t *state)
{
    struct dm_bucket *bucket = dm_table_bucket(key);
    struct dm_entry *entry = atomic_load(&bucket->first);

    /* A hit misses the processor's cache twice, for the record and the data. So they overlap. */
    __builtin_prefetch(atomic_load_explicit(&bucket->data, memory_order_relaxed));
    for (; entry != NULL; entry = atomic_load(&entry->next)) {
        *state = atomic_load(&entry->state);
        if (__atomic_load_n(&entry->block.key1, __ATOMIC_ACQUIRE) == key.key1 &&
            __atomic_load_n(&entry->block.key2, __ATOMIC_ACQUIRE) == key.key2 &&
            atomic_load(&entry->cache) == key.cache)
            break;
    }
    return entry;
}

/* Needs no lock. False may also mean that it cannot tell. */
bool dm_table_lacks(const struct dm_key *key);

/* Reserves address space for `most` entries. More than that only make chains longer. */
bool dm_table_start(size_t most);
void dm_table_stop(void);

/* Gives the entry its keys. Its state must not be live. */
void dm_table_insert(struct dm_entry *entry, struct dm_key key);
void dm_table_remove(struct dm_entry *entry);

#endif
