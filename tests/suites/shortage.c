/* The decision to give memory back, on made-up readings. */
#include "support/support.h"

#include "policy/shortage.h"

#include <criterion/criterion.h>

#define GIB DM_GIB

static const struct dm_supply unlimited = {SIZE_MAX, SIZE_MAX, SIZE_MAX, 0};

static struct dm_reading machine_with(size_t available)
{
    return (struct dm_reading){.system = {16 * GIB, available, available, 0},
                               .cgroup = unlimited,
                               .anonymous = SIZE_MAX,
                               .limit = 16 * GIB};
}

static struct dm_reading cgroup_with(size_t size, size_t used)
{
    struct dm_reading reading = machine_with(12 * GIB);

    reading.cgroup = (struct dm_supply){size, dm_less(size, used), dm_less(size, used), 0};
    return reading;
}

static struct dm_shortage judge(struct dm_shortage last, struct dm_reading reading, size_t resident,
                                uint64_t seconds)
{
    return dm_shortage_judge(last, &reading, (struct dm_usage){resident, resident, resident},
                             seconds * DM_SECOND);
}

Test(shortage, ceiling_follows_what_is_available)
{
    size_t reserve = dm_shortage_reserve(16 * GIB);
    struct dm_shortage state = judge(DM_SHORTAGE_NONE, machine_with(12 * GIB), 2 * GIB, 1);

    CHECK_EQ(state.ceiling, SIZE_MAX);
    CHECK(state.alarm > 2 * GIB && state.alarm < 3 * GIB);

    state = judge(state, machine_with(reserve - 100 * MIB), 2 * GIB, 2);
    CHECK_EQ(state.ceiling, 2 * GIB - 100 * MIB);

    /* Once that much is evicted it holds still, whatever the noise. */
    state = judge(state, machine_with(reserve + 300 * KIB), state.ceiling, 3);
    CHECK_EQ(state.ceiling, 2 * GIB - 100 * MIB);

    CHECK_EQ(judge(state, machine_with(0), 10 * MIB, 4).ceiling, DM_SHORTAGE_FLOOR);
    CHECK_EQ(judge(state, machine_with(12 * GIB), GIB, 4).ceiling, SIZE_MAX);

    struct dm_reading unknown = {unlimited, unlimited, SIZE_MAX, SIZE_MAX};
    CHECK_EQ(judge(state, unknown, GIB, 4).ceiling, SIZE_MAX);
}

Test(shortage, programs_that_grow_together_stay_within_their_cgroup)
{
    for (size_t size = 128 * MIB; size <= 8 * GIB; size *= 2) {
        struct dm_shortage states[3] = {DM_SHORTAGE_NONE, DM_SHORTAGE_NONE, DM_SHORTAGE_NONE};
        size_t resident[COUNT(states)] = {0};
        size_t used = 10 * MIB;

        /* Each grows as far as it may before its next reading. */
        for (uint64_t step = 0; step < 300; step++) {
            size_t i = step % COUNT(states);
            states[i] = judge(states[i], cgroup_with(size, used), resident[i], 1 + step);
            used -= resident[i];
            resident[i] = dm_min(states[i].ceiling, states[i].alarm);
            used += resident[i];
            CHECK_LE(used + 24 * MIB, size);
        }
        CHECK_LE(size - dm_shortage_reserve(size) - 4 * MIB, used);
    }
}

Test(shortage, untouched_pages_are_not_counted_on)
{
    struct dm_reading reading = cgroup_with(256 * MIB, 20 * MIB);

    reading.anonymous = 20 * MIB;
    CHECK_EQ(judge(DM_SHORTAGE_NONE, reading, 200 * MIB, 1).ceiling,
             256 * MIB - dm_shortage_reserve(256 * MIB));
}

Test(shortage, stalls_count_only_while_the_cache_is_all_that_is_left)
{
    struct dm_reading roomy = machine_with(12 * GIB);
    struct dm_reading cached = machine_with(4 * GIB);

    cached.system.free = 100 * MIB;
    struct dm_shortage calm = judge(DM_SHORTAGE_NONE, cached, 800 * MIB, 1);
    CHECK_EQ(calm.ceiling, SIZE_MAX);

    roomy.system.stalled = 500 * DM_MILLISECOND;
    CHECK_EQ(judge(calm, roomy, 800 * MIB, 2).ceiling, SIZE_MAX);
    cached.system.stalled = 50 * DM_MILLISECOND;
    CHECK_EQ(judge(calm, cached, 800 * MIB, 2).ceiling, SIZE_MAX);

    cached.system.stalled = 200 * DM_MILLISECOND;
    struct dm_shortage state = judge(calm, cached, 800 * MIB, 2);
    CHECK_EQ(state.ceiling, 700 * MIB);
    cached.system.stalled *= 2;
    state = judge(state, cached, 640 * MIB, 3);
    CHECK_EQ(state.ceiling, 560 * MIB);

    state = judge(state, cached, 560 * MIB, 4);
    CHECK_EQ(state.ceiling, 560 * MIB);
    CHECK_EQ(judge(state, cached, 560 * MIB, 3 + DM_SHORTAGE_CALM / DM_SECOND).ceiling, SIZE_MAX);

    /* Stalls from before the first reading are history. */
    CHECK_EQ(judge(DM_SHORTAGE_NONE, cached, 800 * MIB, 1).ceiling, SIZE_MAX);
}
