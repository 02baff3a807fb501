#include "space/group.h"

#include "os/records.h"
#include "space/residency.h"

#include <string.h>

/* Not reset when the runtime stops: a handle is never used twice. */
static dmem_group last_handle;

struct dm_group *dm_group_new(unsigned flags, bool internal)
{
    struct dm_group *group = DM_NEW(struct dm_group);

    group->flags = flags;
    group->internal = group->piecewise = internal;
    group->unit.whole = true;
    group->used = dm_space.now;
    dm_list_init(&group->members);
    dm_list_init(&group->locked);
    dm_list_init(&group->prefetch);
    dm_unit_init(&group->unit);
    dm_tree_insert(&dm_space.groups, &group->node, dm_point(++last_handle));
    return group;
}

void dm_group_free(struct dm_group *group)
{
    dm_trace_destroy(group);
    dm_group_set_name(group, "");
    dm_group_set_timer(group, DM_NEVER);
    dm_list_unlink(&group->locked);
    dm_list_unlink(&group->prefetch);
    dm_order_remove(&dm_space.order, &group->unit);
    dm_tree_remove(&dm_space.groups, &group->node);
    DM_DELETE(group);
}

struct dm_group *dm_group_find(dmem_group handle)
{
    struct dm_group *group = dm_tree_at(&dm_space.groups, handle);

    return group != NULL && !group->internal ? group : NULL;
}

void dm_group_set_name(struct dm_group *group, const char *name)
{
    size_t size = strlen(name) + 1;

    if (group->name != NULL)
        dm_record_give(group->name, strlen(group->name) + 1);
    group->name = size > 1 ? memcpy(dm_record_take(size), name, size) : NULL;
    dm_trace_name(group);
}

void dm_group_set_timer(struct dm_group *group, uint64_t time)
{
    if (group->timed)
        dm_tree_remove(&dm_space.timers, &group->timer);
    group->timed = time != DM_NEVER;
    if (group->timed)
        dm_tree_insert(&dm_space.timers, &group->timer, dm_point(time));
}

struct dm_group *dm_unit_group(const struct dm_unit *unit)
{
    if (unit->whole)
        return DM_OWNER(unit, struct dm_group, unit);
    return DM_OWNER(unit, struct dm_member, unit)->group;
}

static struct dm_member *member_after(const struct dm_group *group, const struct dm_member *member)
{
    struct dm_list *next = member != NULL ? member->in_group.next : group->members.next;

    return next != &group->members ? DM_OWNER(next, struct dm_member, in_group) : NULL;
}

struct dm_member *dm_unit_next(const struct dm_unit *unit, const struct dm_member *member)
{
    if (unit->whole)
        return member_after(dm_unit_group(unit), member);
    return member == NULL ? DM_OWNER(unit, struct dm_member, unit) : NULL;
}

struct dm_unit *dm_group_next_unit(struct dm_group *group, const struct dm_unit *unit)
{
    if (!group->piecewise)
        return unit == NULL ? &group->unit : NULL;

    struct dm_member *next =
        member_after(group, unit != NULL ? DM_OWNER(unit, struct dm_member, unit) : NULL);
    return next != NULL ? &next->unit : NULL;
}

size_t dm_unit_sum(const struct dm_unit *unit, enum dm_residency first, enum dm_residency last)
{
    if (unit->whole)
        return dm_residency_sum(dm_unit_group(unit)->bytes, first, last);

    return dm_extent_sum(DM_OWNER(unit, struct dm_member, unit)->extent, first, last);
}

/* A use is noted before the fault that caused it has filled its window. */
size_t dm_unit_weight(const struct dm_unit *unit)
{
    return dm_unit_sum(unit, DM_STORED, DM_STUCK) +
           dm_min(dm_unit_sum(unit, DM_UNTOUCHED, DM_UNTOUCHED), DM_WINDOW);
}

static void keep(struct dm_extent *extent, const struct dm_unit *unit, int sign)
{
    extent->keepers[unit->level] += (uint32_t)sign;
    if (unit->level == DM_LEVEL_ACTIVE && unit->tier == DM_TIER_SOFT)
        extent->soft_keepers += (uint32_t)sign;
}

static void rank(struct dm_unit *unit, enum dm_level level, enum dm_tier tier)
{
    struct dm_unit before = *unit;

    unit->level = level;
    unit->tier = tier;
    dm_order_place(&dm_space.order, unit);
    if (before.level == level && before.tier == tier)
        return;
    dm_trace_rank(unit, &before);
    if (before.level == DM_LEVEL_ACTIVE)
        unit->cooled = dm_space.now;
    if (before.level != level)
        unit->departing = level == DM_LEVEL_OUT;
    DM_UNIT_EACH(member, unit) {
        keep(member->extent, &before, -1);
        keep(member->extent, unit, 1);
        member->extent->referenced &= level != DM_LEVEL_ACTIVE;
        dm_extent_changed(member->extent);
    }
}

