/* Pools divide the working set. */
#include "support/paging.h"

#include <criterion/criterion.h>

#define UNIT (256 * KIB)

/* As a just-in-time compiler makes it. */
static struct sample code_sample(uint64_t seed)
{
    char *memory = map_filled(UNIT, seed);

    CHECK(mprotect(memory, UNIT, PROT_READ | PROT_EXEC) == 0);
    return (struct sample){group_of(memory, UNIT), memory, UNIT, seed};
}

static size_t resident_in(dmem_pool pool)
{
    return pool_stats(pool).resident_bytes;
}

static void check_limits(dmem_pool pool, size_t target, size_t max)
{
    size_t found_target;
    size_t found_max;

    CHECK_OK(dmem_get_pool_limits(pool, &found_target, &found_max));
    CHECK_EQ(found_target, target);
    CHECK_EQ(found_max, max);
}

Test(pools, limits_can_be_read_back)
{
    check_limits(DMEM_POOL_DATA, SIZE_MAX, SIZE_MAX);
    for (size_t pool = DMEM_POOL_DATA; pool <= DMEM_POOL_CACHE; pool++)
        CHECK_OK(dmem_set_pool_limits((dmem_pool)pool, (pool + 1) * MIB, (pool + 5) * MIB));
    CHECK_RESULT(dmem_set_pool_limits(DMEM_POOL_CODE, 2 * MIB, MIB), DMEM_ERR_INVALID);
    for (size_t pool = DMEM_POOL_DATA; pool <= DMEM_POOL_CACHE; pool++)
        check_limits((dmem_pool)pool, (pool + 1) * MIB, (pool + 5) * MIB);
}

Test(pools, a_burst_reaches_the_maximum_and_is_trimmed_to_the_target)
{
    struct sample samples[32];

    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_DATA, 8 * UNIT, 16 * UNIT));
    struct sample burst = resident_sample(12 * UNIT, 99);
    EVICT(burst);
    CHECK_OK(dmem_load_group(burst.group));
    for (size_t i = 0; i < COUNT(samples); i++) {
        samples[i] = resident_sample(UNIT, i + 1);
        CHECK_LE(resident_in(DMEM_POOL_DATA), 16 * UNIT);
    }
    AWAIT(resident_in(DMEM_POOL_DATA) <= 8 * UNIT);
    sleep_ms(20);
    CHECK_LE(6 * UNIT, resident_in(DMEM_POOL_DATA));
    CHECK(pool_stats(DMEM_POOL_DATA).trims > 0);
    CHECK(left_ram(&samples[0]) && in_ram(&samples[COUNT(samples) - 1]));
    for (size_t i = 0; i < COUNT(samples); i++)
        CHECK_SAMPLE(samples[i]);
}

Test(pools, a_fixed_one_is_not_trimmed)
{
    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_DATA, 8 * UNIT, 8 * UNIT));
    struct sample oldest = resident_sample(UNIT, 1);
    crowd_out(8 * UNIT);
    sleep_ms(100);
    CHECK(left_ram(&oldest));
    CHECK_LE(resident_in(DMEM_POOL_DATA), 8 * UNIT);
    CHECK_LE(7 * UNIT, resident_in(DMEM_POOL_DATA));
    CHECK_EQ(pool_stats(DMEM_POOL_DATA).trims, 0);
}

Test(pools, limits_can_change_at_any_time)
{
    struct sample sample = resident_sample(8 * UNIT, 1);

    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_DATA, 0, 0));
    AWAIT(left_ram(&sample));
    CHECK_SAMPLE(sample);
    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_DATA, SIZE_MAX, SIZE_MAX));
    CHECK_OK(dmem_load_group(sample.group));
    CHECK(is_resident(sample.memory, sample.size));
}

Test(pools, code_and_data_are_limited_separately)
{
    struct sample data = resident_sample(8 * UNIT, 99);
    struct sample code[8];

    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_CODE, 2 * UNIT, 2 * UNIT));
    for (size_t i = 0; i < COUNT(code); i++)
        code[i] = code_sample(i + 1);
    CHECK(left_ram(&code[0]));
    for (size_t i = 0; i < COUNT(code); i++)
        CHECK_SAMPLE(code[i]);
    CHECK(is_resident(data.memory, data.size));
    CHECK_EQ(pool_stats(DMEM_POOL_CODE).managed_bytes, COUNT(code) * UNIT);
    CHECK_EQ(pool_stats(DMEM_POOL_DATA).evictions, 0);
}

Test(pools, are_sure_of_their_target)
{
    set_working_set(16 * UNIT);
    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_CODE, 4 * UNIT, SIZE_MAX));
    struct sample code = code_sample(1);
    struct sample data = resident_sample(UNIT, 2);

    crowd_out(16 * UNIT);
    CHECK(left_ram(&data) && in_ram(&code));
    CHECK_LE(process_stats().resident_bytes, 16 * UNIT);
    CHECK_SAMPLE(code);
}

Test(pools, a_trim_spares_locks_and_holds)
{
    struct sample locked = resident_sample(UNIT, 1);
    struct sample held = resident_sample(UNIT, 2);
    struct sample plain = resident_sample(UNIT, 3);

    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, locked.memory, UNIT));
    CHECK_OK(dmem_hold(held.memory, UNIT));
    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_DATA, PAGE, SIZE_MAX));
    AWAIT(left_ram(&plain));
    CHECK(is_resident(locked.memory, UNIT) && is_resident(held.memory, UNIT));
}
