#include "pager/reclaim/reclaim.h"

#include "os/sys.h"
#include "pager/core/core.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/image.h"
#include "space/residency.h"

/* Small loads may start beside others that fill the working set, as far as this. */
#define SLACK (2 * DM_WINDOW)

/*
 * What was loaded for a thread is safe from other threads for as long as it took to load, within
 * these bounds: a machine that is slow to load is slow to run the thread, too.
 */
#define DWELL_MIN DM_MILLISECOND
#define DWELL_MAX (20 * DM_MILLISECOND)

#define READ_AHEAD_MAX (4 * DM_WINDOW)

static struct {
    struct dm_list prefetches;
    dmem_group prefetched; /* last, unless another has been loaded since */
    bool barred;           /* an older task has been refused in this turn */
} demands;

void dm_demand_init(void)
{
    dm_list_init(&demands.prefetches);
    demands.prefetched = 0;
}

void dm_demand_begin_pass(void)
{
    demands.barred = false;
}

bool dm_demand_admit(size_t bytes)
{
    size_t limit = dm_less(dm_budget_limit(&dm_pager.budget), dm_space.soft_bytes);

    if (bytes == 0 || dm_space.claimed == 0)
        return true;
    demands.barred |= dm_space.claimed + bytes > limit + (bytes <= DM_WINDOW ? SLACK : 0);
    return !demands.barred;
}

bool dm_group_fits(const struct dm_group *group, size_t extra)
{
    size_t size = dm_group_filled(group) + extra;
    size_t others = group->unit.tier == DM_TIER_SOFT ? 0 : dm_space.soft_bytes;

    for (unsigned pool = 0; pool < DM_PAGED_POOLS; pool++) {
        if (dm_min(size, group->pool_bytes[pool]) > dm_pager.budget.pool_max[pool])
            return false;
    }
    return size + others <= dm_budget_limit(&dm_pager.budget);
}

void dm_note_access(struct dm_extent *extent)
{
    /* It is the isolated pages that are on trial, and those that were touched are in place. */
    bool on_trial = dm_bitmap_any(dm_extent_isolated(extent));
    bool by_page = dm_extent_is_by_page(extent);
    bool forsaken = extent->keepers[DM_LEVEL_ACTIVE] + extent->keepers[DM_LEVEL_COOLING] +
                        extent->keepers[DM_LEVEL_CLEANING] ==
                    0;

    DM_MEMBERS_EACH(member, extent) {
        struct dm_unit *unit = dm_member_unit(member);
        member->group->references++;
        if (on_trial || !dm_extent_has_mapped(extent) || (by_page && extent->place == DM_PARTIAL))
            continue;
        /* A shared block does not make an evicted group resident. */
        if (!member->group->evicting &&
            (unit->level == DM_LEVEL_ACTIVE || (unit->level == DM_LEVEL_OUT && forsaken)))
            dm_unit_use(unit);
        else if (unit->level != DM_LEVEL_OUT)
            dm_unit_load(unit, DM_BACKGROUND, false);
    }
}

/* Returns whether that means a load from storage. */
static bool want(struct dm_extent *extent, struct dm_bitmap pages, enum dm_urgency urgency)
{
    size_t before = dm_extent_sum(extent, DM_COMING, DM_STUCK);
    size_t stored = dm_extent_sum(extent, DM_STORED, DM_STORED);

    if (!dm_extent_want(extent, pages, urgency))
        return false;
    if (dm_extent_sum(extent, DM_COMING, DM_STUCK) > before)
        dm_reclaim_note_growth();
    return dm_extent_sum(extent, DM_STORED, DM_STORED) < stored;
}

static void count_load(struct dm_unit *unit, const struct dm_extent *extent)
{
    dm_trace_unit(DM_RECORD_LOAD, unit);
    demands.prefetched = 0;
    dm_unit_group(unit)->stats.loads++;
    dm_space.stats[extent->pool].loads++;
}

/* Puts a unit's reads, in their order, before those that are queued. */
static void jump_queue(const struct dm_unit *unit)
{
    struct dm_list *place = &dm_space.queues[DM_QUEUE_READ_URGENT];

    DM_UNIT_EACH(member, unit) {
        if (member->extent->queue == DM_QUEUE_READ_URGENT) {
            dm_list_put_after(place, &member->extent->work);
            place = &member->extent->work;
        }
    }
}

/* What to ask for beside the missing pages. */
enum holes { NO_HOLES, SHARED_HOLES, PRIVATE_HOLES };

static bool want_extent(struct dm_extent *extent, enum dm_urgency urgency, enum holes holes)
{
    if (holes == PRIVATE_HOLES)
        extent->fill = DM_FILL_PRIVATE;
    return want(extent,
                holes == NO_HOLES ? dm_extent_missing(extent)
                                  : dm_bitmap_minus(dm_extent_all(extent), extent->mapped),
                urgency);
}

