/* The division of the budget, as a pure function. Sizes here are in MiB. */
#include "rig.h"

#include "dmemd/shares.h"

#define FRONT(use)                                       \
    {                                                    \
        .first = true, .recency = 100, .used = (use)*MIB \
    }
#define BEHIND(order, use, size)                                      \
    {                                                                 \
        .recency = (order), .used = (use)*MIB, .declared = (size)*MIB \
    }

/* The claims must be in the order of their rank. */
#define DIVIDE(budget, claims) dm_shares_divide((budget)*MIB, claims, COUNT(claims))

Test(shares, the_focused_program_comes_first_and_lends_what_it_does_not_use)
{
    struct dm_claim full[] = {FRONT(200), BEHIND(1, 200, 200)};
    struct dm_claim light[] = {FRONT(20), BEHIND(1, 200, 200)};
    struct dm_claim greedy[] = {FRONT(900), BEHIND(1, 200, 200)};

    DIVIDE(256, full);
    CHECK_EQ(full[0].share, 256 * MIB);
    CHECK_EQ(full[1].share, 56 * MIB);
    DIVIDE(256, light);
    CHECK_EQ(light[0].share, 256 * MIB);
    CHECK_EQ(light[1].share, 236 * MIB);
    DIVIDE(256, greedy);
    CHECK_EQ(greedy[1].share, DM_SHARE_MIN);
}

Test(shares, the_least_recently_focused_gives_way_first_down_to_its_declared_part)
{
    struct dm_claim tight[] = {BEHIND(3, 100, 100), BEHIND(2, 100, 100), BEHIND(1, 200, 200)};
    struct dm_claim starved[] = {BEHIND(3, 100, 100), BEHIND(2, 100, 100), BEHIND(1, 200, 200)};

    DIVIDE(360, tight);
    CHECK_LE(100 * MIB, dm_min(tight[0].share, tight[1].share));
    CHECK_EQ(tight[2].share, 160 * MIB);
    DIVIDE(160, starved);
    CHECK_EQ(starved[0].share, 100 * MIB);
    CHECK_EQ(starved[1].share, 20 * MIB);
    CHECK_EQ(starved[2].share, 40 * MIB);
}

Test(shares, locks_behind_give_way_only_to_the_front)
{
    struct dm_claim claims[] = {FRONT(200), BEHIND(2, 500, 500), BEHIND(1, 50, 0)};

    claims[2].locked = 50 * MIB;
    DIVIDE(256, claims);
    CHECK_EQ(claims[1].share, 6 * MIB);
    CHECK_EQ(claims[2].share, 50 * MIB);
    DIVIDE(230, claims);
    CHECK_EQ(claims[2].share, 30 * MIB);
}

static size_t random_size(uint64_t *state)
{
    return random_below(state, 50) == 0 ? SIZE_MAX : random_below(state, 300) * MIB;
}

Test(shares, the_budget_is_never_exceeded_and_never_wasted)
{
    uint64_t state = 1;

    for (int round = 0; round < 5000; round++) {
        struct dm_claim claims[8];
        size_t count = random_below(&state, COUNT(claims) + 1);
        size_t budget = random_below(&state, 1500) * MIB;
        size_t taken = 0;
        bool short_of_memory = false;

        for (size_t i = 0; i < count; i++)
            claims[i] = (struct dm_claim){.first = random_below(&state, 6) == 0,
                                          .recency = random_next(&state),
                                          .used = random_size(&state),
                                          .locked = random_size(&state) / 4,
                                          .declared = random_size(&state)};
        dm_shares_divide(budget, claims, count);
        set_context("round %d", round);
        for (size_t i = 0; i < count; i++) {
            CHECK(i == 0 || claims[i - 1].first > claims[i].first ||
                  (claims[i - 1].first == claims[i].first &&
                   claims[i - 1].recency > claims[i].recency));
            taken += dm_min(claims[i].used, claims[i].share);
            short_of_memory = short_of_memory || claims[i].used > claims[i].share;
        }
        CHECK_LE(taken, budget + count * DM_SHARE_MIN);
        CHECK(!short_of_memory || taken >= budget);
    }
}

Test(shares, an_automatic_budget_keeps_the_stated_amount_free)
{
    struct dm_reading reading = {
        .system.available = 900 * MIB, .cgroup.available = SIZE_MAX, .limit = 4000 * MIB};

    CHECK_EQ(dm_automatic_budget(&reading, 300 * MIB, 400 * MIB), 800 * MIB);
    reading.cgroup.available = 50 * MIB;
    CHECK_EQ(dm_automatic_budget(&reading, 300 * MIB, 400 * MIB), 0);
    reading.system.available = reading.cgroup.available = SIZE_MAX;
    CHECK_EQ(dm_automatic_budget(&reading, 300 * MIB, 400 * MIB), 3600 * MIB);
}

Test(shares, a_sleeping_program_is_woken_only_when_it_matters)
{
    CHECK(!dm_share_is_news(900 * MIB, 300 * MIB, 100 * MIB, 100 * MIB, false));
    CHECK(dm_share_is_news(900 * MIB, 300 * MIB, 100 * MIB, 100 * MIB, true));
    CHECK(dm_share_is_news(900 * MIB, 90 * MIB, 100 * MIB, 100 * MIB, false));
    CHECK(!dm_share_is_news(300 * MIB, 900 * MIB, 100 * MIB, 100 * MIB, false));
    CHECK(dm_share_is_news(100 * MIB, 200 * MIB, 100 * MIB, 500 * MIB, false));
    CHECK(!dm_share_is_news(100 * MIB, 105 * MIB, 100 * MIB, 500 * MIB, false));
    CHECK(!dm_share_is_news(9000 * MIB, 9010 * MIB, 100 * MIB, 100 * MIB, true));
}
