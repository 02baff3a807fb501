/* The block cache among threads, and across fork. */
#include "os/sys.h"
#include "support/cache.h"

#include <criterion/criterion.h>

static _Atomic bool stop, in_callback, may_return;
static _Atomic uint64_t rounds;
static struct owner *owners[2];

/* Each thread has keys of its own, so that it alone writes their blocks. They all share key 0. */
static void *churn(void *number)
{
    uint64_t random = (uintptr_t)number;

    for (; !stop; rounds++) {
        struct owner *owner = owners[random_below(&random, 2)];
        uint64_t key = (uintptr_t)number * 1000 + random_below(&random, 100);
        size_t choice = random_below(&random, 32);
        size_t count = 0;
        dmem_cache_block *block = get(owner, key, MUST | MRU);
        if (choice == 0)
            CHECK_OK(dmem_cache_enumerate(owner->cache, count_block, &count));
        if (choice == 1)
            CHECK_OK(dmem_cache_make_lru(block));
        block->dirty = choice > 24;
        put(owner, 0, MRU);
        CHECK(has(owner, key) && !has(owner, key + 100));
        CHECK_OK(choice == 2 ? dmem_cache_free(block) : dmem_cache_unhold(block));
    }
    return NULL;
}

static void churn_during(void (*event)(void))
{
    pthread_t threads[4];

    owners[0] = new_owner(PAGE);
    owners[1] = new_owner(700);
    for (size_t i = 0; i < COUNT(owners); i++)
        (void)get(owners[i], 0, CREATE);
    for (uintptr_t i = 0; i < COUNT(threads); i++)
        threads[i] = start_thread(churn, (void *)(i + 1));
    for (size_t i = 0; i < 10; i++) {
        uint64_t goal = rounds + 2000;
        set_pool((i % 2 == 0 ? 300 : 40) * PAGE);
        AWAIT(rounds >= goal);
        if (event != NULL)
            event();
    }
    stop = true;
    for (size_t i = 0; i < COUNT(threads); i++)
        finish_thread(threads[i]);
    AWAIT(pool_stats(DMEM_POOL_CACHE).resident_bytes <= 40 * PAGE);
    CHECK_LE(1, owners[0]->flushed);
}

Test(threads_cache, threads_keep_their_blocks_while_the_pool_changes)
{
    churn_during(NULL);
}

static _Atomic pthread_t to_delay;

static void delay(int signal)
{
    (void)signal;
    sleep_ms(100); /* NOLINT(bugprone-signal-handler,cert-sig30-c): it is nanosleep */
}

/* A turn starts with a read, so the thread is waiting for its answer by then. */
static bool delay_the_caller(long number, long arguments[6], long *result)
{
    pthread_t thread = number == SYS_read ? atomic_exchange(&to_delay, 0) : 0;

    (void)arguments;
    (void)result;
    if (thread != 0)
        CHECK(pthread_kill(thread, SIGUSR1) == 0);
    return false;
}

static void *create_slowly(void *owner)
{
    to_delay = pthread_self();
    CHECK_OK(probe(owner, 1, MUST));
    return NULL;
}

/* Not for TSan, which delays a signal until its thread has left the call. */
Test(cache, room_on_its_way_to_another_thread_is_waited_for)
{
    struct owner *owner = new_owner(PAGE);

    set_pool(PAGE);
    sleep_ms(10);
    (void)signal(SIGUSR1, delay);
    dm_sys_set_hook(delay_the_caller);
    pthread_t thread = start_thread(create_slowly, owner);
    AWAIT(pool_stats(DMEM_POOL_CACHE).resident_bytes == PAGE);
    CHECK_OK(probe(owner, 2, MUST));
    finish_thread(thread);
}

static void *use_oldest(void *owner)
{
    put(owner, 0, MRU);
    return NULL;
}

Test(threads_cache, threads_that_take_turns_keep_an_exact_order)
{
    struct owner *owner = full_pool(3);

    for (int i = 0; i < 1000; i++)
        put(owner, 1, MRU);
    finish_thread(start_thread(use_oldest, owner));
    put(owner, 2, MRU);
    CHECK_EQ(next_victim(owner, CREATE), 1);
    CHECK_EQ(next_victim(owner, CREATE), 0);
}

static bool dawdle(struct owner *owner, dmem_cache_block *block)
{
    (void)owner;
    in_callback = true;
    AWAIT(may_return || block->key1 != 0);
    return true;
}

static void *create_one(void *owner)
{
    put(owner, 100, CREATE);
    return NULL;
}

/* Returns the thread that is stuck in the callback for key 0. */
static pthread_t stall_a_callback(struct owner *owner)
{
    owner->answer = dawdle;
    pthread_t thread = start_thread(create_one, owner);
    AWAIT(in_callback);
    return thread;
}

static void *look_for_oldest(void *owner)
{
    CHECK_RESULT(probe(owner, 0, 0), DMEM_ERR_NOT_FOUND);
    CHECK(may_return);
    return NULL;
}

static bool look_from_callback(struct owner *owner, dmem_cache_block *block)
{
    (void)block;
    CHECK_RESULT(probe(owner, 0, 0), DMEM_ERR_BUSY);
    return true;
}

Test(threads_cache, a_slow_callback_holds_up_its_own_block_only)
{
    struct owner *owner = full_pool(4);
    pthread_t creator = stall_a_callback(owner);
    pthread_t looker = start_thread(look_for_oldest, owner);

    owner->answer = look_from_callback;
    put(owner, 3, MRU);
    CHECK_EQ(next_victim(owner, CREATE), 1);
    sleep_ms(20);
    may_return = true;
    finish_thread(creator);
    finish_thread(looker);
}

static void empty_in_child(void *context)
{
    struct owner *owner = context;

    may_return = true;
    put(owner, 0, 0);
    set_pool(PAGE);
    AWAIT(pool_stats(DMEM_POOL_CACHE).resident_bytes <= PAGE);
    CHECK_OK(dmem_cache_unregister(owner->cache));
    CHECK_EQ(pool_stats(DMEM_POOL_CACHE).resident_bytes, 0);
}

Test(cache_fork, the_child_keeps_a_block_that_was_being_reclaimed)
{
    struct owner *owner = full_pool(4);
    pthread_t creator = stall_a_callback(owner);

    CHECK_CHILD(start_child(empty_in_child, owner));
    may_return = true;
    finish_thread(creator);
    CHECK(count_of(owner) == 4 && !has(owner, 0));
}

static void use_in_child(void *unused)
{
    (void)unused;
    for (uint64_t key = 9000; key < 9400; key++)
        put(owners[key % 2], key, MUST);
    set_pool(20 * PAGE);
    AWAIT(pool_stats(DMEM_POOL_CACHE).resident_bytes <= 20 * PAGE);
}

static void fork_once(void)
{
    CHECK_CHILD(start_child(use_in_child, NULL));
}

Test(cache_fork, the_child_has_a_sound_cache_whatever_other_threads_did)
{
    churn_during(fork_once);
}
