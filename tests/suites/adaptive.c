/*
 * Groups that are loaded by page. Bytes read and pages mapped are as the kernel counts them.
 * Without direct I/O the kernel reads more than it is asked for, hence the margins.
 */
#include "support/paging.h"
#include "support/pins.h"

#include <criterion/criterion.h>
#include <sys/mman.h>

#define SIZE (16 * MIB)

static size_t bytes_read(void)
{
    return proc_value("/proc/self/io", "read_bytes:");
}

static struct sample adaptive_sample(size_t size, uint64_t seed)
{
    struct sample sample = {.memory = map_filled(size, seed), .size = size, .seed = seed};

    pin_plain_store();
    CHECK_OK(try_group(DMEM_GROUP_ADAPTIVE, &sample.group, sample.memory, size));
    return sample;
}

/* The `i`th of a fixed, scattered order of the pages, whose count is a power of two. */
static size_t offset_of(const struct sample *sample, size_t i)
{
    return i * 1237 * PAGE % sample->size;
}

static void use_pages(const struct sample *sample, size_t first, size_t count)
{
    for (size_t i = first; i < first + count; i++)
        CHECK_PART(sample->memory, offset_of(sample, i), PAGE, sample->seed);
}

static size_t share(const struct sample *sample, size_t percent)
{
    return sample->size / PAGE * percent / 100;
}

struct cost {
    size_t bytes, faults;
};

/* Evicts the group, and uses some of its pages. */
static struct cost stay(const struct sample *sample, size_t first, size_t count)
{
    EVICT(*sample);
    struct cost before = {bytes_read(), group_stats(sample->group).faults};
    use_pages(sample, first, count);
    return (struct cost){bytes_read() - before.bytes,
                         group_stats(sample->group).faults - before.faults};
}

static struct sample partly_loaded(void)
{
    struct sample sample = adaptive_sample(4 * MIB, 1);

    (void)stay(&sample, 0, 8);
    CHECK_LE(resident_bytes(sample.memory, sample.size), sample.size / 2);
    return sample;
}

Test(adaptive, a_few_touches_read_a_few_pages)
{
    struct sample sample = adaptive_sample(SIZE, 1);

    CHECK_LE(stay(&sample, 0, 10).bytes, SIZE / 4);
    CHECK_LE(resident_bytes(sample.memory, SIZE), SIZE / 16);
    CHECK_SAMPLE(sample);
}

Test(adaptive, the_variable_makes_every_group_so)
{
    pin_plain_store();
    pin_setting("DMEM_LOADING", "adaptive");
    struct sample sample = resident_sample(SIZE, 1);

    CHECK_LE(stay(&sample, 0, 10).bytes, SIZE / 4);
    CHECK_LE(resident_bytes(sample.memory, SIZE), SIZE / 16);
}

static void check_learning(const struct sample *sample, size_t first, int stays)
{
    size_t count = share(sample, 5);

    while (stays-- > 0)
        (void)stay(sample, first, count);
    struct cost cost = stay(sample, first, count);
    CHECK_LE(cost.bytes, sample->size / 3);
    CHECK_LE(resident_bytes(sample->memory, sample->size), sample->size / 8);
    CHECK_LE(cost.faults, count / 2);
}

Test(adaptive, the_same_scattered_pages_come_in_one_batch)
{
    struct sample sample = adaptive_sample(SIZE, 1);

    check_learning(&sample, 0, 3);
    CHECK_SAMPLE(sample);
}

Test(adaptive, a_change_of_pattern_is_followed)
{
    struct sample sample = adaptive_sample(SIZE, 1);

    check_learning(&sample, 0, 3);
    check_learning(&sample, share(&sample, 50), 6);
    CHECK_LE(resident_bytes(sample.memory, SIZE), share(&sample, 9) * PAGE);
}

Test(adaptive, reading_all_of_it_takes_few_faults_and_reads_each_page_once)
{
    struct sample sample = adaptive_sample(SIZE, 1);

    for (int round = 0; round < 4; round++) {
        EVICT(sample);
        struct cost before = {bytes_read(), group_stats(sample.group).faults};
        CHECK_SAMPLE(sample);
        CHECK_LE(group_stats(sample.group).faults - before.faults, share(&sample, 5));
        CHECK_LE(bytes_read() - before.bytes, SIZE + SIZE / 2);
    }
    for (int round = 0; round < 10; round++)
        (void)stay(&sample, 0, 10);
    CHECK_LE(stay(&sample, 0, 10).bytes, SIZE / 4);
}

Test(adaptive, unused_pages_leave_while_used_ones_stay)
{
    struct sample sample = adaptive_sample(SIZE, 1);

    set_working_set(SIZE + SIZE / 4);
    for (uint64_t round = 0; round < 40; round++) {
        use_pages(&sample, 0, 16);
        (void)resident_sample(MIB, round + 2);
    }
    size_t before = bytes_read();
    use_pages(&sample, 0, 16);
    CHECK_LE(bytes_read() - before, SIZE / 4);
    CHECK_LE(group_stats(sample.group).resident_bytes, SIZE / 2);
    CHECK_LE(resident_bytes(sample.memory, SIZE), SIZE / 2);
    CHECK_SAMPLE(sample);
}

