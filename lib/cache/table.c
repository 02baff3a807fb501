#include "cache/table.h"

#include "os/memory.h"
#include "os/sys.h"

#include <sys/random.h>
#include <sys/resource.h>

/* There are from two to eight buckets for each entry. */
#define SPARSE_MIN 2
#define SPARSE_MAX 8

/* The table reserves no more than this part of RLIMIT_AS. */
#define ADDRESSES_PART 64

struct dm_table dm_table;

/* The table changes size by a page of buckets. */
static size_t step(void)
{
    return dm_page() / sizeof *dm_table.buckets;
}

static bool protect(size_t first, size_t end, int protection)
{
    return dm_sys(mprotect, &dm_table.buckets[first], (end - first) * sizeof *dm_table.buckets,
                  protection) == 0;
}

/* Buckets are inaccessible until they are first needed, or mlockall would fill them all. */
static bool open_up_to(size_t size)
{
    if (size > dm_table.open && protect(dm_table.open, size, PROT_READ | PROT_WRITE))
        dm_table.open = size;
    return size <= dm_table.open;
}

bool dm_table_start(size_t most)
{
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};

    (void)getrlimit(RLIMIT_AS, &limit);
    size_t buckets =
        dm_min(most * SPARSE_MIN, limit.rlim_cur / ADDRESSES_PART / sizeof *dm_table.buckets);
    dm_table.capacity = dm_table.open = dm_round_up(buckets + 1, step());
    dm_table.buckets = dm_memory_map(dm_table.capacity * sizeof *dm_table.buckets, 0);
    if (dm_table.buckets != NULL && protect(step(), dm_table.capacity, PROT_NONE))
        dm_table.open = step();
    atomic_store(&dm_table.size, step());
    if (dm_sys(getrandom, &dm_table.seed, sizeof dm_table.seed, GRND_NONBLOCK) < 0)
        dm_table.seed = dm_now();
    return dm_table.buckets != NULL;
}

void dm_table_stop(void)
{
    dm_memory_unmap(dm_table.buckets, dm_table.capacity * sizeof *dm_table.buckets);
    dm_table.buckets = NULL;
}

bool dm_table_lacks(const struct dm_key *key)
{
    uint64_t version = atomic_load(&dm_table.version);
    uint64_t state;

    return version % 2 == 0 && dm_table_find(*key, &state) == NULL &&
           atomic_load(&dm_table.version) == version;
}

static void toggle_version(void)
{
    atomic_store_explicit(&dm_table.version, atomic_load(&dm_table.version) + 1,
                          memory_order_release);
}

static struct dm_bucket *bucket_of(const struct dm_entry *entry)
{
    return dm_table_bucket(
        (struct dm_key){atomic_load(&entry->cache), entry->block.key1, entry->block.key2});
}

static void set_link(_Atomic(struct dm_entry *) *link, struct dm_entry *entry)
{
    atomic_store_explicit(link, entry, memory_order_release);
}

static void set_hint(struct dm_bucket *bucket)
{
    const struct dm_entry *first = atomic_load(&bucket->first);

    if (first != NULL)
        atomic_store_explicit(&bucket->data, first->block.data, memory_order_relaxed);
}

static void push(struct dm_entry *entry)
{
    struct dm_bucket *bucket = bucket_of(entry);

    set_link(&entry->next, atomic_load(&bucket->first));
    set_link(&bucket->first, entry);
    set_hint(bucket);
}

/* Changes the size by a step, and places anew the entries of the buckets that this concerns. */
static void resize(size_t size, size_t first_bucket)
{
    toggle_version();
    atomic_store(&dm_table.size, size);
    for (size_t i = first_bucket; i < first_bucket + step(); i++) {
        struct dm_entry *entry = atomic_load(&dm_table.buckets[i].first);
        set_link(&dm_table.buckets[i].first, NULL);
        while (entry != NULL) {
            struct dm_entry *next = atomic_load(&entry->next);
            push(entry);
            entry = next;
        }
    }
    toggle_version();
}

void dm_table_insert(struct dm_entry *entry, struct dm_key key)
{
    size_t size = atomic_load(&dm_table.size);

    if (++dm_table.count * SPARSE_MIN > size && size < dm_table.capacity &&
        open_up_to(size + step()))
        resize(size + step(), size & SIZE_MAX >> 1 >> __builtin_clzll(size));
    __atomic_store_n(&entry->block.key1, key.key1, __ATOMIC_RELEASE);
    __atomic_store_n(&entry->block.key2, key.key2, __ATOMIC_RELEASE);
    atomic_store_explicit(&entry->cache, key.cache, memory_order_release);
    push(entry);
}

void dm_table_remove(struct dm_entry *entry)
{
    struct dm_bucket *bucket = bucket_of(entry);
    _Atomic(struct dm_entry *) *link = &bucket->first;
    size_t size = atomic_load(&dm_table.size);

    while (atomic_load(link) != entry)
        link = &atomic_load(link)->next;
    toggle_version();
    set_link(link, atomic_load(&entry->next));
    toggle_version();
    set_hint(bucket);
    if (--dm_table.count * SPARSE_MAX < size && size > step()) {
        size -= step();
        resize(size, size);
        (void)dm_memory_drop((uintptr_t)&dm_table.buckets[size], dm_page());
    }
}