/* Goes round the unit from the member after `last`, or from its first. */
static void load_from(struct dm_unit *unit, struct dm_member *last, enum dm_urgency urgency,
                      enum holes holes)
{
    bool small = 2 * dm_unit_sum(unit, DM_STORED, DM_STORED) <=
                 dm_space_sum(DM_ALL_POOLS, DM_COMING, DM_COMING);
    bool counted = dm_unit_sum(unit, DM_COMING, DM_COMING) != 0 && unit->level == DM_LEVEL_ACTIVE;
    struct dm_member *member = last;

    dm_unit_use(unit);
    if (dm_unit_sum(unit, holes != NO_HOLES ? DM_UNTOUCHED : DM_STORED, DM_COMING) == 0 &&
        dm_unit_sum(unit, DM_ISOLATED, DM_ISOLATED) == 0)
        return;
    do {
        member = dm_unit_next(unit, member);
        if (member != NULL && want_extent(member->extent, urgency, holes) && !counted) {
            count_load(unit, member->extent);
            counted = true;
        }
    } while (member != last);
    if (small && urgency == DM_URGENT)
        jump_queue(unit);
}

void dm_unit_load(struct dm_unit *unit, enum dm_urgency urgency, bool untouched)
{
    dm_unit_group(unit)->adaptive.probing = false;
    load_from(unit, NULL, urgency, untouched ? PRIVATE_HOLES : NO_HOLES);
}

void dm_unit_map_all(struct dm_unit *unit)
{
    load_from(unit, NULL, DM_URGENT, SHARED_HOLES);
}

void dm_extent_load(struct dm_extent *extent, enum dm_urgency urgency)
{
    DM_MEMBERS_EACH(member, extent) {
        if (extent->residency == DM_STORED)
            count_load(dm_member_unit(member), extent);
        dm_unit_use(dm_member_unit(member));
    }
    (void)want_extent(extent, urgency, NO_HOLES);
}

/* A group that is paged by extent, and touched in order, is read ahead. */
static void read_ahead(struct dm_group *group, const struct dm_extent *touched, bool surely)
{
    struct dm_range *ahead = &group->ahead;
    bool in_order =
        surely || (touched->node.start >= ahead->start && touched->node.start <= ahead->end);
    size_t limit =
        dm_min(dm_budget_limit(&dm_pager.budget), dm_pager.budget.pool_max[touched->pool]);
    uintptr_t end = touched->node.end + dm_min(READ_AHEAD_MAX, limit / 8);

    *ahead = (struct dm_range){touched->node.end, touched->node.end};
    while (in_order && !dm_thrash_goes_on(&group->thrash, dm_space.now)) {
        struct dm_extent *next = dm_extent_at(ahead->end);
        if (next == NULL || dm_member_find(group, next) == NULL || next->residency == DM_UNTOUCHED)
            break;
        bool far = dm_round_up(ahead->end + 1, DM_WINDOW) <= end;
        next = dm_extent_carve(next, ahead->end, far ? DM_WINDOW : dm_extent_grain(next));
        if (next->node.end > end || !dm_demand_admit(dm_extent_size(next)))
            break;
        if (dm_extent_sum(next, DM_STORED, DM_STORED) != 0)
            dm_extent_load(next, DM_BACKGROUND);
        ahead->end = next->node.end;
    }
}

/* Returns whether that begins a stay of an adaptive group. */
static bool shape_group(struct dm_group *group, const struct dm_extent *extent, size_t others)
{
    bool adaptive = dm_group_is_adaptive(group) && !group->evicting;
    bool new_stay = adaptive && dm_paging_begin_stay(group);
    size_t own = extent->residency == DM_UNTOUCHED ? dm_page() : 0;

    if (adaptive && !group->piecewise && dm_bitmap_any(dm_extent_isolated(extent)) &&
        group->unit.level != DM_LEVEL_ACTIVE)
        dm_adaptive_note_return(&group->adaptive);

    bool by_page = !dm_group_fits(group, own) ||
                   (adaptive && (group->adaptive.by_page || dm_pager.settings.unmodified));

    if (!by_page && (extent->residency == DM_STORED || extent->residency == DM_LEAVING) &&
        dm_group_filled(group) > DM_WINDOW)
        dm_thrash_note(&group->thrash, group->pushed_out, dm_space.now);
    dm_group_set_piecewise(group, by_page || !dm_group_fits(group, own + others) ||
                                      dm_thrash_goes_on(&group->thrash, dm_space.now));
    group->by_page = by_page && !group->internal;
    return new_stay;
}

