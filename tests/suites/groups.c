/* Groups leave RAM whole and come back whole. */
#include "support/disk.h"
#include "support/paging.h"

#include <criterion/criterion.h>

Test(groups, eviction_gives_the_ram_back, .init = pin_disk)
{
    struct sample sample = resident_sample(16 * MIB, 1);
    size_t before = rss();

    EVICT(sample);
    CHECK_LE(rss() + 12 * MIB, before);
    CHECK_OK(dmem_load_group(sample.group));
    CHECK(is_resident(sample.memory, sample.size));
    CHECK_SAMPLE(sample);
}

Test(groups, one_touch_brings_back_scattered_blocks)
{
    pin_whole_loading();
    pin_disk();
    dmem_block blocks[40];
    dmem_group group;
    uint64_t random = 1;

    for (size_t i = 0; i < COUNT(blocks); i++) {
        blocks[i].size = i == 7 ? LARGE : (1 + random_below(&random, 20)) * PAGE;
        blocks[i].addr = map_filled(blocks[i].size, i + 1);
    }
    CHECK_OK(dmem_create_group(0, &group, COUNT(blocks), blocks));
    CHECK_OK(dmem_evict_group(group));
    for (size_t i = 0; i < COUNT(blocks); i++)
        CHECK(is_absent(blocks[i].addr, blocks[i].size));

    watch_disk();
    (void)peek(blocks[20].addr);
    for (size_t i = 0; i < COUNT(blocks); i++)
        CHECK(is_resident(blocks[i].addr, blocks[i].size));
    for (size_t i = 0; i < COUNT(blocks); i++)
        CHECK_BYTES(blocks[i].addr, blocks[i].size, i + 1);
    /* The group lies together in the store. */
    CHECK(disk_reads.calls > 0 && disk_reads.calls < COUNT(blocks) / 2);
    CHECK_EQ(group_stats(group).loads, 1);
}

static void check_counters(dmem_stats stats, size_t resident, uint64_t loads)
{
    CHECK_EQ(stats.managed_bytes, LARGE);
    CHECK_EQ(stats.resident_bytes, resident);
    CHECK_EQ(stats.faults, loads);
    CHECK_EQ(stats.loads, loads);
    CHECK_EQ(stats.evictions, 1);
    CHECK_EQ(stats.bytes_read, disk_reads.bytes);
    CHECK_EQ(stats.bytes_written, disk_writes.bytes);
    CHECK_EQ(stats.read_errors + stats.write_errors, 0);
}

Test(groups, counters_agree_with_what_happened)
{
    pin_whole_loading();
    pin_disk();
    struct sample sample = resident_sample(LARGE, 1);

    watch_disk();
    EVICT(sample);
    EVICT(sample);
    CHECK_EQ(disk_writes.bytes, LARGE);
    check_counters(group_stats(sample.group), 0, 0);
    check_counters(process_stats(), 0, 0);
    CHECK_SAMPLE(sample);
    CHECK_EQ(disk_reads.bytes, LARGE);
    check_counters(group_stats(sample.group), LARGE, 1);
    check_counters(process_stats(), LARGE, 1);
    check_counters(pool_stats(DMEM_POOL_DATA), LARGE, 1);
}

Test(groups, an_unchanged_group_is_not_written_again, .init = pin_disk)
{
    struct sample sample = evicted_sample(LARGE, 1);

    watch_disk();
    for (int i = 0; i < 2; i++) {
        CHECK_SAMPLE(sample);
        EVICT(sample);
    }
    CHECK_EQ(disk_writes.calls, 0);
    CHECK(disk_reads.calls > 0);
}

static void flip_one_bit(struct sample *sample)
{
    size_t offsets[] = {0, sample->size / 2 + 77, sample->size - 1};

    for (size_t i = 0; i < COUNT(offsets); i++) {
        sample->memory[offsets[i]] ^= 4;
        EVICT(*sample);
        CHECK_EQ(wrong_bytes(sample->memory, 0, sample->size, sample->seed), 1);
        sample->memory[offsets[i]] ^= 4;
        EVICT(*sample);
        CHECK_SAMPLE(*sample);
    }
}

Test(groups, one_changed_bit_survives)
{
    for_each_state(flip_one_bit);
}

Test(groups, zeros_cost_no_io)
{
    struct sample written = resident_sample(LARGE, 0);
    struct sample once_data = evicted_sample(LARGE, 1);
    char *untouched = map_memory(LARGE);
    dmem_group group = group_of(untouched, LARGE);

    refill(&once_data, 0);
    watch_disk();
    EVICT(written);
    EVICT(once_data);
    CHECK_OK(dmem_evict_group(group));
    CHECK_SAMPLE(written);
    CHECK_SAMPLE(once_data);
    CHECK_BYTES(untouched, LARGE, 0);
    CHECK_EQ(disk_writes.calls + disk_reads.calls, 0);
}

