#include "cache/cache.h"

#include "cache/blocks.h"
#include "cache/room.h"
#include "os/memory.h"
#include "os/sys.h"
#include "os/thread.h"
#include "pager/pager.h"

#include <directmemory/runtime.h>

_Alignas(64) pthread_mutex_t dm_cache_mutex = PTHREAD_MUTEX_INITIALIZER;
_Alignas(64) _Atomic bool dm_cache_running;

static bool started; /* under the mutex */
static struct dm_thread shrinker;
static _Atomic bool stopping;

/* Every change under the mutex may have changed which block is the oldest. */
static void finish(void)
{
    dm_recency_publish();
    dm_cache_unlock();
}

/* ---- The cache's thread ---- */

static void shrink_on_demand(void *unused)
{
    struct dm_status status;

    (void)unused;
    while (!atomic_load(&stopping)) {
        size_t bytes = dm_pager_cache_await();
        if (bytes == 0)
            continue;
        dm_pager_status(&status);
        dm_cache_lock();
        dm_room_shrink(bytes, status.demand > status.limit);
        finish();
    }
}

/* Without the mutex, since starting a thread calls malloc. */
static dmem_result start_thread(struct dm_error *error)
{
    if (atomic_load(&dm_cache_running) || atomic_exchange(&dm_cache_running, true))
        return DMEM_OK;
    int result = dm_thread_start_for_callbacks(&shrinker, "dmem-cache", shrink_on_demand, NULL);
    if (result == 0)
        return DMEM_OK;
    atomic_store(&dm_cache_running, false);
    return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot start the block cache's thread: %s",
                   dm_errno_text(result));
}

/* ---- Caches ---- */

static bool start(void)
{
    struct dm_status status;
    const char *store_dir;
    unsigned features = dm_pager_features(&store_dir);

    dm_pager_status(&status);
    dm_cache_lock();
    dm_slabs_allow_huge_pages((features & DMEM_CAP_HUGE_PAGES) != 0);
    bool ready = started = started || dm_blocks_start(status.max_memory);
    dm_cache_unlock();
    return ready;
}

dmem_result dm_cache_register(dmem_cache **cache, size_t block_size, dmem_cache_reclaim_fn reclaim,
                              void *context, struct dm_error *error)
{
    dmem_result result = start_thread(error);

    if (result != DMEM_OK)
        return result;
    dmem_cache *made = start() ? dm_memory_map(sizeof *made, 0) : NULL;
    if (made == NULL)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot map memory for a cache's records");
    made->reclaim = reclaim;
    made->context = context;
    dm_slabs_init(&made->data, block_size);
    dm_list_init(&made->entries);
    *cache = made;
    return DMEM_OK;
}

static bool claimed_elsewhere(const struct dm_entry *entry)
{
    return dm_count_claims(false, entry) != 0;
}

static bool is_in_use(const dmem_cache *cache)
{
    DM_LIST_EACH(entry, &cache->entries, struct dm_entry, in_cache)
        if (!claimed_elsewhere(entry) && (dm_entry_is(entry, DM_HOLDS) || dm_is_visited(entry)))
            return true;
    return false;
}

/* Returns why it could not, or null. */
static const char *empty(dmem_cache *cache)
{
    static const char in_use[] = "one of its blocks is held, or a callback is running on it";

    if (is_in_use(cache))
        return in_use;
    while (!dm_list_empty(&cache->entries)) {
        struct dm_entry *entry = DM_OWNER(cache->entries.prev, struct dm_entry, in_cache);
        if (claimed_elsewhere(entry) && dm_await_claims())
            continue;
        if (dm_is_visited(entry) || !dm_recency_claim(entry))
            return in_use;
        if (!dm_block_reclaim(entry, true))
            return "its owner keeps a dirty block: flush it, or free it with dmem_cache_free";
    }
    return NULL;
}

dmem_result dm_cache_unregister(dmem_cache *cache, struct dm_error *error)
{
    dm_cache_lock();
    const char *obstacle = empty(cache);
    if (obstacle == NULL)
        dm_slabs_destroy(&cache->data);
    dm_room_tidy(true);
    finish();
    if (obstacle != NULL)
        return dm_fail(error, DMEM_ERR_BUSY, "cannot unregister the cache: %s", obstacle);
    dm_memory_unmap(cache, sizeof *cache);
    return DMEM_OK;
}

