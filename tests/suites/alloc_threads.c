/* The group allocator among threads, and across fork. */
#include "os/sys.h"
#include "support/disk.h"
#include "support/paging.h"

#include <criterion/criterion.h>
#include <errno.h>
#include <stdatomic.h>

enum { THREADS = 4, GROUPS = 3, SLOTS = 256 };

static _Atomic dmem_group groups[GROUPS];
static _Atomic bool stop;
static _Atomic uint64_t rounds;

static dmem_group new_first_group(void)
{
    groups[0] = new_group();
    return groups[0];
}

/* An object that any thread can check: it starts with its size and its seed. */
struct parcel {
    size_t size;
    uint64_t seed;
    char bytes[];
};

static struct parcel *pack(dmem_group group, size_t size, uint64_t seed)
{
    struct parcel *parcel = dmem_group_alloc(group, sizeof *parcel + size);

    if (parcel == NULL)
        FAIL("cannot allocate: %s", dmem_last_error());
    *parcel = (struct parcel){size, seed};
    fill(parcel->bytes, size, seed);
    return parcel;
}

static void unpack(struct parcel *parcel)
{
    if (parcel == NULL)
        return;
    CHECK_BYTES(parcel->bytes, parcel->size, parcel->seed);
    dmem_group_free(parcel);
    CHECK_EQ(strlen(dmem_last_error()), 0);
}

static _Atomic(struct parcel *) slots[SLOTS];

/* Most objects are freed by a thread other than their maker. */
static void *trade(void *seed)
{
    uint64_t random = (uintptr_t)seed;

    while (!stop) {
        size_t size = random_below(&random, random_below(&random, 200) == 0 ? 200 * KIB : 300);
        struct parcel *made = pack(groups[random_below(&random, GROUPS)], size, random | 1);
        unpack(atomic_exchange(&slots[random_below(&random, SLOTS)], made));
        rounds++;
    }
    return NULL;
}

static void start_all(pthread_t threads[THREADS], void *(*body)(void *))
{
    for (size_t i = 0; i < GROUPS; i++)
        groups[i] = new_group();
    for (uintptr_t i = 0; i < THREADS; i++)
        threads[i] = start_thread(body, (void *)(i + 1));
}

static void finish_all(pthread_t threads[THREADS])
{
    stop = true;
    for (size_t i = 0; i < THREADS; i++)
        finish_thread(threads[i]);
}

static void let_them_run(uint64_t count)
{
    uint64_t goal = rounds + count;

    AWAIT(rounds >= goal);
}

static void trade_during_eviction(void)
{
    pthread_t threads[THREADS];

    start_all(threads, trade);
    for (size_t i = 0; i < 12; i++) {
        let_them_run(5000);
        CHECK_OK(dmem_evict_group(groups[i % GROUPS]));
    }
    finish_all(threads);
    for (size_t i = 0; i < SLOTS; i++)
        unpack(slots[i]);
}

Test(threads_alloc, objects_change_hands_during_eviction)
{
    trade_during_eviction();
}

static bool deny_membarrier(long number, long arguments[6], long *result)
{
    (void)arguments;
    *result = -EPERM;
    return number == SYS_membarrier;
}

Test(threads_alloc, it_needs_no_membarrier)
{
    dm_sys_set_hook(deny_membarrier);
    trade_during_eviction();
}

enum { BATCH = 12000 };
static struct parcel *batch[BATCH];
static _Atomic bool batch_made;

static void *make_batch(void *linger)
{
    for (size_t i = 0; i < BATCH; i++)
        batch[i] = pack(groups[0], 1000, i + 1);
    batch_made = true;
    if (linger != NULL)
        AWAIT(stop);
    return NULL;
}

static void free_batch(void)
{
    size_t full = rss();

    for (size_t i = 0; i < BATCH; i++)
        unpack(batch[i * 7919 % BATCH]);
    CHECK_LE(group_stats(groups[0]).managed_bytes, 128 * KIB);
    CHECK_LE(rss() + 8 * MIB, full);
}

Test(threads_alloc, ram_goes_back_after_its_thread_has_ended)
{
    groups[0] = new_group();
    finish_thread(start_thread(make_batch, NULL));
    free_batch();
}

Test(threads_alloc, ram_goes_back_while_its_thread_is_idle)
{
    groups[0] = new_group();
    pthread_t maker = start_thread(make_batch, &stop);
    AWAIT(batch_made);
    free_batch();
    stop = true;
    finish_thread(maker);
}

static pthread_key_t late_key;

static void use_while_exiting(void *parcel)
{
    unpack(parcel);
    unpack(pack(groups[0], 50, 1));
}

static void *come_and_go(void *unused)
{
    for (uint64_t i = 1; i <= 100; i++)
        unpack(pack(groups[0], i, i));
    CHECK(pthread_setspecific(late_key, pack(groups[0], 50, 1)) == 0);
    return unused;
}

