/* A call that is refused for its arguments says why, and changes nothing. */
#include "support/paging.h"

#include <criterion/criterion.h>

#include <stdio.h>

Test(arguments, every_result_has_its_own_description)
{
    for (int a = DMEM_OK; a <= DMEM_ERR_NOT_FOUND; a++)
        for (int b = a + 1; b <= DMEM_ERR_NOT_FOUND + 1; b++)
            CHECK(strcmp(dmem_strerror((dmem_result)a), dmem_strerror((dmem_result)b)) != 0);
    CHECK(dmem_strerror((dmem_result)-1)[0] != '\0');
}

Test(arguments, version_and_page_size)
{
    char version[32];

    (void)snprintf(version, sizeof version, "%d.%d.%d", DMEM_VERSION_MAJOR, DMEM_VERSION_MINOR,
                   DMEM_VERSION_PATCH);
    CHECK(strcmp(dmem_version(), version) == 0);
    CHECK_EQ(dmem_page_size(), PAGE);
}

static void *fail_otherwise(void *unused)
{
    CHECK(dmem_last_error()[0] == '\0');
    CHECK_RESULT(dmem_unlock(unused), DMEM_ERR_NOT_LOCKED);
    CHECK(dmem_last_error()[0] != '\0');
    return NULL;
}

Test(arguments, last_error_is_per_thread_and_outlasts_success)
{
    char first[1024];

    CHECK_RESULT(dmem_evict_group(12345), DMEM_ERR_BAD_GROUP);
    CHECK(snprintf(first, sizeof first, "%s", dmem_last_error()) > 0);
    finish_thread(start_thread(fail_otherwise, first));
    (void)process_stats();
    CHECK(strcmp(first, dmem_last_error()) == 0);
}

static void check_no_such_group(dmem_group group, char *memory)
{
    dmem_stats stats;

    CHECK_RESULT(add_block(group, memory, PAGE), DMEM_ERR_BAD_GROUP);
    CHECK_RESULT(delete_block(group, memory), DMEM_ERR_BAD_GROUP);
    CHECK_RESULT(dmem_destroy_group(group), DMEM_ERR_BAD_GROUP);
    CHECK_RESULT(dmem_name_group(group, "name"), DMEM_ERR_BAD_GROUP);
    CHECK_RESULT(dmem_evict_group(group), DMEM_ERR_BAD_GROUP);
    CHECK_RESULT(dmem_load_group(group), DMEM_ERR_BAD_GROUP);
    CHECK_RESULT(dmem_prefetch_group(group), DMEM_ERR_BAD_GROUP);
    CHECK_RESULT(dmem_discard_group(group), DMEM_ERR_BAD_GROUP);
    CHECK_RESULT(dmem_set_idle_timeout(group, 1), DMEM_ERR_BAD_GROUP);
    CHECK_RESULT(dmem_get_group_stats(group, &stats, sizeof stats), DMEM_ERR_BAD_GROUP);
}

Test(arguments, handles_are_checked_and_never_reused)
{
    struct sample gone = resident_sample(SMALL, 1);

    CHECK_OK(dmem_destroy_group(gone.group));
    for (int i = 0; i < 100; i++) {
        dmem_group group;
        CHECK_OK(dmem_create_group(0, &group, 0, NULL));
        CHECK(group != gone.group && group != 0);
        if (i % 2 == 0)
            CHECK_OK(dmem_destroy_group(group));
    }
    check_no_such_group(gone.group, gone.memory);
    check_no_such_group(0, gone.memory);
    check_no_such_group(UINT64_MAX, gone.memory);
    CHECK_EQ(process_stats().managed_bytes, 0);
    CHECK_SAMPLE(gone);
}