/* The visit keeps the entry in the list, so that the walk can go on from it. */
void dm_cache_enumerate(dmem_cache *cache, dmem_cache_visit_fn function, void *context)
{
    bool more = true;

    dm_cache_lock();
    for (struct dm_list *link = cache->entries.next; more && link != &cache->entries;) {
        struct dm_entry *entry = DM_OWNER(link, struct dm_entry, in_cache);
        struct dm_block_visit visit;
        dm_block_visit_begin(&visit, entry, false);
        while (claimed_elsewhere(entry) && dm_await_claims())
            ;
        if (dm_entry_is(entry, DM_LIVE) && !claimed_elsewhere(entry)) {
            dm_cache_unlock();
            more = function(&entry->block, context);
            dm_cache_lock();
        }
        link = link->next;
        dm_block_leave(&visit);
    }
    dm_room_tidy(false);
    finish();
}

void dm_cache_get_size(const dmem_cache *cache, size_t *blocks, size_t *bytes)
{
    dm_cache_lock();
    *blocks = cache->count;
    *bytes = cache->data.resident;
    dm_cache_unlock();
}

size_t dm_cache_available(const dmem_cache *cache)
{
    dm_cache_lock();
    size_t blocks = dm_blocks_fitting(cache, dm_room_spare());
    dm_cache_unlock();
    return blocks;
}

/* ---- Blocks ---- */

static dmem_result gone(struct dm_error *error)
{
    return dm_fail(error, DMEM_ERR_INVALID, "the block has been freed or taken: hold it first");
}

dmem_result dm_cache_hold(struct dm_entry *entry, struct dm_error *error)
{
    uint64_t state = atomic_load(&entry->state);

    do {
        if ((state & DM_LIVE) == 0)
            return gone(error);
        if ((state & DM_HOLDS) == DM_HOLDS)
            return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "the block has too many holds");
    } while (!atomic_compare_exchange_weak(&entry->state, &state, state + 1));
    return DMEM_OK;
}

bool dm_cache_unhold_aside(struct dm_entry *entry)
{
    dm_cache_lock();
    bool held = dm_entry_is(entry, DM_HOLDS);
    if (held) {
        atomic_fetch_sub(&entry->state, 1);
        dm_recency_restore(entry);
    }
    finish();
    return held;
}

static dmem_result use(struct dm_entry *entry, unsigned flags, struct dm_error *error)
{
    dmem_result result = (flags & DMEM_CACHE_HOLD) != 0 ? dm_cache_hold(entry, error) : DMEM_OK;

    if (result == DMEM_OK && (flags & DMEM_CACHE_MAKE_MRU) != 0)
        dm_recency_stamp(entry);
    return result;
}

static dmem_result no_room(unsigned flags, struct dm_error *error)
{
    const char *cause = "every block is held or kept by its owner";

    if ((flags & DMEM_CACHE_LOW_PRIORITY) != 0)
        cause = "DMEM_CACHE_LOW_PRIORITY takes no block";
    else if ((flags & DMEM_CACHE_MUST_CREATE) == 0)
        cause = "every block is held, dirty or kept by its owner";
    return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY,
                   "the cache pool has no room for a block, and %s; see dmem_set_pool_limits and "
                   "DMEM_CACHE_SIZE",
                   cause);
}

/* Each round may let go of the mutex, so each looks the key up again. */
static dmem_result find_locked(struct dm_key key, unsigned flags, struct dm_entry **entry,
                               bool *created, struct dm_error *error)
{
    struct dm_room_search search = {.flags = flags};
    uint64_t state;

    for (;;) {
        if ((*entry = dm_table_find(key, &state)) != NULL) {
            if (!claimed_elsewhere(*entry))
                return use(*entry, flags, error);
            if (!dm_await_claims())
                return dm_fail(error, DMEM_ERR_BUSY, "another thread is reclaiming the block");
        } else if ((flags & DM_CACHE_CREATING) == 0) {
            return DMEM_ERR_NOT_FOUND;
        } else if (dm_room_suffices(key.cache, &search)) {
            break;
        } else if (!dm_room_make(key.cache, &search)) {
            return no_room(flags, error);
        }
    }
    if ((*entry = dm_block_create(key, (flags & DMEM_CACHE_HOLD) != 0)) == NULL)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot map memory for a cache's blocks");
    *created = true;
    return DMEM_OK;
}

