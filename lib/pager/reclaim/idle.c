/* What leaves because it is not used, and what stays because it is. */
#include "pager/reclaim/reclaim.h"
#include "space/group.h"
#include "space/residency.h"

#include <time.h>

/* A process that takes less than one part in so many of a processor only tends its timers. */
#define QUIET_SHARE 16
/* In a busy one, a window that is all in place is watched page by page once in so many times. */
#define WATCH_EVERY 16
#define LOOKS_A_TIME_OUT 16

/* Refaults may take one part in so many of a busy program's time. Each costs it a wake-up too. */
#define REFAULT_SHARE 32
#define WAKE_COST (20 * DM_MICROSECOND)
#define PAUSE_MIN (10 * DM_MILLISECOND)
#define PAUSE_MAX DM_SECOND

static struct {
    uint64_t at, used;
    uint64_t waited;       /* for refaults, since the last sample */
    uint64_t refaulted_at; /* when the last one ended */
    uint64_t paid_at;      /* when their cost will have shrunk to its share */
    bool quiet;
    uint32_t coolings;
} load;

bool dm_process_is_quiet(void)
{
    return load.quiet;
}

static void sample_load(uint64_t period)
{
    struct timespec time;

    if (dm_space.now - load.at < period || clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time) != 0)
        return;

    uint64_t used = (uint64_t)time.tv_sec * DM_SECOND + (uint64_t)time.tv_nsec;

    load.quiet = used - load.used + load.waited < (dm_space.now - load.at) / QUIET_SHARE;
    load.used = used;
    load.waited = 0;
    load.at = dm_space.now;
}

static uint64_t after(uint64_t time, uint64_t delay)
{
    return time + dm_min(delay, DM_NEVER / 2);
}

void dm_idle_note_refault(uint64_t since)
{
    uint64_t cost = dm_less(dm_space.now, dm_max(since, load.refaulted_at)) + WAKE_COST;

    load.waited += cost;
    load.refaulted_at = dm_space.now;
    load.paid_at = dm_max(load.paid_at, dm_space.now) + REFAULT_SHARE * cost;
}

/*
 * A program that waits for its pages leaves the others untouched, though it is not idle. If they
 * aged meanwhile, they would leave as fast as it got them back. So it is with a quiet one, which
 * may be waiting for a peer that waits for its pages. Returns when ageing may go on.
 */
static uint64_t pause_end(uint64_t timeout)
{
    uint64_t longest = dm_max(load.quiet ? timeout / 4 : timeout, PAUSE_MAX);

    load.paid_at = dm_min(load.paid_at, after(load.refaulted_at, longest));
    return dm_max(load.paid_at, load.refaulted_at + PAUSE_MIN);
}

/* Single faults would cost a busy program dear, and an unmodified one its huge pages for good. */
static void cool(struct dm_unit *unit)
{
    struct dm_extent *extent = unit->whole ? NULL : dm_unit_next(unit, NULL)->extent;

    if (extent != NULL && extent->refaults.coarse == 0 &&
        extent->counted.mapped > dm_extent_pages(extent) / 2 &&
        (++load.coolings * 2654435761U >> 16) % WATCH_EVERY != 0)
        extent->refaults.coarse = 1;
    dm_unit_set_level(unit, DM_LEVEL_COOLING);
}

/*
 * A unit cools early on, and leaves only when it has stayed untouched for the whole time-out since
 * it was moved aside. Returns when to look again.
 */
static uint64_t age_unit(struct dm_unit *unit, uint64_t timeout)
{
    uint64_t cool_at = after(unit->used, timeout / 4);

    if (unit->level == DM_LEVEL_OUT)
        return DM_NEVER;
    if (unit->tier != DM_TIER_PLAIN)
        return after(dm_space.now, dm_max(timeout, DM_SECOND));
    if (dm_unit_sum(unit, DM_COMING, DM_COMING) != 0)
        return after(dm_space.now, timeout / 4);
    if (unit->level == DM_LEVEL_ACTIVE && dm_space.now < cool_at)
        return cool_at;
    if (unit->level == DM_LEVEL_ACTIVE)
        cool(unit);
    if (dm_unit_sum(unit, DM_TO_COOL, DM_TO_COOL) != 0)
        unit->cooled = dm_space.now;
    if (dm_space.now < after(unit->cooled, timeout))
        return after(unit->cooled, timeout);
    dm_unit_group(unit)->pushed_out = false;
    dm_unit_set_level(unit, DM_LEVEL_OUT);
    return DM_NEVER;
}

bool dm_idle_run(void)
{
    const struct dm_node *first = dm_tree_next(&dm_space.timers, NULL, DM_EVERYWHERE);

    if (first == NULL || first->start > dm_space.now) {
        dm_wake_by(first != NULL ? first->start : DM_NEVER);
        return false;
    }

    struct dm_group *group = DM_OWNER(first, struct dm_group, timer);
    uint64_t timeout = group->idle_timeout;
    uint64_t next = DM_NEVER;

    if (dm_group_is_adaptive(group)) {
        sample_load(timeout / 8);
        if (dm_pager.settings.unmodified && dm_space.now < pause_end(timeout)) {
            dm_group_set_timer(group,
                               dm_min(pause_end(timeout), after(dm_space.now, timeout / 8 + 1)));
            return true;
        }
        if (group->unit.level == DM_LEVEL_ACTIVE && group->bytes[DM_COMING] == 0 &&
            dm_space.now >= after(group->unit.used, timeout / 4)) {
            dm_group_set_piecewise(group, true);
            group->adaptive.by_page = group->by_page = true;
        }
    }
    DM_UNITS_EACH(unit, group)
        next = dm_min(next, age_unit(unit, timeout));
    /* Each look goes through all the pieces. */
    if (group->piecewise)
        next = dm_max(next, after(dm_space.now, timeout / LOOKS_A_TIME_OUT));
    dm_group_set_timer(group, next);
    return true;
}

bool dm_activate_run(void)
{
    bool any = false;

    for (struct dm_extent *extent; (extent = dm_queue_first(DM_QUEUE_ACTIVATE)) != NULL;
         any = true) {
        extent->referenced = false;
        DM_MEMBERS_EACH(member, extent) {
            if (member->group->piecewise && !member->group->evicting)
                dm_unit_use(&member->unit);
        }
        dm_extent_changed(extent);
    }
    return any;
}
