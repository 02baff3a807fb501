/* The working set bounds RAM, and the least recently used group goes first. */
#include "support/disk.h"
#include "support/paging.h"

#include <criterion/criterion.h>

/* What the "few extents that progress needs" may add. */
#define OVERSHOOT (8 * MIB)

Test(working_set, each_mode_has_its_own_size)
{
    size_t bytes;
    size_t most;

    CHECK_OK(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE, 32 * MIB));
    CHECK_OK(dmem_set_working_set_size(DMEM_MODE_SHARED, 8 * MIB));
    CHECK_OK(dmem_get_max_physical_memory(DMEM_MODE_EXCLUSIVE, &most));
    CHECK_RESULT(dmem_set_working_set_size(BOTH_MODES, most + PAGE), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_RESULT(dmem_set_working_set_size(BOTH_MODES, SIZE_MAX), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_OK(dmem_get_working_set_size(DMEM_MODE_EXCLUSIVE, &bytes));
    CHECK_EQ(bytes, 32 * MIB);
    CHECK_OK(dmem_get_working_set_size(DMEM_MODE_SHARED, &bytes));
    CHECK_EQ(bytes, 8 * MIB);
}

Test(working_set, without_a_size_nothing_is_evicted)
{
    struct sample oldest = resident_sample(MIB, 1);

    set_working_set(4 * MIB);
    set_working_set(0);
    crowd_out(8 * MIB);
    CHECK(is_resident(oldest.memory, oldest.size));
    CHECK_EQ(process_stats().evictions, 0);
}

Test(working_set, shrinking_evicts_whole_groups_oldest_first)
{
    pin_lru();
    pin_plain_store();
    static const size_t order[] = {5, 2, 7, 0, 3, 6, 1, 4};
    struct sample samples[COUNT(order)];
    size_t before;

    for (size_t i = 0; i < COUNT(samples); i++)
        samples[i] = resident_sample(2 * MIB, i + 1);
    for (size_t i = 0; i < COUNT(order); i++)
        CHECK_OK(dmem_touch(samples[order[i]].memory));
    before = rss();
    set_working_set(9 * MIB);
    CHECK_LE(rss() + 6 * MIB, before);
    for (size_t i = 0; i < 4; i++)
        CHECK(left_ram(&samples[order[i]]));
    for (size_t i = 5; i < COUNT(order); i++)
        CHECK(is_resident(samples[order[i]].memory, 2 * MIB));
    for (size_t i = 0; i < COUNT(samples); i++)
        CHECK_SAMPLE(samples[i]);
}

/* A game's levels: one is played while the next comes, and a resident one shows no use. */
Test(working_set, a_prefetch_displaces_the_level_before_and_not_the_present_one,
     .init = pin_defaults)
{
    struct sample before = evicted_sample(4 * MIB, 1);
    struct sample present = evicted_sample(4 * MIB, 2);
    struct sample next = evicted_sample(4 * MIB, 3);

    set_working_set(11 * MIB);
    CHECK_OK(dmem_load_group(before.group));
    CHECK_OK(dmem_prefetch_group(present.group));
    AWAIT(is_resident(present.memory, present.size));
    CHECK_OK(dmem_touch(before.memory));
    CHECK_OK(dmem_prefetch_group(next.group));
    AWAIT(is_resident(next.memory, next.size));
    /* The first half to leave makes room enough. */
    AWAIT(left_ram(&before));
    CHECK(in_ram(&present));
    CHECK_SAMPLE(present);
    CHECK_SAMPLE(next);
    CHECK_SAMPLE(before);
}

static void check_use_keeps_a_group(bool writing)
{
    struct sample hot = resident_sample(256 * KIB, 1);
    struct sample cold[48];

    set_working_set(4 * MIB);
    watch_disk();
    for (size_t i = 0; i < COUNT(cold); i++) {
        cold[i] = resident_sample(256 * KIB, i + 2);
        if (writing)
            fill_part(hot.memory, i * KIB, 1, hot.seed);
        else
            (void)peek(hot.memory + i * KIB);
        CHECK_LE(process_stats().resident_bytes, 4 * MIB);
    }
    CHECK_SAMPLE(hot);
    CHECK_EQ(disk_reads.calls, 0);
    for (size_t i = 0; i < 32; i++)
        CHECK(left_ram(&cold[i]));
}

Test(working_set, a_group_that_is_only_read_stays_while_colder_ones_go, .init = pin_whole_loading)
{
    check_use_keeps_a_group(false);
}

Test(working_set, a_group_that_is_written_stays_while_colder_ones_go, .init = pin_whole_loading)
{
    check_use_keeps_a_group(true);
}

Test(working_set, a_cooling_group_comes_back_without_io)
{
    struct sample oldest = resident_sample(LARGE, 1);

    (void)resident_sample(5 * LARGE, 3);
    watch_disk();
    set_working_set(7 * LARGE);
    AWAIT(is_absent(oldest.memory, LARGE));
    CHECK(in_ram(&oldest));
    CHECK_SAMPLE(oldest);
    CHECK_EQ(disk_reads.calls, 0);
    CHECK_EQ(group_stats(oldest.group).loads, 0);
}

Test(working_set, a_fault_waits_for_room)
{
    struct sample samples[12];

    for (size_t i = 0; i < COUNT(samples); i++)
        samples[i] = evicted_sample(512 * KIB, i + 1);
    set_working_set(4 * MIB);
    for (size_t i = 0; i < COUNT(samples); i++) {
        size_t resident = 0;
        refill(&samples[i], i + 20);
        for (size_t k = 0; k < COUNT(samples); k++)
            resident += resident_bytes(samples[k].memory, samples[k].size);
        CHECK_LE(resident, 4 * MIB);
        CHECK_LE(process_stats().resident_bytes, 4 * MIB);
    }
    for (size_t i = 0; i < COUNT(samples); i++)
        CHECK_SAMPLE(samples[i]);
}

Test(working_set, untouched_memory_is_charged_as_it_is_filled)
{
    char *memory = map_memory(32 * MIB);

    set_working_set(4 * MIB);
    for (size_t at = 0; at < 32 * MIB; at += MIB)
        (void)group_of(memory + at, MIB);
    fill(memory, 32 * MIB, 1);
    CHECK_LE(resident_bytes(memory, 32 * MIB), 4 * MIB);
    CHECK_BYTES(memory, 32 * MIB, 1);
}

Test(working_set, an_idle_group_is_evicted_each_time)
{
    struct sample idle = resident_sample(LARGE, 1);
    struct sample other = resident_sample(SMALL, 2);
    struct sample patient = resident_sample(SMALL, 3);

    CHECK_OK(dmem_set_idle_timeout(other.group, 1000));
    CHECK_OK(dmem_set_idle_timeout(other.group, 0));
    CHECK_OK(dmem_set_idle_timeout(patient.group, UINT64_MAX));
    CHECK_OK(dmem_set_idle_timeout(idle.group, 40));
    AWAIT(left_ram(&idle));
    for (int round = 0; round < 2; round++) {
        uint64_t used = now_ms();
        CHECK_SAMPLE(idle);
        AWAIT(left_ram(&idle));
        CHECK_LE(used + 39, now_ms());
    }
    CHECK(is_resident(other.memory, SMALL) && in_ram(&patient));
}

Test(working_set, plain_reads_keep_a_group_from_idling)
{
    struct sample busy = resident_sample(SMALL, 1);
    uint64_t start = now_ms();
    uint64_t last = start;
    uint64_t pauses = 0;

    CHECK_OK(dmem_set_idle_timeout(busy.group, 100));
    while (last < start + 350) {
        uint64_t before = last;
        last = now_ms();
        (void)peek(busy.memory);
        /* On a loaded machine this thread may really leave the group idle. */
        pauses += now_ms() - before > 40;
        sleep_ms(2);
    }
    CHECK_LE(group_stats(busy.group).evictions, pauses);
    AWAIT(left_ram(&busy));
}

Test(working_set, a_group_larger_than_it_is_paged_by_extent, .init = pin_whole_loading)
{
    struct sample large = resident_sample(24 * MIB, 1);

    set_working_set(6 * MIB);
    CHECK_LE(resident_bytes(large.memory, large.size), 6 * MIB);
    CHECK_RESULT(dmem_load_group(large.group), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_OK(dmem_prefetch_group(large.group));
    watch_disk();
    for (size_t at = 0; at < large.size; at += MIB) {
        CHECK_PART(large.memory, at, MIB, 1);
        fill_part(large.memory, at, MIB, 2);
        CHECK_LE(resident_bytes(large.memory, large.size), 6 * MIB + OVERSHOOT);
    }
    CHECK_LE(disk_reads.bytes, 2 * large.size);
    CHECK_BYTES(large.memory, large.size, 2);

    set_working_set(0);
    EVICT(large);
    (void)peek(large.memory);
    CHECK(is_resident(large.memory, large.size));
}

Test(working_set, an_instruction_that_needs_four_extents_runs)
{
    struct sample from = evicted_sample(4 * MIB, 1);
    struct sample to = evicted_sample(4 * MIB, 3);
    size_t offset = 2 * MIB - 4;
    char *source = from.memory + offset;
    char *target = to.memory + offset;

    set_working_set(PAGE);
#ifdef __x86_64__
    __asm__ volatile("movsq" : "+S"(source), "+D"(target) : : "memory");
#else
    memcpy(target, source, 8);
#endif
    CHECK_PART(to.memory, offset, 8, 1);
    /* The overshoot does not last. */
    AWAIT(process_stats().resident_bytes <= 2 * MIB);
}

Test(working_set, groups_that_evict_each_other_make_progress)
{
    struct sample one = evicted_sample(6 * MIB, 1);
    struct sample other = evicted_sample(6 * MIB, 3);
    size_t rounds = 200;

    set_working_set(8 * MIB);
    watch_disk();
    for (size_t i = 0; i < rounds; i++) {
        CHECK_PART(one.memory, i * 64, 64, 1);
        CHECK_PART(other.memory, i * 64, 64, 3);
    }
    /* Loading both in every round would read ten times as much. */
    CHECK_LE(disk_reads.bytes, rounds * 12 * MIB / 10);
    CHECK_SAMPLE(one);
    CHECK_SAMPLE(other);
}

static void check_peak(size_t group_size)
{
    size_t total = 256 * MIB;
    size_t limit = 32 * MIB;
    char *memory = map_memory(total);
    size_t before = peak_rss();
    uint64_t random = 1;

    SKIP_IF(DM_SANITIZED, "a sanitizer's own memory counts too");
    set_time_out(120);
    set_working_set(limit);
    for (size_t at = 0; at < total; at += group_size) {
        (void)group_of(memory + at, group_size);
        fill_part(memory, at, group_size, 1);
    }
    for (size_t i = 0; i < 64; i++) {
        size_t at = random_below(&random, total / MIB) * MIB;
        CHECK_PART(memory, at, MIB, 1);
        fill_part(memory, at, PAGE, 1);
    }
    CHECK_BYTES(memory, total, 1);
    CHECK_LE(peak_rss(), before + limit + 32 * MIB);
}

Test(heavy_working_set, peak_rss_with_small_groups, .init = pin_disk)
{
    check_peak(256 * KIB);
}

Test(heavy_working_set, peak_rss_with_large_groups, .init = pin_disk)
{
    check_peak(16 * MIB);
}

Test(heavy_working_set, peak_rss_with_one_oversized_group, .init = pin_disk)
{
    check_peak(256 * MIB);
}

Test(heavy_working_set, records_take_a_thousandth_of_a_large_group, .init = pin_disk)
{
    size_t size = 2048 * MIB;
    char *memory = map_memory(size);
    size_t before;

    SKIP_IF(DM_SANITIZED, "a sanitizer's own memory counts too");
    set_time_out(120);
    /* What the runtime needs whatever the size is taken first. */
    (void)evicted_sample(16 * MIB, 1);
    (void)madvise(memory, size, MADV_NOHUGEPAGE);
    before = rss();
    for (size_t at = 0; at < size; at += 2 * MIB)
        poke(memory + at, 1);
    CHECK_OK(dmem_evict_group(group_of(memory, size)));
    CHECK_LE(rss(), before + size / 1000);
}