/* Unlike a passing hold, this cannot make another thread's dmem_cache_free fail. */
static bool try_find_unheld(struct dm_key key, unsigned flags)
{
    uint64_t state;
    struct dm_entry *entry = dm_table_find(key, &state);

    if (entry == NULL || (state & (DM_LIVE | DM_CLAIMED)) != DM_LIVE ||
        (atomic_load(&entry->state) | DM_HOLDS) != (state | DM_HOLDS))
        return false;
    /* Should the record be reused just now, a block that is new anyway gets the stamp. */
    if ((flags & DMEM_CACHE_MAKE_MRU) != 0)
        dm_recency_stamp(entry);
    return true;
}

dmem_result dm_cache_find(const struct dm_key *key, unsigned flags, struct dm_entry **entry,
                          bool *created, struct dm_error *error)
{
    dmem_result result = start_thread(error);

    if (result != DMEM_OK || ((flags & DMEM_CACHE_HOLD) == 0 && try_find_unheld(*key, flags)))
        return result;
    if ((flags & DM_CACHE_CREATING) == 0 && dm_table_lacks(key))
        return DMEM_ERR_NOT_FOUND;
    dm_cache_lock();
    result = find_locked(*key, flags, entry, created, error);
    finish();
    return result;
}

dmem_result dm_cache_free(struct dm_entry *entry, struct dm_error *error)
{
    dmem_result result = DMEM_OK;

    dm_cache_lock();
    if (!dm_entry_is(entry, DM_LIVE))
        result = gone(error);
    else if (!dm_block_destroy(entry, 1))
        result = dm_fail(error, DMEM_ERR_BUSY, "cannot free a block that has more than one hold");
    dm_room_tidy(false);
    finish();
    return result;
}

dmem_result dm_cache_rekey(struct dm_entry *entry, uint64_t key1, uint64_t key2,
                           struct dm_error *error)
{
    struct dm_key key = {atomic_load(&entry->cache), key1, key2};
    dmem_result result = DMEM_OK;
    struct dm_entry *other;
    uint64_t state;

    dm_cache_lock();
    while ((other = dm_table_find(key, &state)) != NULL && claimed_elsewhere(other) &&
           dm_await_claims())
        ;
    if (!dm_entry_is(entry, DM_LIVE))
        result = gone(error);
    else if (other == NULL)
        dm_block_rekey(entry, key);
    else if (other != entry)
        result = dm_fail(error, DMEM_ERR_BUSY, "another block of the cache has those keys");
    dm_cache_unlock();
    return result;
}

void dm_cache_make_lru(struct dm_entry *entry)
{
    dm_cache_lock();
    if (dm_entry_is(entry, DM_LIVE))
        dm_recency_make_oldest(entry);
    finish();
}

/* ---- Life cycle ---- */

void dm_cache_stop(void)
{
    if (atomic_load(&dm_cache_running)) {
        atomic_store(&stopping, true);
        dm_pager_cache_interrupt();
        dm_thread_join(&shrinker);
        atomic_store(&stopping, false);
        atomic_store(&dm_cache_running, false);
    }
    dm_cache_lock();
    if (started)
        dm_blocks_stop();
    started = false;
    dm_cache_unlock();
}

void dm_cache_fork_prepare(void)
{
    dm_cache_lock();
}

void dm_cache_fork_parent(void)
{
    dm_cache_unlock();
}

/* A callback that another thread was running counts as refused. */
void dm_cache_fork_child(void)
{
    for (struct dm_block_visit *visit; (visit = dm_foreign_visit()) != NULL;)
        dm_block_leave(visit);
    /* Unless a callback has forked: then this is the cache's thread, on that very stack. */
    if (shrinker.stack == NULL || !pthread_equal(shrinker.handle, pthread_self())) {
        dm_thread_forget(&shrinker);
        atomic_store(&dm_cache_running, false);
    }
    dm_room_fork_child();
    finish();
}