Test(groups, sparse_memory_keeps_its_few_pages)
{
    size_t size = 3 * LARGE;
    size_t stride = 37 * PAGE;
    char *memory = map_memory(size);
    dmem_group group;

    for (size_t at = 0; at < size; at += 2 * stride)
        fill_part(memory, at, PAGE, 1);
    group = group_of(memory, size);
    for (size_t at = stride; at < size; at += 2 * stride)
        fill_part(memory, at, PAGE, 1);
    CHECK_OK(dmem_evict_group(group));
    CHECK(is_absent(memory, size));
    for (size_t at = 0; at < size; at += PAGE)
        CHECK_PART(memory, at, PAGE, at % stride == 0 ? 1 : 0);
}

Test(groups, partial_pages_are_left_alone)
{
    char *memory = map_filled(SMALL, 1);
    dmem_block blocks[] = {{memory + 1, 4 * PAGE}, {memory + 6 * PAGE + 9, PAGE}};
    dmem_group group;

    CHECK_OK(dmem_create_group(0, &group, COUNT(blocks), blocks));
    CHECK_EQ(group_stats(group).managed_bytes, 3 * PAGE);
    CHECK_OK(dmem_evict_group(group));
    CHECK(is_resident(memory, PAGE) && is_resident(memory + 4 * PAGE, SMALL - 4 * PAGE));

    fill(memory, PAGE, 2);
    CHECK_PART(memory, 4 * PAGE, SMALL - 4 * PAGE, 1);
    CHECK(is_absent(memory + PAGE, 3 * PAGE));
    CHECK_OK(dmem_discard_group(group));
    CHECK_BYTES(memory, PAGE, 2);
    CHECK_PART(memory, PAGE, 3 * PAGE, 0);
    CHECK_PART(memory, 4 * PAGE, SMALL - 4 * PAGE, 1);
}

Test(groups, touching_a_partial_page_by_call_loads_the_group)
{
    char *memory = map_filled(SMALL, 1);
    dmem_group group = group_of(memory + 100, SMALL - 200);

    CHECK_OK(dmem_evict_group(group));
    CHECK_RESULT(dmem_touch(memory + 99), DMEM_ERR_BAD_ADDRESS);
    CHECK(is_absent(memory + PAGE, PAGE));
    CHECK_OK(dmem_touch(memory + 100));
    CHECK(is_resident(memory, SMALL));
}

Test(groups, an_empty_group_can_do_everything)
{
    char *memory = map_filled(SMALL, 1);
    dmem_group group;

    CHECK_OK(dmem_create_group(0, &group, 0, NULL));
    CHECK_OK(dmem_evict_group(group));
    CHECK_OK(dmem_load_group(group));
    CHECK_OK(dmem_prefetch_group(group));
    CHECK_OK(dmem_discard_group(group));
    CHECK_OK(add_block(group, memory, SMALL));
    CHECK_OK(dmem_evict_group(group));
    CHECK(is_absent(memory, SMALL));
    CHECK_OK(dmem_destroy_group(group));
    CHECK_BYTES(memory, SMALL, 1);
}

Test(groups, a_block_added_to_an_evicted_group_goes_and_comes_with_it)
{
    struct sample sample = evicted_sample(SMALL, 1);
    char *added = map_filled(SMALL, 2);

    CHECK_OK(add_block(sample.group, added, SMALL));
    EVICT(sample);
    CHECK(is_absent(added, SMALL));
    CHECK_BYTES(added, SMALL, 2);
    CHECK(is_resident(sample.memory, SMALL));
    CHECK_SAMPLE(sample);
}

/* The kernel can read and drop it with no help, as it can any other memory. */
static void check_ordinary(struct sample *sample)
{
    int ends[2];

    CHECK(is_resident(sample->memory, sample->size));
    CHECK_RESULT(dmem_touch(sample->memory), DMEM_ERR_BAD_ADDRESS);
    CHECK_SAMPLE(*sample);
    CHECK(pipe(ends) == 0 && write(ends[1], "ab", 2) == 2);
    CHECK(read(ends[0], sample->memory, 1) == 1);
    CHECK(madvise(sample->memory, PAGE, MADV_DONTNEED) == 0);
    CHECK(read(ends[0], sample->memory, 1) == 1);
}

