/* The two eviction orders, on seeded patterns of use. As in the pager, hits on active units are
 * unseen. */
#include "rig.h"

#include "dmemctl/report_model.h"

/* Sizes are in sixteenths of the room, and times in uses for each such part. */
#define ROOM 16
#define ALL 64
#define DURATION 3000
#define SCALE_MAX 8

struct run {
    size_t scale; /* units in each sixteenth */
    size_t step, time;
    uint64_t random;
};

typedef size_t pattern(struct run *run);

static size_t any_of(struct run *run, size_t parts)
{
    return random_below(&run->random, parts * run->scale);
}

static size_t ring(struct run *run)
{
    return run->step % (20 * run->scale);
}

static size_t hot_set_and_scan(struct run *run)
{
    size_t scanned = run->step - run->step / 3;

    return run->step % 3 == 0 ? any_of(run, 10) : 10 * run->scale + scanned % (54 * run->scale);
}

/* Each doubling of the rank is as likely as any other. */
static size_t zipf(struct run *run)
{
    size_t octaves = (size_t)__builtin_ctzll(ALL * run->scale);
    size_t first = (size_t)1 << random_below(&run->random, octaves);

    return first + random_below(&run->random, first);
}

static size_t moving_zipf(struct run *run)
{
    return zipf(run) + run->time / 300 * 17 * run->scale;
}

static size_t moving_hot_set(struct run *run)
{
    return run->time / 200 * 14 * run->scale + any_of(run, 14);
}

static size_t moving_hot_set_with_noise(struct run *run)
{
    if (random_below(&run->random, 10) == 0)
        return any_of(run, ALL);
    return run->time / 500 * 10 * run->scale + any_of(run, 10);
}

static size_t two_hot_sets_in_turn(struct run *run)
{
    return run->time / 200 % 2 * 12 * run->scale + any_of(run, 12);
}

static size_t sliding_window(struct run *run)
{
    return run->step / 10 + any_of(run, 12);
}

static size_t uniform(struct run *run)
{
    return any_of(run, 2 * ROOM);
}

static size_t ring_and_hot_set_in_turn(struct run *run)
{
    return run->time / 500 % 2 != 0 ? ring(run) : moving_hot_set(run);
}

static size_t misses_per_mille(pattern *next, enum dm_eviction eviction, size_t scale)
{
    static struct dm_model_unit units[ALL * SCALE_MAX];
    static struct dm_model model;
    struct run run = {.scale = scale, .random = 1};
    size_t misses = 0;

    dm_model_init(&model, eviction, ROOM * scale * MIB);
    for (size_t i = 0; i < ALL * scale; i++) {
        dm_model_add(&model, &units[i]);
        dm_model_resize(&model, &units[i], MIB);
        dm_model_use(&model, &units[i], false);
    }
    for (; (run.time = run.step / scale) < DURATION; run.step++) {
        struct dm_model_unit *unit = &units[next(&run) % (ALL * scale)];
        misses += unit->unit.level == DM_LEVEL_OUT;
        if (unit->unit.level != DM_LEVEL_ACTIVE)
            dm_model_use(&model, unit, false);
    }
    for (size_t i = 0; i < ALL * scale; i++)
        dm_model_remove(&model, &units[i]);
    for (size_t rank = 0; rank < DM_RANKS; rank++)
        CHECK(model.order.bytes[rank][false] == 0 && model.order.bytes[rank][true] == 0);
    return 1000 * misses / run.step;
}

static void check_gain(pattern *next, size_t lru_least, size_t frequency_most)
{
    for (size_t scale = 1; scale <= SCALE_MAX; scale *= 2) {
        set_context("scale %zu", scale);
        CHECK_LE(lru_least, misses_per_mille(next, DM_EVICTION_LRU, scale));
        CHECK_LE(misses_per_mille(next, DM_EVICTION_FREQUENCY, scale), frequency_most);
    }
}

Test(order, frequency_keeps_most_of_a_ring)
{
    check_gain(ring, 990, 350);
}

Test(order, frequency_keeps_a_hot_set_through_a_scan)
{
    check_gain(hot_set_and_scan, 850, 720);
}

Test(order, frequency_follows_a_change_of_pattern)
{
    check_gain(ring_and_hot_set_in_turn, 500, 300);
}

Test(order, frequency_is_within_two_points_of_lru_where_that_does_well)
{
    static pattern *const patterns[] = {zipf,
                                        moving_zipf,
                                        moving_hot_set,
                                        moving_hot_set_with_noise,
                                        two_hot_sets_in_turn,
                                        sliding_window,
                                        uniform};

    for (size_t i = 0; i < COUNT(patterns); i++) {
        for (size_t scale = 1; scale <= SCALE_MAX; scale *= 2) {
            set_context("pattern %zu, scale %zu", i, scale);
            CHECK_LE(misses_per_mille(patterns[i], DM_EVICTION_FREQUENCY, scale),
                     misses_per_mille(patterns[i], DM_EVICTION_LRU, scale) + 20);
        }
    }
}
