#include "cache/blocks.h"

#include "cache/recency.h"
#include "cache/table.h"

#include <string.h>

/* Records beyond this are charged to the pool. So a small pool of n blocks' size holds n blocks. */
#define RECORDS_FREE DM_MIB

static struct dm_slabs records;
static uint64_t last_serial;

bool dm_blocks_start(size_t max_memory)
{
    dm_slabs_init(&records, dm_round_up(sizeof(struct dm_entry), 64));
    return dm_table_start(max_memory / (4 * records.slot_size));
}

void dm_blocks_stop(void)
{
    dm_slabs_destroy(&records);
    dm_table_stop();
}

size_t dm_blocks_bytes(void)
{
    return dm_slabs_resident() - dm_min(records.resident, RECORDS_FREE);
}

size_t dm_block_cost(const dmem_cache *cache)
{
    return dm_slabs_cost(&cache->data) +
           (records.resident < RECORDS_FREE ? 0 : dm_slabs_cost(&records));
}

size_t dm_blocks_fitting(const dmem_cache *cache, size_t bytes)
{
    const struct dm_slabs *data = &cache->data;
    size_t vacant = dm_less(data->resident / data->slab_size * data->slots, cache->count);
    size_t record_bytes = data->slots * records.slab_size / records.slots;
    size_t unpaid = dm_less(RECORDS_FREE, records.resident);
    size_t slabs = dm_min(bytes / data->slab_size, (dm_min(bytes, SIZE_MAX / 2) + unpaid) /
                                                       (data->slab_size + record_bytes));

    return vacant + slabs * data->slots;
}

static uint64_t next_serial(void)
{
    return last_serial += DM_SERIAL_ONE;
}

struct dm_entry *dm_block_create(struct dm_key key, unsigned holds)
{
    struct dm_slab *slab;
    struct dm_entry *entry = dm_slabs_take(&records, &slab);

    if (entry == NULL)
        return NULL;
    entry->own_slab = slab;
    __atomic_store_n(&entry->block.data, dm_slabs_take(&key.cache->data, &entry->data_slab),
                     __ATOMIC_RELAXED);
    if (entry->block.data == NULL) {
        dm_slabs_put(&records, slab, entry);
        return NULL;
    }
    memset(entry->block.app_data, 0, sizeof entry->block.app_data);
    entry->block.dirty = false;
    dm_list_init(&entry->in_cache);
    dm_list_put_after(&key.cache->entries, &entry->in_cache);
    key.cache->count++;
    dm_recency_add(entry);
    dm_table_insert(entry, key);
    atomic_store_explicit(&entry->state, next_serial() | DM_LIVE | holds, memory_order_release);
    return entry;
}

static void release(struct dm_entry *entry)
{
    dm_list_unlink(&entry->in_cache);
    dm_slabs_put(&atomic_load(&entry->cache)->data, entry->data_slab, entry->block.data);
    dm_slabs_put(&records, entry->own_slab, entry);
}

bool dm_block_destroy(struct dm_entry *entry, unsigned holds)
{
    uint64_t state = atomic_load(&entry->state);

    do
        if ((state & DM_HOLDS) > holds)
            return false;
    while (!atomic_compare_exchange_weak(&entry->state, &state, 0));
    dm_table_remove(entry);
    dm_recency_remove(entry);
    atomic_load(&entry->cache)->count--;
    if (!dm_is_visited(entry))
        release(entry);
    return true;
}

/* A claim keeps hits away while the keys change. Holds may come and go throughout. */
void dm_block_rekey(struct dm_entry *entry, struct dm_key key)
{
    uint64_t claimed = atomic_fetch_or(&entry->state, DM_CLAIMED) & DM_CLAIMED;
    uint64_t serial = next_serial();

    dm_table_remove(entry);
    dm_table_insert(entry, key);
    uint64_t state = atomic_load(&entry->state);
    while (!atomic_compare_exchange_weak(&entry->state, &state,
                                         serial | (state % DM_SERIAL_ONE & ~DM_CLAIMED) | claimed))
        ;
}

void dm_block_leave(struct dm_block_visit *visit)
{
    struct dm_entry *entry = visit->entry;

    dm_block_visit_end(visit);
    if (dm_entry_is(entry, DM_LIVE)) {
        if (visit->claims)
            atomic_fetch_and(&entry->state, ~DM_CLAIMED);
        dm_recency_restore(entry);
    } else if (!dm_is_visited(entry)) {
        release(entry);
    }
}

bool dm_block_reclaim(struct dm_entry *entry, bool insist)
{
    const dmem_cache *cache = atomic_load(&entry->cache);
    struct dm_block_visit visit;
    bool given = false;

    dm_block_visit_begin(&visit, entry, true);
    if (cache->reclaim != NULL) {
        dm_cache_unlock();
        given = cache->reclaim(&entry->block, cache->context);
        dm_cache_lock();
    }
    /* The callback may have freed the block, or left a hold on it. */
    if (dm_entry_is(entry, DM_LIVE) && !dm_entry_is(entry, DM_HOLDS) &&
        (given || ((insist || cache->reclaim == NULL) && !entry->block.dirty)))
        (void)dm_block_destroy(entry, 0);
    bool gone = !dm_entry_is(entry, DM_LIVE);
    if (!gone)
        dm_recency_renew(entry);
    dm_block_leave(&visit);
    return gone;
}