static void delete_sample(struct sample *sample)
{
    CHECK_OK(delete_block(sample->group, sample->memory));
    CHECK_EQ(group_stats(sample->group).managed_bytes, 0);
    CHECK_OK(dmem_evict_group(sample->group));
    check_ordinary(sample);
}

Test(groups, deleted_memory_is_ordinary_again)
{
    for_each_state(delete_sample);
}

static void destroy_sample(struct sample *sample)
{
    CHECK_OK(dmem_destroy_group(sample->group));
    check_ordinary(sample);
}

Test(groups, destroyed_memory_is_ordinary_again)
{
    for_each_state(destroy_sample);
}

static void discard_sample(struct sample *sample)
{
    watch_disk();
    CHECK_OK(dmem_discard_group(sample->group));
    CHECK(left_ram(sample));
    CHECK_EQ(group_stats(sample->group).managed_bytes, sample->size);
    CHECK_BYTES(sample->memory, sample->size, 0);
    CHECK_EQ(disk_reads.calls, 0);
    refill(sample, 7);
    EVICT(*sample);
    CHECK_SAMPLE(*sample);
}

Test(groups, discard_gives_zeros)
{
    for_each_state(discard_sample);
}

Test(groups, discard_spares_destroy_the_reading)
{
    struct sample sample = evicted_sample(LARGE, 1);

    watch_disk();
    CHECK_OK(dmem_discard_group(sample.group));
    CHECK_OK(dmem_destroy_group(sample.group));
    CHECK_EQ(disk_reads.calls + disk_writes.calls, 0);
    CHECK_BYTES(sample.memory, LARGE, 0);
}

Test(groups, discard_leaves_read_only_pages_alone)
{
    struct sample sample = evicted_sample(SMALL, 1);

    CHECK(mprotect(sample.memory, SMALL / 2, PROT_READ) == 0);
    CHECK_OK(dmem_discard_group(sample.group));
    CHECK_BYTES(sample.memory, SMALL / 2, 1);
    CHECK_PART(sample.memory, SMALL / 2, SMALL / 2, 0);
}

Test(groups, preload_makes_blocks_resident_as_they_join)
{
    struct sample evicted = evicted_sample(SMALL, 1);
    char *untouched = map_memory(LARGE);
    dmem_group group;

    CHECK_OK(try_group(DMEM_GROUP_PRELOAD, &group, untouched, LARGE));
    CHECK(is_resident(untouched, LARGE));
    CHECK_OK(add_block(group, evicted.memory, SMALL));
    CHECK(is_resident(evicted.memory, SMALL));
    CHECK_SAMPLE(evicted);
}

Test(groups, prefetch_returns_before_the_load_ends, .init = pin_disk)
{
    struct sample sample = evicted_sample(32 * MIB, 1);

    watch_disk();
    disk_reads.delay_ms = (unsigned)scaled(10);
    CHECK_OK(dmem_prefetch_group(sample.group));
    CHECK(!is_resident(sample.memory, sample.size));
    disk_reads.delay_ms = 0;
    AWAIT(is_resident(sample.memory, sample.size));
    CHECK_SAMPLE(sample);
    CHECK_EQ(disk_reads.bytes, sample.size);
}

Test(groups, a_fault_goes_ahead_of_a_prefetch)
{
    struct sample large = evicted_sample(32 * MIB, 1);
    struct sample small = evicted_sample(SMALL, 2);

    watch_disk();
    disk_reads.delay_ms = (unsigned)scaled(10);
    CHECK_OK(dmem_prefetch_group(large.group));
    CHECK_SAMPLE(small);
    CHECK(!is_resident(large.memory, large.size));
    disk_reads.delay_ms = 0;
    CHECK_SAMPLE(large);
}

Test(groups, a_stream_resumes_with_the_touched_part)
{
    pin_whole_loading();
    pin_disk();
    size_t size = 48 * MIB;
    char *memory = map_memory(size);
    dmem_group group;

    (void)madvise(memory, size, MADV_HUGEPAGE);
    fill(memory, size, 1);
    CHECK_OK(try_group(DMEM_GROUP_STREAM, &group, memory, size));
    CHECK_OK(dmem_evict_group(group));
    watch_disk();
    disk_reads.delay_ms = (unsigned)scaled(10);
    CHECK_PART(memory, 30 * MIB, PAGE, 1);
    /* This part would come last if a later fault did not jump the queue. */
    CHECK_PART(memory, 29 * MIB, PAGE, 1);
    CHECK(!is_resident(memory, size));
    disk_reads.delay_ms = 0;
    AWAIT(is_resident(memory, size));
    CHECK_BYTES(memory, size, 1);
}
