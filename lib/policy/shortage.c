#include "policy/shortage.h"

/* The pager's buffers, which no ceiling covers. */
#define STAGING (24 * DM_MIB)

/* Further than a program can grow between an alarm and the answer to it. */
#define FAR DM_GIB

/* Stalls count when they fill a tenth of a sample that is at least this long. */
#define SAMPLE (500 * DM_MILLISECOND)
#define STALL_SHARE 10

size_t dm_shortage_reserve(size_t size)
{
    return STAGING + dm_min(dm_max(size / 16, 8 * DM_MIB), DM_GIB);
}

static size_t affordable(const struct dm_supply *supply, size_t resident)
{
    if (supply->available == SIZE_MAX)
        return SIZE_MAX;
    return dm_less(resident + supply->available, dm_shortage_reserve(supply->size));
}

/*
 * Stalls show that the caches that pass for available are in use. But where there is memory to
 * spare, they come from compaction or from some other cgroup's limit, and evicting would not help.
 */
static bool is_thrashing(const struct dm_supply *supply, uint64_t stalled_before, uint64_t elapsed)
{
    return dm_less(supply->stalled, stalled_before) >= elapsed / STALL_SHARE &&
           supply->free < 2 * dm_shortage_reserve(supply->size) &&
           supply->available < supply->size / 2;
}

static void sample_stalls(struct dm_shortage *state, const struct dm_reading *reading,
                          size_t resident, uint64_t now)
{
    uint64_t elapsed = now - state->sampled_at;

    if (state->sampled_at != 0 && elapsed < SAMPLE)
        return;
    if (state->sampled_at != 0 && (is_thrashing(&reading->system, state->stalled[0], elapsed) ||
                                   is_thrashing(&reading->cgroup, state->stalled[1], elapsed))) {
        state->squeeze = dm_min(state->squeeze, resident - resident / 8);
        state->calm_at = now + DM_SHORTAGE_CALM;
    } else if (now >= state->calm_at) {
        state->squeeze = SIZE_MAX;
    }
    state->sampled_at = now;
    state->stalled[0] = reading->system.stalled;
    state->stalled[1] = reading->cgroup.stalled;
}

/* Available memory is never still, and each new ceiling wakes the pager. */
static bool matters(size_t before, size_t after, size_t demand)
{
    size_t change = dm_max(before, after) - dm_min(before, after);

    return change > dm_max(DM_MIB, dm_less(dm_min(before, after), demand) / 8);
}

struct dm_shortage dm_shortage_judge(struct dm_shortage last, const struct dm_reading *reading,
                                     struct dm_usage usage, uint64_t now)
{
    struct dm_shortage next = last;
    /* Pages that are charged but were never touched, or are in swap, would free nothing. */
    size_t resident = dm_min(usage.resident, reading->anonymous);

    sample_stalls(&next, reading, usage.resident, now);
    size_t ceiling =
        dm_min(affordable(&reading->system, resident), affordable(&reading->cgroup, resident));
    ceiling = dm_max(dm_min(ceiling, next.squeeze), DM_SHORTAGE_FLOOR);

    /* Others may be growing into the same room, so look again well before it is used up. */
    next.alarm = usage.demand + dm_max(dm_min(dm_less(ceiling, usage.demand), FAR) / 4, DM_WINDOW);

    /* The pager enforces a ceiling without delay, so it is set long before it evicts anything. */
    size_t beyond = dm_less(ceiling, dm_max(usage.filled, usage.demand));
    if (beyond > (last.ceiling == SIZE_MAX ? FAR : FAR + FAR / 4))
        next.ceiling = SIZE_MAX;
    else if (matters(last.ceiling, ceiling, usage.demand))
        next.ceiling = ceiling;
    return next;
}
