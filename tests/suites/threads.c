/* Races between threads, many of which other users of userfaultfd have lost. */
#include "support/disk.h"
#include "support/paging.h"

#include <criterion/criterion.h>

#include <sched.h>

static atomic_bool stop;
static struct sample common;
static pthread_barrier_t barrier;

static void stop_threads(const pthread_t *threads, size_t count)
{
    stop = true;
    for (size_t i = 0; i < count; i++)
        finish_thread(threads[i]);
}

static void *read_together(void *offset)
{
    (void)pthread_barrier_wait(&barrier);
    CHECK_PART(common.memory, (size_t)offset, PAGE, common.seed);
    return NULL;
}

Test(threads, many_touch_one_evicted_group_and_it_loads_once)
{
    pin_whole_loading();
    pin_disk();
    pthread_t threads[32];

    common = evicted_sample(4 * MIB, 1);
    watch_disk();
    CHECK(pthread_barrier_init(&barrier, NULL, COUNT(threads)) == 0);
    for (size_t i = 0; i < COUNT(threads); i++)
        threads[i] = start_thread(read_together, (void *)(i / 2 * 256 * KIB));
    stop_threads(threads, COUNT(threads));
    CHECK_EQ(disk_reads.bytes, common.size);
    CHECK_EQ(group_stats(common.group).loads, 1);
}

static void *start_together(void *unused)
{
    (void)pthread_barrier_wait(&barrier);
    struct sample sample = evicted_sample(SMALL, (uint64_t)gettid());
    CHECK_SAMPLE(sample);
    return unused;
}

Test(threads, may_all_make_the_first_call)
{
    pthread_t threads[8];

    CHECK(pthread_barrier_init(&barrier, NULL, COUNT(threads)) == 0);
    for (size_t i = 0; i < COUNT(threads); i++)
        threads[i] = start_thread(start_together, NULL);
    stop_threads(threads, COUNT(threads));
    CHECK_EQ(process_stats().managed_bytes, COUNT(threads) * SMALL);
}

/* Each thread counts in a word of its own on every page. */
static void *count_on_every_page(void *word)
{
    for (uint64_t round = 0; !stop || round == 0; round++) {
        for (size_t at = 0; at < common.size; at += PAGE) {
            volatile uint64_t *counter = (uint64_t *)(common.memory + at) + (size_t)word;
            CHECK_EQ(*counter, round);
            *counter = round + 1;
        }
        (void)sched_yield();
    }
    return NULL;
}

static void write_during_eviction(size_t size, uint64_t evictions)
{
    pthread_t threads[3];

    common = resident_sample(size, 0);
    for (size_t i = 0; i < COUNT(threads); i++)
        threads[i] = start_thread(count_on_every_page, (void *)i);
    while (group_stats(common.group).evictions < evictions)
        CHECK_OK(dmem_evict_group(common.group));
    stop_threads(threads, COUNT(threads));
}

Test(threads, that_write_during_constant_eviction_lose_nothing)
{
    write_during_eviction(SMALL, 200);
}

Test(threads, that_write_to_huge_pages_during_constant_eviction_lose_nothing)
{
    write_during_eviction(LARGE, 40);
}

static void *evict_until_stopped(void *unused)
{
    while (!stop) {
        CHECK_OK(dmem_evict_group(common.group));
        (void)sched_yield();
    }
    return unused;
}

Test(threads, a_write_to_the_untouched_half_survives_eviction)
{
    char *memory = map_memory(64 * PAGE);
    pthread_t thread;

    common.group = group_of(memory, 64 * PAGE);
    thread = start_thread(evict_until_stopped, NULL);
    for (uint64_t seed = 1; seed < 60; seed++) {
        fill(memory, 32 * PAGE, seed);
        (void)usleep((useconds_t)seed * 5);
        fill_part(memory, 32 * PAGE, 32 * PAGE, seed);
        CHECK_OK(dmem_evict_group(common.group));
        CHECK_BYTES(memory, 64 * PAGE, seed);
        CHECK(madvise(memory, 64 * PAGE, MADV_DONTNEED) == 0);
    }
    stop_threads(&thread, 1);
}

Test(threads, dontneed_gives_zeros_during_constant_eviction)
{
    pthread_t thread;

    common = resident_sample(SMALL, 1);
    thread = start_thread(evict_until_stopped, NULL);
    for (uint64_t seed = 2; seed < 400; seed++) {
        refill(&common, seed);
        CHECK(madvise(common.memory + PAGE, 4 * PAGE, MADV_DONTNEED) == 0);
        CHECK_PART(common.memory, PAGE, 4 * PAGE, 0);
        CHECK_PART(common.memory, 5 * PAGE, SMALL - 5 * PAGE, seed);
    }
    stop_threads(&thread, 1);
}