/* Decides which of the extent's groups are loaded whole. Returns whether a stay begins. */
static bool shape(const struct dm_extent *extent)
{
    size_t others = 0;
    bool new_stay = false;

    DM_MEMBERS_EACH(member, extent) {
        struct dm_group *group = member->group;

        new_stay |= shape_group(group, extent, others);
        /* Only what it has alone adds to the others. */
        DM_GROUP_EACH(part, group) {
            if (group->piecewise || member->in_extent.next == &extent->members)
                break;
            if (dm_member_is_only(part))
                others += dm_extent_sum(part->extent, DM_STORED, DM_STUCK);
        }
    }
    return new_stay;
}

static bool may_start(const struct dm_extent *extent)
{
    size_t bytes =
        extent->residency < DM_COMING
            ? dm_min(dm_extent_size(extent), dm_extent_is_by_page(extent) ? dm_page() : SIZE_MAX)
            : 0;

    DM_MEMBERS_EACH(member, extent) {
        const struct dm_group *group = member->group;
        if (group->evicting)
            return false;
        if (!group->piecewise && group->claim == 0 && group->bytes[DM_STORED] != 0)
            bytes = dm_max(bytes, dm_group_filled(group));
    }
    return dm_demand_admit(bytes);
}

static bool streams(const struct dm_group *group)
{
    return group->piecewise || (group->flags & DMEM_GROUP_STREAM) != 0;
}

static void load_rest(struct dm_group *group)
{
    group->adaptive.by_page = dm_pager.settings.unmodified;
    dm_group_set_piecewise(group, group->adaptive.by_page);
    DM_UNITS_EACH(unit, group) {
        if (unit->whole || dm_unit_sum(unit, DM_STORED, DM_STORED) != 0)
            dm_unit_load(unit, DM_URGENT, false);
    }
}

/*
 * A window that is cooling stays on trial while only a few of its pages come back. One that is not
 * keeps its place in the order, since its next fault says nothing of its other pages.
 */
static void start_by_page(struct dm_extent *extent, struct dm_bitmap pages, bool new_stay)
{
    bool on_trial = dm_bitmap_any(dm_bitmap_minus(dm_extent_isolated(extent), pages));
    bool was_out = extent->residency == DM_STORED;

    extent->referenced = on_trial;
    DM_MEMBERS_EACH(member, extent) {
        if (new_stay || (was_out && member->group->bytes[DM_COMING] == 0))
            count_load(&member->unit, extent);
        if (!on_trial && member->unit.level != DM_LEVEL_ACTIVE)
            dm_unit_use(&member->unit);
        member->group->used = dm_space.now;
    }
    (void)want(extent, pages, DM_URGENT);
}

static void start_whole(struct dm_extent *extent, const struct dm_demand *demand)
{
    DM_MEMBERS_EACH(member, extent) {
        struct dm_group *group = member->group;
        bool probe = group->adaptive.probing && demand->batch;

        group->adaptive.probing = false;
        if (streams(group))
            load_from(dm_member_unit(member), group->piecewise ? NULL : member, DM_BACKGROUND,
                      NO_HOLES);
        else
            dm_unit_load(&group->unit, DM_URGENT, false);
        if (probe && !streams(group))
            dm_paging_probe(group, demand->address);
    }
}

static bool is_missing_at(const struct dm_extent *extent, uintptr_t address)
{
    return extent->source != NULL ||
           dm_bitmap_has(&extent->missing, dm_extent_page(extent, address));
}

static void start(struct dm_extent *extent, const struct dm_demand *demand)
{
    struct dm_group *first = DM_OWNER(extent->members.next, struct dm_member, in_extent)->group;
    size_t page = dm_extent_page(extent, demand->address);
    bool missing = is_missing_at(extent, demand->address);
    bool by_page = dm_extent_is_by_page(extent);
    struct dm_fault_plan plan = {.pages = dm_bitmap_range(page, page + 1)};
    bool alone = false;

    if (!missing && dm_bitmap_has(&extent->mapped, page))
        plan.pages = DM_NO_PAGES;
    else if (!missing)
        plan.pages = dm_paging_first_touch(extent, demand->address, demand->write);
    else if (by_page)
        plan = dm_paging_plan(extent, demand->address);
    else if (extent->source != NULL)
        plan.pages = dm_extent_missing(extent);
    if (by_page)
        start_by_page(extent, plan.pages, demand->batch);
    else
        start_whole(extent, demand);
    DM_MEMBERS_EACH(member, extent)
        alone |= streams(member->group);
    alone |= extent->urgency != DM_URGENT;
    (void)want(extent, plan.pages, DM_URGENT);
    if (plan.rest)
        load_rest(first);
    if (alone && extent->queue == DM_QUEUE_READ_URGENT)
        dm_list_put_after(&dm_space.queues[DM_QUEUE_READ_URGENT], &extent->work);
    DM_MEMBERS_EACH(member, extent) {
        if (member->group->piecewise && missing && extent->place != DM_PRESENT &&
            (!by_page || plan.in_order))
            read_ahead(member->group, extent, by_page);
    }
    if (plan.in_order)
        first->sequences.each[0].next =
            dm_max(first->sequences.each[0].next, first->ahead.end / dm_page());
}