Test(adaptive, a_group_larger_than_the_working_set_keeps_its_hot_pages)
{
    enum { ACCESSES = 1000 };
    uint64_t random = 1;
    size_t before = 0;

    pin_plain_store();
    set_working_set(8 * MIB);
    struct sample sample = resident_sample(32 * MIB, 1);
    for (size_t i = 0; i < 4 * ACCESSES; i++) {
        if (i == 3 * ACCESSES)
            before = bytes_read();
        use_pages(&sample, random_below(&random, share(&sample, i % 10 != 0 ? 8 : 100)), 1);
    }
    CHECK_LE(bytes_read() - before, ACCESSES * 8 * PAGE);
    CHECK_LE(resident_bytes(sample.memory, sample.size), 10 * MIB);
    CHECK_SAMPLE(sample);
}

Test(adaptive, a_load_brings_every_page)
{
    struct sample sample = partly_loaded();

    CHECK_OK(dmem_load_group(sample.group));
    CHECK(is_resident(sample.memory, sample.size));
    CHECK_SAMPLE(sample);
}

Test(adaptive, a_prefetch_brings_every_page)
{
    struct sample sample = partly_loaded();

    CHECK_OK(dmem_prefetch_group(sample.group));
    AWAIT(is_resident(sample.memory, sample.size));
    CHECK_SAMPLE(sample);
}

Test(adaptive, a_hold_brings_every_page)
{
    struct sample sample = partly_loaded();

    CHECK_OK(dmem_hold(sample.memory, sample.size));
    CHECK(is_resident(sample.memory, sample.size));
    CHECK_SAMPLE(sample);
}

Test(adaptive, a_lock_brings_every_page)
{
    struct sample sample = partly_loaded();

    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, sample.memory, sample.size));
    AWAIT(is_resident(sample.memory, sample.size));
    CHECK_SAMPLE(sample);
}

Test(adaptive, a_block_that_an_ordinary_group_shares_comes_whole)
{
    pin_whole_loading();
    struct sample sample = adaptive_sample(SIZE, 1);
    dmem_group ordinary = group_of(sample.memory, 4 * MIB);

    CHECK_OK(dmem_evict_group(ordinary));
    EVICT(sample);
    (void)peek(sample.memory + MIB);
    AWAIT(is_resident(sample.memory, 4 * MIB));
    CHECK_LE(resident_bytes(sample.memory + 4 * MIB, SIZE - 4 * MIB), MIB);
    CHECK_SAMPLE(sample);
}

static void check_and_change(void *sample)
{
    check_sample(sample);
    refill(sample, 9);
    EVICT(*(struct sample *)sample);
    check_sample(sample);
}

Test(adaptive, a_partly_loaded_group_survives_a_fork)
{
    struct sample sample = partly_loaded();
    pid_t child = start_child(check_and_change, &sample);

    use_pages(&sample, 8, 8);
    CHECK_CHILD(child);
    CHECK_SAMPLE(sample);
}

Test(adaptive, a_partly_loaded_group_survives_munmap)
{
    struct sample sample = partly_loaded();

    CHECK(munmap(sample.memory + MIB, 2 * MIB) == 0);
    for (int round = 0; round < 2; round++) {
        CHECK_PART(sample.memory, 0, MIB, 1);
        CHECK_PART(sample.memory, 3 * MIB, MIB, 1);
        CHECK_OK(dmem_evict_group(sample.group));
    }
}

Test(adaptive, a_partly_loaded_group_survives_mremap)
{
    struct sample sample = partly_loaded();
    char *target = map_memory(sample.size + 2 * MIB) + 3 * PAGE;

    CHECK(mremap(sample.memory, sample.size, sample.size, MREMAP_MAYMOVE | MREMAP_FIXED, target) ==
          target);
    sample.memory = target;
    use_pages(&sample, 4, 8);
    (void)stay(&sample, 0, 8);
    CHECK_SAMPLE(sample);
}

Test(adaptive, dropped_pages_are_zeros_whether_they_were_loaded_or_not)
{
    struct sample sample = partly_loaded();
    size_t start = MIB / 2 + PAGE;
    size_t end = 3 * MIB - PAGE;

    CHECK(madvise(sample.memory + start, end - start, MADV_DONTNEED) == 0);
    for (int round = 0; round < 2; round++) {
        CHECK_PART(sample.memory, 0, start, 1);
        CHECK_PART(sample.memory, start, end - start, 0);
        CHECK_PART(sample.memory, end, sample.size - end, 1);
        EVICT(sample);
    }
}

Test(adaptive, changes_to_single_pages_survive_many_stays)
{
    enum { PAGES = 1024 };
    static uint64_t seeds[PAGES];
    struct sample sample = adaptive_sample(PAGES * PAGE, 1);
    uint64_t random = 1;

    for (uint64_t step = 1; step <= 400; step++) {
        size_t page = random_below(&random, step % 2 != 0 ? 16 : PAGES) * 67 % PAGES;
        CHECK_PART(sample.memory, page * PAGE, PAGE, seeds[page] + 1);
        seeds[page] = step;
        fill_part(sample.memory, page * PAGE, PAGE, step + 1);
        if (step % 16 == 0)
            EVICT(sample);
    }
    for (size_t page = 0; page < PAGES; page++)
        CHECK_PART(sample.memory, page * PAGE, PAGE, seeds[page] + 1);
}