static void *drop_until_stopped(void *unused)
{
    while (!stop) {
        poke(common.memory, 1);
        CHECK(madvise(common.memory, common.size, MADV_DONTNEED) == 0);
        CHECK(peek(common.memory) == 0);
    }
    return unused;
}

Test(threads, a_load_is_intact_while_another_group_is_dropped_in_a_loop)
{
    struct sample sample = resident_sample(LARGE, 1);
    pthread_t thread;

    common = resident_sample(SMALL, 2);
    thread = start_thread(drop_until_stopped, NULL);
    for (uint64_t seed = 3; seed < 20; seed++) {
        EVICT(sample);
        CHECK_SAMPLE(sample);
        refill(&sample, seed);
    }
    stop_threads(&thread, 1);
}

static void *drop_once(void *delay)
{
    (void)usleep((useconds_t)(uintptr_t)delay);
    CHECK(madvise(common.memory, PAGE, MADV_DONTNEED) == 0);
    return NULL;
}

Test(threads, a_fault_and_one_madvise_on_one_processor_are_both_served)
{
    cpu_set_t one;

    CPU_ZERO(&one);
    CPU_SET((size_t)sched_getcpu(), &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
    struct sample sample = resident_sample(SMALL, 1);
    common = resident_sample(SMALL, 2);
    for (uintptr_t delay = 0; delay < 400; delay += 5) {
        EVICT(sample);
        pthread_t thread = start_thread(drop_once, (void *)delay);
        CHECK_SAMPLE(sample);
        finish_thread(thread);
    }
}

Test(threads, a_prefetch_may_race_a_fault, .init = pin_whole_loading)
{
    common = resident_sample(8 * SMALL, 1);
    for (useconds_t delay = 0; delay < 400; delay += 5) {
        EVICT(common);
        CHECK_OK(dmem_prefetch_group(common.group));
        (void)usleep(delay);
        CHECK_SAMPLE(common);
    }
    CHECK_EQ(group_stats(common.group).loads, 80);
}

static void *rewrite_own_groups(void *argument)
{
    struct sample *samples = argument;

    for (uint64_t step = 0; step < 60; step++) {
        CHECK_SAMPLE(samples[step % 4]);
        refill(&samples[step % 4], step + 100);
    }
    return NULL;
}

Test(threads, that_want_more_than_the_working_set_all_finish)
{
    struct sample samples[6][4];
    pthread_t threads[COUNT(samples)];

    set_working_set(3 * SMALL);
    for (size_t i = 0; i < COUNT(threads); i++) {
        for (size_t k = 0; k < 4; k++)
            samples[i][k] = resident_sample(SMALL, 4 * i + k + 1);
        threads[i] = start_thread(rewrite_own_groups, samples[i]);
    }
    stop_threads(threads, COUNT(threads));
    CHECK(process_stats().evictions > 0);
}

/* The kernel gives one thread the addresses that another has just left, and tells of that late. */
static void *map_move_and_unmap(void *first_seed)
{
    for (uint64_t seed = (uintptr_t)first_seed; seed % 1000 < 80; seed++) {
        char *memory =
            mmap(NULL, SMALL, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        dmem_group group;

        CHECK(memory != MAP_FAILED);
        fill(memory, SMALL, seed);
        group = group_of(memory, SMALL);
        CHECK_OK(dmem_evict_group(group));
        memory = mremap(memory, SMALL, 2 * SMALL, MREMAP_MAYMOVE);
        CHECK(memory != MAP_FAILED);
        CHECK_BYTES(memory, SMALL, seed);
        CHECK_PART(memory, SMALL, SMALL, 0);
        CHECK_OK(dmem_evict_group(group));
        CHECK(munmap(memory, 2 * SMALL) == 0);
        CHECK_EQ(group_stats(group).managed_bytes, 0);
        CHECK_OK(dmem_destroy_group(group));
    }
    return NULL;
}

/* Not for TSan, which does not follow mremap. */
Test(reuse, threads_may_take_over_each_others_addresses)
{
    pthread_t threads[4];

    for (size_t i = 0; i < COUNT(threads); i++)
        threads[i] = start_thread(map_move_and_unmap, (void *)(1000 * i + 1));
    stop_threads(threads, COUNT(threads));
}

static void *read_and_call(void *unused)
{
    while (!stop) {
        dmem_group group = group_of(common.memory, common.size);
        dmem_result result = dmem_evict_group(group);

        CHECK(result == DMEM_OK || result == DMEM_ERR_BAD_GROUP);
        CHECK_SAMPLE(common);
    }
    return unused;
}

Test(threads, may_call_and_fault_during_shutdown)
{
    pthread_t threads[2];

    common = evicted_sample(SMALL, 1);
    for (size_t i = 0; i < COUNT(threads); i++)
        threads[i] = start_thread(read_and_call, NULL);
    for (int i = 0; i < 15; i++) {
        sleep_ms(3);
        CHECK_OK(dmem_shutdown());
    }
    stop_threads(threads, COUNT(threads));
}