bool dm_is_arriving(const struct dm_extent *extent, uintptr_t address)
{
    DM_MEMBERS_EACH(member, extent) {
        if (!streams(member->group) && member->group->bytes[DM_COMING] != 0 &&
            member->group->unit.level == DM_LEVEL_ACTIVE)
            return true;
    }
    if (dm_extent_size(extent) > DM_WINDOW)
        return extent->urgency != DM_UNWANTED;
    return dm_bitmap_has(&extent->wanted, dm_extent_page(extent, address));
}

/* Waking the thread for each page of the batch would cost more than the wait. */
static bool waits_for_batch(const struct dm_demand *demand, const struct dm_extent *extent)
{
    const struct dm_group *group =
        DM_OWNER(extent->members.next, struct dm_member, in_extent)->group;

    return demand->batch && group->by_page && (group->flags & DMEM_GROUP_STREAM) == 0 &&
           group->bytes[DM_COMING] != 0 && dm_space.now < demand->started_at + DWELL_MAX;
}

bool dm_demand_step(struct dm_demand *demand, struct dm_extent *extent)
{
    dm_trace_wait(&demand->wait, extent);
    if (!demand->shaped)
        demand->batch = shape(extent);
    demand->shaped = true;
    if (!demand->started) {
        if (!may_start(extent))
            return false;
        start(extent, demand);
        demand->started = true;
        demand->started_at = dm_space.now;
        return false;
    }
    if (dm_is_arriving(extent, demand->address) || waits_for_batch(demand, extent))
        return false;

    uint64_t now = dm_now();
    uint64_t dwell = dm_min(dm_max(now - demand->started_at, DWELL_MIN), DWELL_MAX);
    DM_MEMBERS_EACH(member, extent) {
        struct dm_unit *unit = dm_member_unit(member);
        unit->thread = demand->thread;
        unit->safe_until = demand->thread != 0 ? now + dwell : 0;
        member->group->adaptive.finished = now;
        if (unit->whole && member->group->thrash.finished < member->group->thrash.started)
            member->group->thrash.finished = dm_space.now;
    }
    return dm_trace_waited(&demand->wait, demand->thread, dm_reclaim_has_cooled(&demand->cool_by));
}

void dm_prefetch(struct dm_group *group)
{
    if (dm_list_empty(&group->prefetch))
        dm_list_put_last(&demands.prefetches, &group->prefetch);
}

/* Of a group that does not fit, the start, as far as half of the room. */
static void prefetch_part(struct dm_group *group)
{
    size_t room = dm_less(dm_budget_limit(&dm_pager.budget), dm_space.soft_bytes) / 2;

    DM_GROUP_EACH(member, group) {
        size_t size = dm_extent_size(member->extent);
        if (size > dm_min(room, dm_pager.budget.pool_max[member->extent->pool]))
            break;
        room -= size;
        dm_unit_load(&member->unit, DM_BACKGROUND, false);
    }
}

/*
 * A program that asks for the next group has by now turned to the last one, which being resident
 * cannot show that. It would look older than the group that was in use while it came.
 */
static void assume_last_is_in_use(void)
{
    struct dm_group *last = dm_group_find(demands.prefetched);

    if (last != NULL && !last->piecewise && last->unit.level == DM_LEVEL_ACTIVE)
        dm_unit_use(&last->unit);
}

bool dm_prefetch_run(void)
{
    if (dm_list_empty(&demands.prefetches))
        return false;

    struct dm_group *group = DM_OWNER(demands.prefetches.next, struct dm_group, prefetch);
    if (group->evicting || (group->claim == 0 && !dm_demand_admit(dm_group_filled(group))))
        return false;
    dm_list_unlink(&group->prefetch);
    assume_last_is_in_use();
    dm_group_set_piecewise(group, !dm_group_fits(group, 0) || dm_pager.settings.unmodified);
    group->adaptive.by_page = false;
    if (group->piecewise)
        prefetch_part(group);
    else
        dm_unit_load(&group->unit, DM_BACKGROUND, false);
    demands.prefetched = group->node.start;
    return true;
}
