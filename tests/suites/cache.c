/* The block cache: finding blocks, what may be taken for new ones, and the callbacks. */
#include "support/cache.h"

#include <criterion/criterion.h>

static bool refuse(struct owner *owner, dmem_cache_block *block)
{
    (void)owner;
    (void)block;
    return false;
}

/* ---- Finding ---- */

Test(cache, a_block_is_found_by_its_cache_and_both_keys)
{
    struct owner *owner = new_owner(100);
    dmem_cache_block *block, *again;
    bool created = true;

    CHECK_RESULT(dmem_cache_find(owner->cache, 1, 2, HOLD, &block, &created), DMEM_ERR_NOT_FOUND);
    CHECK(block == NULL && !created);
    CHECK_CONTAINS(dmem_last_error(), "no block");
    CHECK_OK(dmem_cache_find(owner->cache, 1, 2, CREATE | HOLD, &block, &created));
    CHECK(created && block->key1 == 1 && block->key2 == 2 && !block->dirty);
    CHECK_BYTES(block->app_data, sizeof block->app_data, 0);
    CHECK_OK(dmem_cache_find(owner->cache, 1, 2, CREATE | HOLD, &again, &created));
    CHECK(again == block && !created);
    CHECK_RESULT(dmem_cache_find(owner->cache, 2, 1, 0, NULL, NULL), DMEM_ERR_NOT_FOUND);
    CHECK_RESULT(dmem_cache_find(owner->cache, 1, 3, 0, NULL, NULL), DMEM_ERR_NOT_FOUND);
    CHECK_RESULT(dmem_cache_find(new_owner(100)->cache, 1, 2, 0, NULL, NULL), DMEM_ERR_NOT_FOUND);

    CHECK_RESULT(dmem_cache_free(block), DMEM_ERR_BUSY);
    CHECK_OK(dmem_cache_unhold(block));
    CHECK(dmem_cache_is_held(block));
    memset(block->app_data, 1, sizeof block->app_data);
    block->dirty = true;
    CHECK_OK(dmem_cache_free(block));
    CHECK_EQ(owner->asked, 0);
    CHECK_OK(dmem_cache_find(owner->cache, 1, 2, CREATE | HOLD, &block, &created));
    CHECK(created && !block->dirty);
    CHECK_BYTES(block->app_data, sizeof block->app_data, 0);
}

