#include "pager/reclaim/reclaim.h"

#include "os/memory.h"
#include "os/records.h"
#include "os/sys.h"
#include "pager/core/core.h"
#include "space/block.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/residency.h"

struct dm_locks dm_locks;

void dm_locks_init(void)
{
    dm_locks.all = (struct dm_tree){0};
    dm_list_init(&dm_locks.groups);
}

enum dm_tier dm_tier_of(unsigned kinds)
{
    if (!dm_pager.budget.focused)
        return kinds & DMEM_LOCK_SHARED_SOFT && (dm_pager.cooperation & DMEM_COOP_EXCLUSIVE) == 0
                   ? DM_TIER_SOFT
                   : DM_TIER_PLAIN;
    if (kinds & DM_SOFT_KINDS)
        return DM_TIER_SOFT;
    return kinds != 0 ? DM_TIER_RECENT : DM_TIER_PLAIN;
}

static unsigned kinds_over(struct dm_range range)
{
    unsigned kinds = 0;

    DM_LOCKS_EACH(lock, range)
        kinds |= lock->kinds;
    return kinds;
}

static void rank_group(struct dm_group *group)
{
    enum dm_tier tier = dm_tier_of(group->lock_kinds);

    if (tier == group->unit.tier)
        return;
    DM_UNITS_EACH(unit, group)
        dm_unit_set_tier(unit, tier);
    group->unit.tier = tier;
}

void dm_locks_group_changed(struct dm_group *group)
{
    const struct dm_block *block = NULL;

    group->lock_kinds = group->flags & DMEM_GROUP_SOFTLOCK ? DMEM_LOCK_SOFT : 0;
    while (dm_locks.all.count != 0 && (block = dm_block_next(group, block, DM_EVERYWHERE)) != NULL)
        group->lock_kinds |= kinds_over(dm_node_range(&block->node));
    if (group->lock_kinds == 0)
        dm_list_unlink(&group->locked);
    else if (dm_list_empty(&group->locked))
        dm_list_put_last(&dm_locks.groups, &group->locked);
    rank_group(group);
}

void dm_locks_each_group(struct dm_range pages, void (*visit)(struct dm_group *, void *),
                         void *context)
{
    dm_locks.visit++;
    DM_TREE_EACH(block, &dm_space.blocks, pages, struct dm_block) {
        if (block->group->lock_visit != dm_locks.visit) {
            block->group->lock_visit = dm_locks.visit;
            visit(block->group, context);
        }
    }
}

static void refresh_group(struct dm_group *group, void *unused)
{
    (void)unused;
    dm_locks_group_changed(group);
}

/* A lock takes only its own pages of a map. */
static void cut_map_units(struct dm_range pages, bool absent_only)
{
    uintptr_t ends[] = {pages.start, pages.end};

    for (size_t i = 0; i < DM_COUNT(ends); i++) {
        struct dm_extent *extent = dm_extent_at(ends[i]);
        if (extent != NULL && dm_map_unit(extent) != NULL &&
            (extent->place == DM_ABSENT || !absent_only))
            dm_extent_split(extent, ends[i]);
    }
}

/* A neighbour in the same window may have been cut off a locked unit, and have its rank. */
static void rank_map_units(struct dm_range pages)
{
    cut_map_units(pages, true);
    DM_TREE_EACH(extent, &dm_space.extents, dm_pages_around(pages, DM_WINDOW), struct dm_extent) {
        struct dm_unit *unit = dm_map_unit(extent);
        if (unit == NULL)
            continue;
        enum dm_tier tier = dm_tier_of(kinds_over(dm_extent_range(extent)));
        if (tier < unit->tier || dm_overlap(pages, dm_extent_range(extent)))
            dm_unit_set_tier(unit, tier);
    }
}

static void let_go(struct dm_lock *lock)
{
    struct dm_range pages = dm_node_range(&lock->node);

    if (!lock->mlocked)
        return;
    lock->mlocked = false;
    (void)dm_sys(munlock, pages.start, pages.end - pages.start);
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        extent->lock_tried = extent->mlocked = false;
        dm_extent_changed(extent);
    }
}

/* Memory outside groups is the kernel's to page. mlock is tried, as far as its limit allows. */
static void steer(struct dm_lock *lock)
{
    struct dm_range rest = dm_node_range(&lock->node);
    struct dm_range gap;

    if (dm_tier_of(lock->kinds) != DM_TIER_SOFT ||
        lock->loose > dm_budget_limit(&dm_pager.budget)) {
        let_go(lock);
        return;
    }
    while (dm_space_next_gap(&rest, &gap)) {
        if (!dm_memory_is_locked(gap) && dm_mappings_take(2))
            lock->mlocked |= dm_sys(mlock2, gap.start, gap.end - gap.start, MLOCK_ONFAULT) == 0;
    }
}

void dm_locks_apply(struct dm_range pages)
{
    dm_locks_each_group(pages, refresh_group, NULL);
    rank_map_units(pages);
    DM_LOCKS_EACH(lock, pages)
        steer(lock);
}

void dm_locks_range_left(struct dm_range pages)
{
    DM_LOCKS_EACH(lock, pages) {
        struct dm_range locked = dm_common(pages, dm_node_range(&lock->node));
        cut_map_units(locked, false);
        rank_map_units(locked);
    }
}

struct dm_lock *dm_lock_new(uintptr_t name, struct dm_range pages, unsigned kinds)
{
    struct dm_lock *lock = DM_NEW(struct dm_lock);

    *lock = (struct dm_lock){.name = name, .kinds = kinds, .loose = pages.end - pages.start};
    cut_map_units(pages, false);
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        struct dm_range common = dm_common(pages, dm_extent_range(extent));
        lock->loose -= dm_map_unit(extent) == NULL ? common.end - common.start : 0;
    }
    dm_tree_insert(&dm_locks.all, &lock->node, pages);
    dm_locks_each_group(pages, refresh_group, NULL);
    return lock;
}

static void free_lock(struct dm_lock *lock)
{
    struct dm_range pages = dm_node_range(&lock->node);

    dm_tree_remove(&dm_locks.all, &lock->node);
    DM_DELETE(lock);
    dm_locks_apply(pages);
}

void dm_lock_free(struct dm_lock *lock)
{
    let_go(lock);
    free_lock(lock);
}

void dm_locks_carry(struct dm_range pages, uintptr_t to)
{
    for (struct dm_lock *lock; (lock = dm_tree_next(&dm_locks.all, NULL, pages)) != NULL;) {
        struct dm_range kept = dm_common(pages, dm_node_range(&lock->node));
        uintptr_t shift = to - pages.start;
        if (to == 0 || lock->name < kept.start || lock->name >= kept.end) {
            free_lock(lock);
            continue;
        }
        lock->name += shift;
        dm_tree_move(&dm_locks.all, &lock->node,
                     (struct dm_range){kept.start + shift, kept.end + shift});
    }
}

void dm_locks_clear(void)
{
    DM_LOCKED_EACH(group) {
        group->flags &= ~(unsigned)DMEM_GROUP_SOFTLOCK;
        dm_locks_group_changed(group);
    }
    DM_LOCKS_EACH(lock, DM_EVERYWHERE)
        lock->kinds = 0;
    dm_locks_carry(DM_EVERYWHERE, 0);
}

void dm_locks_review(void)
{
    DM_LOCKED_EACH(group)
        rank_group(group);
    DM_LOCKS_EACH(lock, DM_EVERYWHERE) {
        rank_map_units(dm_node_range(&lock->node));
        steer(lock);
    }
}
