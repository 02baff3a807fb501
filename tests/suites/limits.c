/* Limits lie far above real use, and past them comes a quick refusal. */
#include "support/paging.h"

#include <criterion/criterion.h>

#include <sys/resource.h>

Test(limits, too_many_blocks_are_refused_unread)
{
    /* Reading past the first page of this list would crash. */
    dmem_block *blocks = (dmem_block *)map_memory(PAGE);
    dmem_group group;

    CHECK_RESULT(dmem_create_group(0, &group, DMEM_BLOCKS_MAX + 1, blocks), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_RESULT(dmem_create_group(0, &group, SIZE_MAX, blocks), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_OK(dmem_create_group(0, &group, 0, NULL));
    CHECK_RESULT(dmem_delete_memory_from_group(group, SIZE_MAX, (void *)blocks),
                 DMEM_ERR_OUT_OF_MEMORY);
}

static void evict_at_the_data_limit(void *unused)
{
    struct sample sample = resident_sample(SMALL, 1);
    struct sample other = resident_sample(SMALL, 2);

    (void)unused;
    set_time_out(5);
    CHECK(mprotect(sample.memory, SMALL, PROT_READ) == 0);
    EVICT(other);
    CHECK(setrlimit(RLIMIT_DATA, &(struct rlimit){PAGE, RLIM_INFINITY}) == 0);
    /* It may be refused, but it must come back, and harm nothing. */
    (void)dmem_evict_group(sample.group);
    CHECK(setrlimit(RLIMIT_DATA, &(struct rlimit){RLIM_INFINITY, RLIM_INFINITY}) == 0);
    CHECK_SAMPLE(sample);
    CHECK_SAMPLE(other);
}

Test(limits, a_limit_on_writable_memory_stalls_no_eviction)
{
    SKIP_IF(DM_SANITIZED, "a sanitizer needs memory of its own");
    CHECK_CHILD(start_child(evict_at_the_data_limit, NULL));
}

Test(heavy_limits, a_hundred_thousand_adjacent_groups)
{
    size_t count = 100000;
    size_t stride = 97;
    char *memory = map_memory(count * PAGE);
    dmem_group *groups = (dmem_group *)map_memory(count * sizeof *groups);
    size_t mappings;

    set_time_out(120);
    CHECK_OK(dmem_init(NULL, 0));
    mappings = mapping_count();
    for (size_t i = 0; i < count; i++)
        groups[i] = group_of(memory + i * PAGE, PAGE);
    CHECK_EQ(process_stats().managed_bytes, count * PAGE);
    for (size_t i = 0; i < count; i += stride) {
        fill_part(memory, i * PAGE, PAGE, 1);
        CHECK_OK(dmem_evict_group(groups[i]));
    }
    CHECK(is_absent(memory, count * PAGE));
    CHECK_LE(mapping_count(), mappings + 200);
    for (size_t i = 0; i < count; i += 2 * stride)
        CHECK_PART(memory, i * PAGE, PAGE, 1);
    CHECK_OK(dmem_shutdown());
    for (size_t i = 0; i < count; i += stride)
        CHECK_PART(memory, i * PAGE, PAGE, 1);
}

Test(heavy_limits, a_group_of_ten_thousand_scattered_blocks, .init = pin_whole_loading)
{
    size_t count = 10000;
    char *memory = map_memory(2 * count * PAGE);
    dmem_block *blocks = (dmem_block *)map_memory(count * sizeof *blocks);
    dmem_group group;

    set_time_out(120);
    for (size_t i = 0; i < count; i++) {
        blocks[i] = (dmem_block){memory + 2 * i * PAGE, PAGE};
        fill(blocks[i].addr, PAGE, i + 1);
    }
    CHECK_OK(dmem_create_group(0, &group, count, blocks));
    CHECK_OK(dmem_evict_group(group));
    CHECK(is_absent(memory, 2 * count * PAGE));
    (void)peek(memory);
    CHECK_EQ(resident_bytes(memory, 2 * count * PAGE), count * PAGE);
    for (size_t i = 0; i < count; i++)
        CHECK_BYTES(blocks[i].addr, PAGE, i + 1);
}

/* Adds every other page until that is refused. Returns how many joined. */
static size_t scatter(dmem_group group, char *memory, size_t most)
{
    dmem_block batch[250];
    dmem_result result;
    size_t count = 0;

    for (;; count += COUNT(batch)) {
        CHECK_LE(count + COUNT(batch), most);
        for (size_t i = 0; i < COUNT(batch); i++)
            batch[i] = (dmem_block){memory + 2 * (count + i) * PAGE, PAGE};
        result = dmem_add_memory_to_group(group, COUNT(batch), batch);
        if (result != DMEM_OK)
            break;
    }
    CHECK_RESULT(result, DMEM_ERR_OUT_OF_MEMORY);
    CHECK_CONTAINS(dmem_last_error(), "max_map_count");
    return count;
}

Test(heavy_limits, the_program_keeps_room_for_its_own_mappings)
{
    size_t limit = proc_value("/proc/sys/vm/max_map_count", "");
    struct sample sample = evicted_sample(LARGE, 1);
    dmem_group group;
    size_t count;

    SKIP_IF(limit > 100000, "vm.max_map_count is too high to reach quickly");
    set_time_out(120);
    CHECK_OK(dmem_create_group(0, &group, 0, NULL));
    count = scatter(group, map_memory(2 * limit * PAGE), limit);
    CHECK_LE(limit / 4, count);
    CHECK_EQ(group_stats(group).managed_bytes, count * PAGE);

    for (int i = 0; i < 500; i++)
        (void)map_memory(PAGE);
    CHECK_CHILD(start_child(check_sample, &sample));
    CHECK_SAMPLE(sample);
    refill(&sample, 2);
    EVICT(sample);
    CHECK_OK(dmem_destroy_group(group));
    CHECK_LE(mapping_count(), limit / 4);
    (void)evicted_sample(SMALL, 3);
    CHECK_SAMPLE(sample);
}

Test(heavy_limits, paging_goes_on_when_the_program_has_used_every_mapping)
{
    size_t limit = proc_value("/proc/sys/vm/max_map_count", "");
    struct sample evicted = evicted_sample(LARGE, 1);
    struct sample resident = resident_sample(LARGE, 3);
    char *comb = map_memory(2 * limit * PAGE);

    SKIP_IF(limit > 100000, "vm.max_map_count is too high to reach quickly");
    SKIP_IF(DM_SANITIZED, "a sanitizer needs mappings of its own");
    for (size_t i = 0; mprotect(comb + 2 * i * PAGE, PAGE, PROT_READ) == 0; i++)
        CHECK(i < limit);
    CHECK_SAMPLE(evicted);
    /* It may be refused, but it must come back, and harm nothing. */
    (void)dmem_evict_group(resident.group);
    CHECK_SAMPLE(resident);
    CHECK(munmap(comb, 2 * limit * PAGE) == 0);
    EVICT(resident);
    CHECK_SAMPLE(resident);
}

Test(limits, a_fault_is_served_with_no_address_space_left)
{
    struct sample sample = evicted_sample(SMALL, 1);
    struct rlimit before;

    SKIP_IF(DM_SANITIZED, "the sanitizers map memory at any time");
    CHECK(getrlimit(RLIMIT_AS, &before) == 0);
    set_time_out(10);
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){0, before.rlim_max}) == 0);
    size_t wrong = wrong_bytes(sample.memory, 0, sample.size, sample.seed);
    CHECK(setrlimit(RLIMIT_AS, &before) == 0);
    CHECK_EQ(wrong, 0);
}