void dm_unit_set_level(struct dm_unit *unit, enum dm_level level)
{
    rank(unit, level, unit->tier);
}

void dm_unit_set_tier(struct dm_unit *unit, enum dm_tier tier)
{
    if (unit->tier != tier)
        rank(unit, unit->level, tier);
}

void dm_unit_use(struct dm_unit *unit)
{
    struct dm_group *group = dm_unit_group(unit);

    dm_trace_unit(DM_RECORD_USE, unit);
    dm_order_use(&dm_space.order, unit, dm_space.now);
    group->used = dm_space.now;
    if (group->idle_timeout != 0 && unit->level != DM_LEVEL_ACTIVE &&
        (!group->timed || group->timer.start > dm_space.now + group->idle_timeout / 4))
        dm_group_set_timer(group, dm_space.now + group->idle_timeout / 4);
    rank(unit, DM_LEVEL_ACTIVE, unit->tier);
}

/* Makes a member's own unit like `model`, and its neighbour in age. */
static void model_unit(struct dm_member *member, struct dm_unit *model)
{
    member->unit = *model;
    member->unit.whole = false;
    member->unit.pools = (uint8_t)(1U << member->extent->pool);
    dm_unit_init(&member->unit);
    if (member->group->piecewise && model->level != DM_LEVEL_OUT)
        dm_order_place_beside(&dm_space.order, &member->unit, model);
}

/* A piece that has no RAM has no place in the order. */
static void break_up(struct dm_group *group)
{
    group->piecewise = true;
    DM_GROUP_EACH(member, group) {
        model_unit(member, &group->unit);
        if (member->extent->residency < DM_COMING)
            dm_unit_set_level(&member->unit, DM_LEVEL_OUT);
    }
    group->unit.level = DM_LEVEL_OUT;
    dm_order_remove(&dm_space.order, &group->unit);
}

static void make_whole(struct dm_group *group)
{
    DM_GROUP_EACH(member, group) {
        rank(&member->unit, DM_LEVEL_ACTIVE, group->unit.tier);
        dm_order_remove(&dm_space.order, &member->unit);
    }
    group->piecewise = group->by_page = false;
    group->unit.level = DM_LEVEL_ACTIVE;
    dm_unit_use(&group->unit);
}

void dm_group_set_piecewise(struct dm_group *group, bool piecewise)
{
    if (piecewise && !group->piecewise)
        break_up(group);
    else if (!piecewise && group->piecewise && !group->internal)
        make_whole(group);
}

static struct dm_member *link_member(struct dm_group *group, struct dm_list *after,
                                     struct dm_extent *extent)
{
    struct dm_member *member = DM_NEW(struct dm_member);

    member->group = group;
    member->extent = extent;
    dm_list_init(&member->in_group);
    dm_list_init(&member->in_extent);
    dm_list_put_after(after, &member->in_group);
    dm_list_put_last(&extent->members, &member->in_extent);
    return member;
}

static void set_pools(struct dm_group *group, unsigned pools)
{
    if (group->unit.pools == pools)
        return;
    group->unit.pools = (uint8_t)pools;
    dm_order_place(&dm_space.order, &group->unit);
}

struct dm_member *dm_member_new(struct dm_group *group, struct dm_extent *extent)
{
    struct dm_member *member = link_member(group, group->members.prev, extent);

    model_unit(member, &group->unit);
    keep(extent, dm_member_unit(member), 1);
    dm_group_count(group, extent, 1);
    set_pools(group, group->unit.pools | 1U << extent->pool);
    return member;
}

void dm_member_copy(struct dm_member *member, struct dm_extent *uncounted)
{
    model_unit(link_member(member->group, &member->in_group, uncounted), &member->unit);
}

void dm_member_free(struct dm_member *member)
{
    struct dm_group *group = member->group;
    unsigned pool = member->extent->pool;

    keep(member->extent, dm_member_unit(member), -1);
    dm_group_count(group, member->extent, -1);
    if (group->pool_bytes[pool] == 0)
        set_pools(group, group->unit.pools & ~(1U << pool));
    dm_order_remove(&dm_space.order, &member->unit);
    dm_list_unlink(&member->in_group);
    dm_list_unlink(&member->in_extent);
    DM_DELETE(member);
}

struct dm_member *dm_member_find(const struct dm_group *group, const struct dm_extent *extent)
{
    DM_MEMBERS_EACH(member, extent) {
        if (member->group == group)
            return member;
    }
    return NULL;
}

struct dm_unit *dm_map_unit(struct dm_extent *extent)
{
    struct dm_member *member = DM_OWNER(extent->members.next, struct dm_member, in_extent);

    return member->group->internal ? &member->unit : NULL;
}