Test(arguments, null_pointers)
{
    struct sample sample = resident_sample(SMALL, 1);
    dmem_group group;

    CHECK_RESULT(dmem_create_group(0, NULL, 0, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_create_group(0, &group, 1, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_add_memory_to_group(sample.group, 1, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_delete_memory_from_group(sample.group, 1, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_name_group(sample.group, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_reference_count(sample.memory, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_stats(NULL, sizeof(dmem_stats)), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_group_stats(sample.group, NULL, sizeof(dmem_stats)), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_pool_stats(DMEM_POOL_DATA, NULL, sizeof(dmem_stats)), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_next_group(0, NULL, sizeof(dmem_group_info)), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_capabilities(NULL, sizeof(dmem_capabilities)), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_working_set_size(DMEM_MODE_SHARED, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_max_physical_memory(DMEM_MODE_SHARED, NULL), DMEM_ERR_INVALID);
    CHECK_OK(dmem_add_memory_to_group(sample.group, 0, NULL));
    CHECK_OK(dmem_delete_memory_from_group(sample.group, 0, NULL));
}

Test(arguments, unknown_flags_modes_and_pools)
{
    char *memory = map_memory(PAGE);
    dmem_group_info info;
    dmem_stats stats;
    dmem_group group;
    size_t bytes;

    for (unsigned flag = 8; flag != 0; flag <<= 1) {
        if (flag != DMEM_GROUP_ADAPTIVE)
            CHECK_RESULT(try_group(flag | 1, &group, memory, PAGE), DMEM_ERR_INVALID);
        CHECK_RESULT(dmem_lock(flag | 1, memory, PAGE), DMEM_ERR_INVALID);
        CHECK_RESULT(dmem_set_cooperative_level(0, flag | 1), DMEM_ERR_INVALID);
        CHECK_RESULT(dmem_set_working_set_size(flag >> 1 | 1, MIB), DMEM_ERR_INVALID);
    }
    CHECK_RESULT(dmem_lock(0, memory, PAGE), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_set_cooperative_level(0, DMEM_COOP_EXCLUSIVE | DMEM_COOP_SHARED),
                 DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_set_working_set_size(0, MIB), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_working_set_size(0, &bytes), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_working_set_size(BOTH_MODES, &bytes), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_max_physical_memory(4, &bytes), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_set_pool_limits((dmem_pool)4, MIB, MIB), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_pool_limits((dmem_pool)-1, &bytes, &bytes), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_get_pool_stats((dmem_pool)4, &stats, sizeof stats), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_next_group(0, &info, sizeof info), DMEM_ERR_NOT_FOUND);
    CHECK_OK(dmem_get_working_set_size(DMEM_MODE_EXCLUSIVE, &bytes));
    CHECK_EQ(bytes, 0);
}

Test(arguments, one_bad_block_keeps_all_out)
{
    struct sample sample = evicted_sample(SMALL, 1);
    char *good = map_filled(SMALL, 2);
    char *holed = map_filled(3 * PAGE, 3);
    const struct {
        dmem_block block;
        dmem_result result;
    } cases[] = {
        {{NULL, PAGE}, DMEM_ERR_BAD_ADDRESS},
        {{holed + PAGE, PAGE}, DMEM_ERR_BAD_ADDRESS},
        {{holed + PAGE + 1, 1}, DMEM_ERR_BAD_ADDRESS},
        {{holed, PAGE + 1}, DMEM_ERR_BAD_ADDRESS},
        {{holed, 3 * PAGE}, DMEM_ERR_BAD_ADDRESS},
        {{holed, SIZE_MAX}, DMEM_ERR_BAD_ADDRESS},
        {{holed, -(uintptr_t)holed}, DMEM_ERR_BAD_ADDRESS},
        {{(void *)(UINTPTR_MAX - 10), 5}, DMEM_ERR_BAD_ADDRESS},
        {{holed, 0}, DMEM_ERR_INVALID},
        {{good, SMALL}, DMEM_ERR_INVALID},
        {{good + SMALL - 1, 1}, DMEM_ERR_INVALID},
    };

    CHECK(munmap(holed + PAGE, PAGE) == 0);
    for (size_t i = 0; i < COUNT(cases); i++) {
        dmem_block blocks[] = {{good, SMALL}, cases[i].block};
        dmem_group_info info;
        dmem_group group;

        set_context("case %zu", i);
        CHECK_RESULT(dmem_create_group(0, &group, 2, blocks), cases[i].result);
        CHECK_RESULT(dmem_next_group(sample.group, &info, sizeof info), DMEM_ERR_NOT_FOUND);
        CHECK_RESULT(dmem_add_memory_to_group(sample.group, 2, blocks), cases[i].result);
        CHECK_RESULT(dmem_touch(good), DMEM_ERR_BAD_ADDRESS);
        CHECK_EQ(process_stats().managed_bytes, SMALL);
    }
    CHECK(is_absent(sample.memory, SMALL));
    CHECK_BYTES(good, SMALL, 2);
    CHECK_SAMPLE(sample);
}

Test(arguments, blocks_of_one_group_may_touch_but_not_overlap)
{
    char *memory = map_filled(SMALL, 1);
    dmem_group group = group_of(memory + 100, 2 * PAGE);

    CHECK_RESULT(add_block(group, memory + 100, 2 * PAGE), DMEM_ERR_INVALID);
    CHECK_RESULT(add_block(group, memory, 101), DMEM_ERR_INVALID);
    CHECK_RESULT(add_block(group, memory + 2 * PAGE + 99, PAGE), DMEM_ERR_INVALID);
    CHECK_RESULT(add_block(group, memory + PAGE, 1), DMEM_ERR_INVALID);
    CHECK_RESULT(add_block(group, memory, SMALL), DMEM_ERR_INVALID);
    CHECK_OK(add_block(group, memory, 100));
    CHECK_OK(add_block(group, memory + 2 * PAGE + 100, 4 * PAGE));
    CHECK_OK(dmem_evict_group(group));
    CHECK_BYTES(memory, SMALL, 1);
}

Test(arguments, delete_takes_all_or_none)
{
    struct sample sample = evicted_sample(SMALL, 1);
    struct sample other = resident_sample(SMALL, 2);
    void *const strangers[] = {other.memory, sample.memory + 1, sample.memory + PAGE, NULL,
                               sample.memory};

    for (size_t i = 0; i < COUNT(strangers); i++) {
        void *addresses[] = {sample.memory, strangers[i]};
        CHECK_RESULT(dmem_delete_memory_from_group(sample.group, 2, addresses),
                     DMEM_ERR_BAD_BLOCKS);
        CHECK_EQ(group_stats(sample.group).managed_bytes, SMALL);
        CHECK(is_absent(sample.memory, SMALL));
    }
    CHECK_OK(delete_block(sample.group, sample.memory));
    CHECK_SAMPLE(sample);
}

Test(arguments, ranges_must_be_mapped)
{
    char *memory = map_filled(3 * PAGE, 1);
    dmem_group group = group_of(memory, PAGE);
    uint64_t count;

    CHECK(munmap(memory + PAGE, PAGE) == 0);
    CHECK_RESULT(dmem_hold(memory, 3 * PAGE), DMEM_ERR_BAD_ADDRESS);
    CHECK_RESULT(dmem_hold(memory, SIZE_MAX), DMEM_ERR_BAD_ADDRESS);
    CHECK_RESULT(dmem_lock(DMEM_LOCK_SOFT, memory, 3 * PAGE), DMEM_ERR_BAD_ADDRESS);
    CHECK_RESULT(dmem_lock(DMEM_LOCK_SOFT, memory, SIZE_MAX), DMEM_ERR_BAD_ADDRESS);
    CHECK_RESULT(dmem_touch(NULL), DMEM_ERR_BAD_ADDRESS);
    CHECK_RESULT(dmem_touch((void *)UINTPTR_MAX), DMEM_ERR_BAD_ADDRESS);
    CHECK_RESULT(dmem_get_reference_count(memory + 2 * PAGE, &count), DMEM_ERR_BAD_ADDRESS);
    CHECK_OK(dmem_evict_group(group));
}

Test(arguments, structs_travel_with_their_size)
{
    struct sample sample = resident_sample(SMALL, 1);
    struct {
        dmem_stats known;
        uint64_t later[4];
    } larger;
    dmem_stats smaller = {.resident_bytes = 7};

    memset(&larger, 0xff, sizeof larger);
    CHECK_OK(dmem_get_stats(&larger.known, sizeof larger));
    CHECK_EQ(larger.known.managed_bytes, SMALL);
    CHECK_BYTES(larger.later, sizeof larger.later, 0);
    CHECK_OK(dmem_get_group_stats(sample.group, &smaller, sizeof smaller.managed_bytes));
    CHECK_EQ(smaller.managed_bytes, SMALL);
    CHECK_EQ(smaller.resident_bytes, 7);
}

Test(arguments, groups_are_listed_with_their_names)
{
    char name[DMEM_NAME_MAX + 2] = "";
    dmem_group groups[3];
    dmem_group_info info;

    for (size_t i = 0; i < COUNT(groups); i++)
        CHECK_OK(dmem_create_group(DMEM_GROUP_STREAM, &groups[i], 0, NULL));
    CHECK_OK(dmem_destroy_group(groups[1]));
    memset(name, 'n', DMEM_NAME_MAX + 1);
    CHECK_OK(dmem_name_group(groups[0], "%s \"level\"\n"));
    CHECK_RESULT(dmem_name_group(groups[0], name), DMEM_ERR_INVALID);
    CHECK_OK(dmem_name_group(groups[2], name + 1));

    CHECK_OK(dmem_next_group(0, &info, sizeof info));
    CHECK(info.group == groups[0] && info.flags == DMEM_GROUP_STREAM && info.locked == 0);
    CHECK(strcmp(info.name, "%s \"level\"\n") == 0);
    CHECK_OK(dmem_next_group(info.group, &info, sizeof info));
    CHECK(info.group == groups[2] && strcmp(info.name, name + 1) == 0);
    CHECK_RESULT(dmem_next_group(info.group, &info, sizeof info), DMEM_ERR_NOT_FOUND);
}

Test(arguments, may_lie_in_evicted_memory)
{
    struct sample home = resident_sample(SMALL, 0);
    struct {
        dmem_group group;
        dmem_block block;
        dmem_stats stats;
        dmem_group_info info;
        uint64_t count;
        char name[8];
    } *own = (void *)home.memory;

    own->block = (dmem_block){map_filled(SMALL, 1), SMALL};
    memcpy(own->name, "level", 6);
    EVICT(home);
    CHECK_OK(dmem_create_group(0, &own->group, 1, &own->block));
    dmem_group group = own->group;
    EVICT(home);
    CHECK_OK(dmem_name_group(group, own->name));
    EVICT(home);
    CHECK_OK(dmem_get_group_stats(group, &own->stats, sizeof own->stats));
    EVICT(home);
    CHECK_OK(dmem_next_group(home.group, &own->info, sizeof own->info));
    EVICT(home);
    CHECK_OK(dmem_get_reference_count(home.memory, &own->count));
    EVICT(home);
    CHECK_OK(dmem_delete_memory_from_group(group, 1, &own->block.addr));
    CHECK_EQ(own->stats.managed_bytes, SMALL);
    CHECK(strcmp(own->info.name, "level") == 0);
}