Test(threads_alloc, a_group_that_threads_use_in_turn_stays_small)
{
    unpack(pack(new_first_group(), 1, 1));
    CHECK(pthread_key_create(&late_key, use_while_exiting) == 0);
    for (int i = 0; i < 100; i++)
        finish_thread(start_thread(come_and_go, NULL));
    CHECK_LE(group_stats(groups[0]).managed_bytes, dm_max(32 * KIB, PAGE));
}

static _Atomic dmem_group last_destroyed;

/* The objects may vanish at any moment, so it never touches them. */
static void *allocate_blindly(void *seed)
{
    for (uint64_t random = (uintptr_t)seed; !stop; rounds++) {
        dmem_group group = groups[0];
        bool stale = group <= last_destroyed;
        void *object = dmem_group_alloc(group, random_below(&random, 64));
        CHECK(object != NULL ? !stale : errno == EINVAL);
    }
    return NULL;
}

Test(threads_alloc, destroy_and_discard_race_with_allocation)
{
    pthread_t threads[THREADS];

    start_all(threads, allocate_blindly);
    for (uint64_t i = 1; i <= 20; i++) {
        let_them_run(500);
        CHECK_OK(dmem_discard_group(groups[0]));
        let_them_run(500);
        CHECK_OK(dmem_destroy_group(groups[0]));
        last_destroyed = groups[0];
        struct parcel *bystander = pack(groups[1], 30 * KIB, i);
        let_them_run(20);
        CHECK_BYTES(bystander->bytes, 30 * KIB, i);
        CHECK_OK(dmem_discard_group(groups[1]));
        CHECK_EQ(process_stats().managed_bytes, 0);
        groups[0] = new_group();
    }
    finish_all(threads);
}

Test(threads_alloc, shutdown_races_with_allocation)
{
    pthread_t threads[THREADS];

    start_all(threads, allocate_blindly);
    for (int i = 0; i < 5; i++) {
        let_them_run(500);
        CHECK_OK(dmem_shutdown());
        last_destroyed = groups[0];
        groups[0] = new_group();
    }
    finish_all(threads);
}

static _Atomic bool reading, may_read;

/* Without io_uring this runs on a worker, so the pager goes on. */
static bool stall_reads(long number, long arguments[6], long *result)
{
    (void)result;
    if (is_store_read(number, arguments)) {
        reading = true;
        AWAIT(may_read);
    }
    return false;
}

static void *allocate_once(void *unused)
{
    unpack(pack(groups[0], 100, 1));
    return unused;
}

Test(threads_alloc, a_thread_that_waits_for_its_group_holds_up_no_other_group, .init = pin_disk)
{
    CHECK(setenv("DMEM_DISABLE", "io_uring", 1) == 0);
    (void)pack(new_first_group(), 100, 1);
    CHECK_OK(dmem_evict_group(groups[0]));
    dm_sys_set_hook(stall_reads);
    pthread_t waiter = start_thread(allocate_once, NULL);
    AWAIT(reading);

    dmem_group other = new_group();
    unpack(pack(other, 100, 1));
    unpack(pack(other, 2 * MIB, 1));
    CHECK_OK(dmem_destroy_group(other));
    CHECK(pthread_tryjoin_np(waiter, NULL) == EBUSY);
    may_read = true;
    finish_thread(waiter);
}

static void go_on_in_child(void *unused)
{
    (void)unused;
    for (size_t i = 0; i < SLOTS; i++) {
        unpack(slots[i]);
        slots[i] = pack(groups[i % GROUPS], i * 3, i + 1);
    }
    for (size_t i = 0; i < SLOTS; i++)
        unpack(slots[i]);
    for (size_t i = 0; i < GROUPS; i++)
        CHECK_OK(dmem_destroy_group(groups[i]));
}

Test(alloc_fork, the_child_has_a_sound_heap_whatever_other_threads_did)
{
    pthread_t threads[THREADS];

    start_all(threads, trade);
    for (size_t i = 0; i < 8; i++) {
        let_them_run(2000);
        CHECK_OK(dmem_evict_group(groups[i % GROUPS]));
        CHECK_CHILD(start_child(go_on_in_child, NULL));
    }
    finish_all(threads);
    go_on_in_child(NULL);
}

static void check_in_child(void *parcel)
{
    CHECK(is_absent(parcel, 100));
    unpack(parcel);
    unpack(pack(groups[0], 100, 2));
}

Test(alloc_fork, a_fork_loads_nothing)
{
    struct parcel *parcel = pack(new_first_group(), 100, 1);

    CHECK_OK(dmem_evict_group(groups[0]));
    CHECK_CHILD(start_child(check_in_child, parcel));
    CHECK(is_absent(parcel, 100));
    unpack(parcel);
}

Test(alloc_fork, it_can_stand_in_for_malloc)
{
    SKIP_IF(DM_SANITIZED, "a sanitizer has to own malloc");
    CHECK_CHILD(start_program((const char *const[]){built_path("test_routed"), NULL}));
}