Test(cache, bad_arguments_are_refused)
{
    struct owner *owner = new_owner(100);
    dmem_cache_block *block;
    dmem_cache *cache;
    size_t count;

    CHECK_RESULT(dmem_cache_register(NULL, 1, NULL, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_cache_register(&cache, 0, NULL, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_cache_register(&cache, SIZE_MAX, NULL, NULL), DMEM_ERR_INVALID);
    CHECK_CONTAINS(dmem_last_error(), "block size");
    for (int present = 0; present < 2; present++) {
        CHECK_RESULT(dmem_cache_find(NULL, 0, 0, HOLD, &block, NULL), DMEM_ERR_INVALID);
        CHECK_RESULT(dmem_cache_find(owner->cache, 0, 0, CREATE, &block, NULL), DMEM_ERR_INVALID);
        CHECK_RESULT(dmem_cache_find(owner->cache, 0, 0, HOLD | 32, &block, NULL),
                     DMEM_ERR_INVALID);
        CHECK_RESULT(dmem_cache_find(owner->cache, 0, 0, HOLD | LOW | MUST, &block, NULL),
                     DMEM_ERR_INVALID);
        CHECK_RESULT(probe(owner, 0, CREATE | HOLD), DMEM_ERR_INVALID);
        CHECK_EQ(count_of(owner), (size_t)present);
        put(owner, 0, CREATE);
    }
    CHECK_RESULT(dmem_cache_unregister(NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_cache_hold(NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_cache_unhold(NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_cache_free(NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_cache_rekey(NULL, 0, 0), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_cache_make_mru(NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_cache_make_lru(NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_cache_enumerate(owner->cache, NULL, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_cache_get_size(NULL, &count, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_cache_check_available(owner->cache, NULL), DMEM_ERR_INVALID);
    CHECK(!dmem_cache_is_held(NULL));

    block = get(owner, 0, 0);
    CHECK_OK(dmem_cache_unhold(block));
    CHECK_RESULT(dmem_cache_unhold(block), DMEM_ERR_NOT_LOCKED);
}

Test(cache, blocks_of_every_size_are_aligned_and_apart)
{
    const size_t sizes[] = {1, 17, 512, PAGE - 1, PAGE, PAGE + 272, 100000, 5 * MIB};

    set_pool(64 * MIB);
    for (size_t i = 0; i < COUNT(sizes); i++) {
        struct owner *owner = new_owner(sizes[i]);
        size_t count = dm_min(300, 10 * MIB / sizes[i]);
        size_t bytes;
        put_range(owner, 0, count);
        for (uint64_t key = 0; key < count; key++)
            CHECK_EQ((uintptr_t)get(owner, key, 0)->data % (sizes[i] % PAGE == 0 ? PAGE : 16), 0);
        CHECK_OK(dmem_cache_get_size(owner->cache, NULL, &bytes));
        CHECK_LE(count * sizes[i], bytes);
        CHECK_LE(bytes, count * (sizes[i] + 16) * 8 / 7 + 8 * PAGE);
    }
}

Test(cache, keys_stay_findable_while_the_table_grows_and_shrinks)
{
    enum { KEYS = 20000 };
    struct owner *owner = new_owner(8);

    put_range(owner, 0, KEYS);
    for (uint64_t key = 0; key < KEYS; key++)
        if (key % 100 != 0)
            CHECK_OK(dmem_cache_free(get(owner, key, 0)));
    for (uint64_t key = 0; key < KEYS; key++)
        CHECK(has(owner, key) == (key % 100 == 0));
}

Test(cache, a_block_can_change_its_keys)
{
    struct owner *owner = full_pool(2);
    dmem_cache_block *block = get(owner, 0, 0);

    CHECK_RESULT(dmem_cache_rekey(block, 1, 0), DMEM_ERR_BUSY);
    CHECK_OK(dmem_cache_rekey(block, 0, 0));
    CHECK_OK(dmem_cache_rekey(block, 7, 0));
    CHECK_BYTES(block->data, PAGE, 1);
    fill(block->data, PAGE, 8);
    CHECK_OK(dmem_cache_unhold(block));
    CHECK(!has(owner, 0) && has(owner, 7));
    CHECK_EQ(next_victim(owner, CREATE), 7);
}

/* ---- What may be taken ---- */

enum state { FREE, CLEAN, DIRTY, HELD, HELD_DIRTY, CLEAN_KEPT, DIRTY_KEPT, STATES };

/* A pool with room for one block, which is in that state. */
static void check_cell(unsigned flags, enum state state, bool creates, size_t asks)
{
    struct owner *owner = new_owner(PAGE);
    dmem_cache_block *held = NULL;

    set_context("flags %#x against state %d", flags, state);
    if (state != FREE) {
        put(owner, 0, CREATE);
        set_dirty(owner, 0, state == DIRTY || state == HELD_DIRTY || state == DIRTY_KEPT);
        held = state == HELD || state == HELD_DIRTY ? get(owner, 0, 0) : NULL;
        owner->answer = state >= CLEAN_KEPT ? refuse : NULL;
    }
    dmem_result refusal = flags == 0 ? DMEM_ERR_NOT_FOUND : DMEM_ERR_OUT_OF_MEMORY;
    CHECK_RESULT(probe(owner, 1, flags), creates ? DMEM_OK : refusal);
    CHECK(has(owner, 1) == creates);
    CHECK_EQ(owner->asked, asks);
    CHECK_EQ(owner->flushed, state == DIRTY || state == DIRTY_KEPT ? asks : 0);
    if (state != FREE && !creates)
        put(owner, 0, flags);
    CHECK_EQ(count_of(owner), state != FREE || creates);
    if (held != NULL)
        CHECK_OK(dmem_cache_unhold(held));
    owner->answer = NULL;
    CHECK_OK(dmem_cache_unregister(owner->cache));
}

Test(cache, each_flag_takes_what_it_may_and_no_more)
{
    /* In the order of the states: + is created, ! after asking the owner, ? asks in vain. */
    static const struct {
        unsigned flags;
        const char *cells;
    } rows[] = {{0, "-------"},      {LOW, "+------"},  {LOW | CREATE, "+------"},
                {CREATE, "+!---?-"}, {MUST, "+!!--??"}, {MUST | CREATE, "+!!--??"}};

    set_pool(PAGE);
    for (size_t i = 0; i < COUNT(rows); i++)
        for (enum state state = FREE; state < STATES; state++)
            check_cell(rows[i].flags, state, strchr("+!", rows[i].cells[state]) != NULL,
                       strchr("!?", rows[i].cells[state]) != NULL);
}

Test(cache, only_make_mru_and_make_lru_change_the_order)
{
    static const uint64_t expected[] = {6, 5, 0, 1, 4, 7, 2, 3};
    struct owner *owner = full_pool(8);

    put(owner, 0, CREATE);
    CHECK(has(owner, 1));
    CHECK_OK(probe(owner, 2, MRU));
    dmem_cache_block *blocks[] = {get(owner, 3, 0), get(owner, 5, MRU), get(owner, 6, 0)};
    CHECK_OK(dmem_cache_make_mru(blocks[0]));
    CHECK_OK(dmem_cache_make_lru(blocks[1]));
    CHECK_OK(dmem_cache_make_lru(blocks[2]));
    for (size_t i = 0; i < COUNT(blocks); i++)
        CHECK_OK(dmem_cache_unhold(blocks[i]));
    for (size_t i = 0; i < COUNT(expected); i++)
        CHECK_EQ(next_victim(owner, CREATE), expected[i]);
}

Test(cache, a_block_that_was_passed_over_keeps_its_place)
{
    struct owner *owner = full_pool(5);
    dmem_cache_block *held = get(owner, 0, 0);

    set_dirty(owner, 1, true);
    CHECK_EQ(next_victim(owner, MUST), 2);
    set_dirty(owner, 1, false);
    CHECK_OK(dmem_cache_unhold(held));
    CHECK_EQ(next_victim(owner, CREATE), 0);
    CHECK_EQ(next_victim(owner, CREATE), 1);
    CHECK_EQ(owner->flushed, 0);
}

Test(cache, random_calls_agree_with_a_model)
{
    enum { ROOM = 24, KEYS = 60 };
    struct owner *owner = new_owner(PAGE);
    struct {
        int64_t used; /* 0 if absent */
        dmem_cache_block *held;
        bool dirty;
    } model[KEYS] = {0};
    uint64_t random = number_from_environment("DMEM_TEST_SEED", 1);

    set_pool(ROOM * PAGE);
    for (int64_t step = 1; step <= 6000; step++) {
        size_t key = random_below(&random, KEYS);
        size_t choice = random_below(&random, 16);
        size_t victim = KEYS;
        set_context("step %jd", (intmax_t)step);
        for (size_t i = 0; i < KEYS; i++) {
            CHECK(has(owner, i) == (model[i].used != 0));
            if (model[i].used != 0 && model[i].held == NULL && (choice < 8 || !model[i].dirty) &&
                (victim == KEYS ||
                 (model[i].dirty == model[victim].dirty ? model[i].used < model[victim].used
                                                        : !model[i].dirty)))
                victim = i;
        }
        if (model[key].held != NULL) {
            model[key].held->dirty = model[key].dirty = choice % 2 == 0;
            if (choice == 1)
                CHECK_OK(dmem_cache_make_lru(model[key].held));
            CHECK_OK(choice == 0 ? dmem_cache_free(model[key].held)
                                 : dmem_cache_unhold(model[key].held));
            model[key].used = choice == 0 ? 0 : choice == 1 ? -step : model[key].used;
            model[key].held = NULL;
        } else if (model[key].used != 0) {
            model[key].held = get(owner, key, choice < 8 ? MRU : 0);
            model[key].used = choice < 8 ? step : model[key].used;
        } else if (count_of(owner) == ROOM && victim == KEYS) {
            CHECK_RESULT(probe(owner, key, choice < 8 ? MUST : CREATE), DMEM_ERR_OUT_OF_MEMORY);
        } else {
            if (count_of(owner) == ROOM)
                model[victim].used = 0;
            put(owner, key, choice < 8 ? MUST : CREATE);
            model[key].used = step;
            model[key].dirty = false;
        }
    }
}

Test(cache, owners_of_different_sizes_share_one_order)
{
    struct owner *small = new_owner(PAGE);
    struct owner *large = new_owner(4 * PAGE);

    set_pool(12 * PAGE);
    put_range(small, 0, 4);
    put(large, 0, CREATE);
    put_range(small, 4, 8);
    put(large, 1, CREATE);
    CHECK(count_of(small) == 4 && has(small, 4) && has(large, 0));
    put_range(small, 8, 12);
    CHECK(count_of(small) == 8 && !has(large, 0) && has(large, 1));
    CHECK_LE(pool_stats(DMEM_POOL_CACHE).resident_bytes, 12 * PAGE);

    CHECK_RESULT(probe(new_owner(13 * PAGE), 0, MUST), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_CONTAINS(dmem_last_error(), "dmem_set_pool_limits");
    CHECK(count_of(small) == 8 && count_of(large) == 1);
}

Test(cache, without_a_callback_dirty_blocks_stay)
{
    struct owner owner = {.block_size = PAGE};

    set_pool(2 * PAGE);
    CHECK_OK(dmem_cache_register(&owner.cache, PAGE, NULL, NULL));
    put_range(&owner, 0, 2);
    set_dirty(&owner, 0, true);
    put(&owner, 2, MUST);
    set_dirty(&owner, 2, true);
    CHECK_RESULT(probe(&owner, 3, MUST), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_RESULT(dmem_cache_unregister(owner.cache), DMEM_ERR_BUSY);
    set_dirty(&owner, 0, false);
    set_dirty(&owner, 2, false);
    CHECK_OK(dmem_cache_unregister(owner.cache));
}

Test(cache, available_blocks_can_be_had_without_taking_any)
{
    struct owner *owner = new_owner(512);
    size_t available;

    set_pool(64 * PAGE);
    put_range(owner, 0, 3);
    CHECK_OK(dmem_cache_check_available(owner->cache, &available));
    CHECK_EQ(available, 64 * PAGE / 512 - 3);
    for (uint64_t key = 3; key < 3 + available; key++)
        put(owner, key, LOW);
    CHECK_RESULT(probe(owner, UINT64_MAX, LOW), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_OK(dmem_cache_check_available(owner->cache, &available));
    CHECK_EQ(available, 0);
}

/* ---- Callbacks ---- */

static bool refuse_even(struct owner *owner, dmem_cache_block *block)
{
    (void)owner;
    return block->key1 % 2 != 0;
}

Test(cache, a_refusal_keeps_the_block_and_each_is_asked_once)
{
    struct owner *owner = full_pool(4);

    owner->answer = refuse_even;
    CHECK_EQ(next_victim(owner, CREATE), 1);
    CHECK_EQ(next_victim(owner, CREATE), 3);
    CHECK(has(owner, 0) && has(owner, 2));
    owner->answer = refuse;
    owner->asked = 0;
    set_dirty(owner, 2, true);
    CHECK_RESULT(probe(owner, 9, MUST), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_EQ(owner->asked, 4);
    CHECK_EQ(count_of(owner), 4);
}

static bool call_back_in(struct owner *owner, dmem_cache_block *block)
{
    size_t count = 0;

    put(owner, block->key1, CREATE | MRU);
    CHECK_OK(dmem_cache_enumerate(owner->cache, count_block, &count));
    CHECK_EQ(count, count_of(owner));
    CHECK_RESULT(dmem_cache_unregister(owner->cache), DMEM_ERR_BUSY);
    CHECK_RESULT(dmem_shutdown(), DMEM_ERR_BUSY);
    CHECK_LE(1, pool_stats(DMEM_POOL_CACHE).resident_bytes);
    if (block->key1 == 0)
        CHECK_OK(dmem_cache_hold(block));
    if (block->key1 == 1)
        CHECK_OK(dmem_cache_free(block));
    return block->key1 != 1;
}

Test(cache, a_callback_may_find_hold_and_free_its_block)
{
    struct owner *owner = full_pool(4);

    owner->answer = call_back_in;
    CHECK_EQ(next_victim(owner, CREATE), 1);
    CHECK_EQ(next_victim(owner, CREATE), 2);
    CHECK_EQ(count_of(owner), 4);
    CHECK_RESULT(dmem_cache_free(get(owner, 0, 0)), DMEM_ERR_BUSY);
}

static bool create_another(struct owner *owner, dmem_cache_block *block)
{
    dmem_result result = probe(owner, block->key1 + 5000, MUST);

    CHECK(result == DMEM_OK || result == DMEM_ERR_OUT_OF_MEMORY);
    return true;
}

Test(cache, callbacks_that_create_blocks_come_to_an_end)
{
    struct owner *owner = full_pool(64);

    owner->answer = create_another;
    put(owner, 100, CREATE);
    CHECK_EQ(count_of(owner), 64);
    CHECK_LE(owner->asked, 16);
}

static bool visit_and_meddle(dmem_cache_block *block, void *context)
{
    struct owner *owner = context;

    CHECK(block->app_data[1]++ == 0 && block->key1 < 100);
    CHECK(dmem_cache_is_held(block) == (block->key1 == 4));
    if (block->key1 % 2 != 0) {
        CHECK_OK(dmem_cache_free(block));
        put(owner, block->key1 + 100, LOW);
    }
    return true;
}

static bool stop_at_once(dmem_cache_block *block, void *count)
{
    return !count_block(block, count);
}

Test(cache, enumeration_visits_each_block_once_and_keeps_the_order)
{
    struct owner *owner = full_pool(8);
    size_t count = 0;

    set_pool(10 * PAGE);
    (void)get(owner, 4, 0);
    CHECK_OK(dmem_cache_enumerate(owner->cache, visit_and_meddle, owner));
    for (uint64_t key = 0; key < 8; key++)
        CHECK(has(owner, key) == (key % 2 == 0) && has(owner, key + 100) == (key % 2 != 0));
    CHECK_OK(dmem_cache_enumerate(owner->cache, stop_at_once, &count));
    CHECK_EQ(count, 1);
    put_range(owner, 200, 202);
    CHECK_EQ(next_victim(owner, CREATE), 0);
    CHECK_EQ(next_victim(owner, CREATE), 2);
    CHECK_EQ(next_victim(owner, CREATE), 6);
}

Test(cache, unregistering_loses_no_dirty_block)
{
    struct owner *owner = full_pool(4);
    dmem_cache_block *held = get(owner, 3, 0);

    CHECK_RESULT(dmem_cache_unregister(owner->cache), DMEM_ERR_BUSY);
    CHECK_EQ(count_of(owner), 4);
    held->dirty = true;
    CHECK_OK(dmem_cache_unhold(held));
    owner->answer = refuse;
    CHECK_RESULT(dmem_cache_unregister(owner->cache), DMEM_ERR_BUSY);
    CHECK_CONTAINS(dmem_last_error(), "dirty");
    CHECK(count_of(owner) == 1 && has(owner, 3));
    CHECK_RESULT(dmem_shutdown(), DMEM_ERR_BUSY);
    owner->answer = NULL;
    CHECK_OK(dmem_cache_unregister(owner->cache));
    CHECK_EQ(owner->asked, 5);
    CHECK_EQ(pool_stats(DMEM_POOL_CACHE).resident_bytes, 0);

    CHECK_OK(dmem_shutdown());
    owner = full_pool(4);
    set_pool(PAGE);
    AWAIT(count_of(owner) == 1);
}
