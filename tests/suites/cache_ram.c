/* The block cache gives its RAM back. */
#include "pager/pager.h"
#include "support/cache.h"

#include <criterion/criterion.h>

static void shrink_pool(void)
{
    set_pool(4 * MIB);
}

static void shrink_working_set(void)
{
    CHECK_OK(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE, 4 * MIB));
}

static void lower_ceiling(void)
{
    dm_pager_set_ceiling(DM_CEILING_DAEMON, 4 * MIB);
}

static void lower_target(void)
{
    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_CACHE, 4 * MIB, 64 * MIB));
}

/* The oldest block is held, the next dirty, and the third was used last. */
static void check_shrinking(size_t block_size, void (*shrink)(void))
{
    struct owner *owner = new_owner(block_size);
    size_t count = 16 * MIB / block_size;

    set_pool(64 * MIB);
    put_range(owner, 0, count);
    dmem_cache_block *held = get(owner, 0, 0);
    set_dirty(owner, 1, true);
    put(owner, 2, MRU);
    size_t full = rss();
    shrink();
    AWAIT(pool_stats(DMEM_POOL_CACHE).resident_bytes <= 4 * MIB);
    AWAIT(rss() + 11 * MIB <= full);
    CHECK_LE(2 * MIB / block_size, count_of(owner));
    CHECK_BYTES(held->data, block_size, 1);
    CHECK(!has(owner, 1) && owner->flushed == 1);
    put(owner, 2, 0);
    put(owner, count - 1, 0);
}

Test(cache, ram_goes_back_when_the_pool_shrinks)
{
    check_shrinking(PAGE, shrink_pool);
}

Test(cache, ram_goes_back_when_the_working_set_shrinks)
{
    check_shrinking(PAGE + 272, shrink_working_set);
}

Test(cache, ram_goes_back_when_a_ceiling_drops)
{
    check_shrinking(512, lower_ceiling);
}

Test(cache, ram_goes_back_when_the_pool_is_over_its_target)
{
    check_shrinking(64 * KIB, lower_target);
}

Test(cache, shrinking_goes_on_after_blocks_were_used_or_let_go)
{
    struct owner *owner = full_pool(8);
    dmem_cache_block *held[4];

    sleep_ms(30);
    for (uint64_t key = 0; key < 8; key++)
        put(owner, key, MRU);
    for (uint64_t key = 0; key < COUNT(held); key++)
        held[key] = get(owner, key, 0);
    set_pool(PAGE);
    AWAIT(count_of(owner) == COUNT(held));
    for (size_t i = 0; i < COUNT(held); i++)
        CHECK_OK(dmem_cache_unhold(held[i]));
    AWAIT(pool_stats(DMEM_POOL_CACHE).resident_bytes <= PAGE);
}

Test(cache, records_of_tiny_blocks_count_toward_the_pool)
{
    struct owner *owner = new_owner(16);
    size_t before = rss();

    SKIP_IF(DM_SANITIZED, "a sanitizer's own memory would count");
    set_pool(MIB);
    put_range(owner, 0, 40000);
    CHECK_LE(rss(), before + 3 * MIB);
    CHECK(has(owner, 39999));
}

Test(cache, blocks_and_groups_give_way_to_each_other_by_age)
{
    struct owner *owner = new_owner(64 * KIB);

    set_pool(64 * MIB);
    CHECK_OK(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE, 12 * MIB));
    char *memory = map_filled(8 * MIB, 1);
    (void)group_of(memory, 8 * MIB);
    sleep_ms(30);
    uint64_t key = 0;
    while (probe(owner, key, LOW) == DMEM_OK)
        key++;
    CHECK_LE(key, 64);
    put_range(owner, key, 160);
    CHECK(is_absent(memory, 8 * MIB));
    CHECK_EQ(count_of(owner), 160);

    sleep_ms(30);
    CHECK_BYTES(memory, 8 * MIB, 1);
    CHECK_LE(pool_stats(DMEM_POOL_CACHE).resident_bytes, 4 * MIB);
    CHECK(!has(owner, 0) && has(owner, 159));
}

static char *journal;

static bool flush_into_a_group(struct owner *owner, dmem_cache_block *block)
{
    (void)owner;
    poke(journal + block->key1 * PAGE, 1);
    return true;
}

Test(cache, a_callback_may_fault_while_the_pager_waits_for_it)
{
    struct owner *owner = new_owner(64 * KIB);

    set_pool(64 * MIB);
    journal = evicted_sample(2 * MIB, 1).memory;
    put_range(owner, 0, 128);
    owner->answer = flush_into_a_group;
    shrink_working_set();
    AWAIT(pool_stats(DMEM_POOL_CACHE).resident_bytes <= 4 * MIB);
    CHECK(peek(journal) == 1);
}

/* VmData counts what is writable, and so what mlockall would fill. */
Test(cache, a_small_cache_makes_few_addresses_writable)
{
    SKIP_IF(DM_SANITIZED, "a sanitizer's own memory would count");
    CHECK_OK(dmem_init(NULL, 0));
    size_t before = proc_value("/proc/self/status", "VmData:");
    put_range(new_owner(256), 0, 2000);
    CHECK_LE(proc_value("/proc/self/status", "VmData:"), before + 32 * MIB);
}
