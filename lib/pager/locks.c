#include "pager/locks.h"

#include "os/memory.h"
#include "os/records.h"
#include "os/sys.h"
#include "pager/calls.h"
#include "pager/demand.h"
#include "pager/focus.h"
#include "pager/mappings.h"
#include "pager/stages.h"
#include "space/block.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/tally.h"

#define SOFT_KINDS (DMEM_LOCK_SOFT | DMEM_LOCK_SHARED_SOFT)

struct lock {
    struct dm_node node; /* its pages */
    uintptr_t name;
    unsigned kinds;
    size_t loose; /* its bytes that were in no group of the user's */
    bool mlocked; /* those of them that the kernel pages */
};

static struct {
    struct dm_tree all;
    struct dm_list groups;
    uint64_t visit; /* a group that carries this number has been seen in this walk */
} locks;

#define LOCKS_EACH(each, range) DM_TREE_EACH(each, &locks.all, range, struct lock)
#define LOCKED_EACH(group) DM_LIST_EACH(group, &locks.groups, struct dm_group, locked)

void dm_locks_init(void)
{
    locks.all = (struct dm_tree){0};
    dm_list_init(&locks.groups);
}

static enum dm_tier tier_of(unsigned kinds)
{
    if (!dm_pager.budget.focused)
        return kinds & DMEM_LOCK_SHARED_SOFT && !dm_focus_is_exclusive() ? DM_TIER_SOFT
                                                                         : DM_TIER_PLAIN;
    if (kinds & SOFT_KINDS)
        return DM_TIER_SOFT;
    return kinds != 0 ? DM_TIER_RECENT : DM_TIER_PLAIN;
}

static unsigned kinds_over(struct dm_range range)
{
    unsigned kinds = 0;

    LOCKS_EACH(lock, range)
        kinds |= lock->kinds;
    return kinds;
}

static void rank_group(struct dm_group *group)
{
    enum dm_tier tier = tier_of(group->lock_kinds);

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
    while (locks.all.count != 0 && (block = dm_block_next(group, block, DM_EVERYWHERE)) != NULL)
        group->lock_kinds |= kinds_over(dm_node_range(&block->node));
    if (group->lock_kinds == 0)
        dm_list_unlink(&group->locked);
    else if (dm_list_empty(&group->locked))
        dm_list_put_last(&locks.groups, &group->locked);
    rank_group(group);
}

/* The unit of a map's extent that is in no group of the user's; or null. A lock takes just those.
 */
static struct dm_unit *map_unit(struct dm_extent *extent)
{
    struct dm_member *member = DM_OWNER(extent->members.next, struct dm_member, in_extent);

    return member->group->internal ? &member->unit : NULL;
}

static void each_group(struct dm_range pages, void (*visit)(struct dm_group *, void *),
                       void *context)
{
    locks.visit++;
    DM_TREE_EACH(block, &dm_space.blocks, pages, struct dm_block) {
        if (block->group->lock_visit != locks.visit) {
            block->group->lock_visit = locks.visit;
            visit(block->group, context);
        }
    }
}

static void refresh_group(struct dm_group *group, void *unused)
{
    (void)unused;
    dm_locks_group_changed(group);
}

static void rank_map_units(struct dm_range pages)
{
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        if (map_unit(extent) != NULL)
            dm_unit_set_tier(map_unit(extent), tier_of(kinds_over(dm_extent_range(extent))));
    }
}

/* The first run of pages of `*rest` that is in no extent, which `*rest` then starts after. */
static bool next_gap(struct dm_range *rest, struct dm_range *gap)
{
    while (rest->start < rest->end) {
        const struct dm_extent *next = dm_tree_next(&dm_space.extents, NULL, *rest);
        *gap = (struct dm_range){rest->start, next != NULL ? next->node.start : rest->end};
        rest->start = next != NULL ? next->node.end : rest->end;
        if (gap->start < gap->end)
            return true;
    }
    return false;
}

static void let_go(struct lock *lock)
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
static void steer(struct lock *lock)
{
    struct dm_range rest = dm_node_range(&lock->node);
    struct dm_range gap;

    if (tier_of(lock->kinds) != DM_TIER_SOFT || lock->loose > dm_budget_limit(&dm_pager.budget)) {
        let_go(lock);
        return;
    }
    while (next_gap(&rest, &gap)) {
        if (!dm_memory_is_locked(gap) && dm_mappings_take(2))
            lock->mlocked |= dm_sys(mlock2, gap.start, gap.end - gap.start, MLOCK_ONFAULT) == 0;
    }
}

static void refresh(struct dm_range pages)
{
    each_group(pages, refresh_group, NULL);
    rank_map_units(pages);
    LOCKS_EACH(lock, pages)
        steer(lock);
}

static void free_lock(struct lock *lock)
{
    struct dm_range pages = dm_node_range(&lock->node);

    dm_tree_remove(&locks.all, &lock->node);
    DM_DELETE(lock);
    refresh(pages);
}

void dm_locks_carry(struct dm_range pages, uintptr_t to)
{
    for (struct lock *lock; (lock = dm_tree_next(&locks.all, NULL, pages)) != NULL;) {
        struct dm_range kept = dm_common(pages, dm_node_range(&lock->node));
        uintptr_t shift = to - pages.start;
        if (to == 0 || lock->name < kept.start || lock->name >= kept.end) {
            free_lock(lock);
            continue;
        }
        lock->name += shift;
        dm_tree_move(&locks.all, &lock->node,
                     (struct dm_range){kept.start + shift, kept.end + shift});
    }
}

void dm_locks_clear(void)
{
    LOCKED_EACH(group) {
        group->flags &= ~(unsigned)DMEM_GROUP_SOFTLOCK;
        dm_locks_group_changed(group);
    }
    LOCKS_EACH(lock, DM_EVERYWHERE)
        lock->kinds = 0;
    dm_locks_carry(DM_EVERYWHERE, 0);
}

void dm_locks_review(void)
{
    LOCKED_EACH(group)
        rank_group(group);
    LOCKS_EACH(lock, DM_EVERYWHERE) {
        rank_map_units(dm_node_range(&lock->node));
        steer(lock);
    }
}

bool dm_unit_restore(struct dm_unit *unit, size_t *room, enum dm_urgency urgency)
{
    size_t size = dm_unit_sum(unit, DM_STORED, DM_STUCK);

    if (size > *room || dm_unit_group(unit)->evicting)
        return false;
    *room -= size;
    if (dm_unit_sum(unit, DM_KEPT, DM_KEPT) != size || urgency == DM_URGENT)
        dm_unit_load(unit, urgency, false);
    return true;
}

void dm_locks_restore(enum dm_tier tier, size_t *room, enum dm_urgency urgency)
{
    LOCKED_EACH(group) {
        if (group->unit.tier != tier || dm_group_filled(group) > *room || group->evicting)
            continue;
        dm_group_set_piecewise(group, false);
        (void)dm_unit_restore(&group->unit, room, urgency);
    }
    LOCKS_EACH(lock, DM_EVERYWHERE) {
        DM_TREE_EACH(extent, &dm_space.extents, dm_node_range(&lock->node), struct dm_extent) {
            if (map_unit(extent) != NULL && map_unit(extent)->tier == tier)
                (void)dm_unit_restore(map_unit(extent), room, urgency);
        }
    }
}

/* A block that several locked groups share counts for each. */
static size_t locked_bytes(unsigned kinds)
{
    size_t bytes = 0;

    LOCKED_EACH(group)
        bytes += group->lock_kinds & kinds ? dm_tally_sum(group->bytes, DM_UNTOUCHED, DM_STUCK) : 0;
    LOCKS_EACH(lock, DM_EVERYWHERE)
        bytes += lock->kinds & kinds ? lock->loose : 0;
    return bytes;
}

static dmem_result check_allowance(unsigned kinds, struct dm_error *error)
{
    const struct {
        unsigned kinds;
        size_t allowance;
        const char *name;
    } limits[] = {
        {DMEM_LOCK_SHARED_SOFT, dm_budget_size(&dm_pager.budget, false) / 4,
         "a quarter of the shared working set"},
        {SOFT_KINDS, dm_budget_size(&dm_pager.budget, true), "the working set"},
        {DMEM_LOCK_MOST_RECENTLY_USED, dm_budget_size(&dm_pager.budget, true), "the working set"}};

    for (size_t i = 0; i < DM_COUNT(limits); i++) {
        size_t bytes = kinds & limits[i].kinds ? locked_bytes(limits[i].kinds) : 0;
        if (bytes > limits[i].allowance)
            return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY,
                           "%zu bytes would be locked, past the allowance of %zu: %s", bytes,
                           limits[i].allowance, limits[i].name);
    }
    return DMEM_OK;
}

dmem_result dm_locks_check_allowance(const struct dm_group *group, struct dm_error *error)
{
    return dm_list_empty(&group->members) ? DMEM_OK : check_allowance(group->lock_kinds, error);
}

static struct lock *find(uintptr_t name)
{
    LOCKS_EACH(lock, dm_point(name)) {
        if (lock->name == name)
            return lock;
    }
    return NULL;
}

struct locking {
    struct dm_task task;
    unsigned kinds;
    uintptr_t name;
    struct dm_range pages;
    bool placed, coming;
};

static void load_group(struct dm_group *group, void *unused)
{
    (void)unused;
    if (group->unit.tier == DM_TIER_PLAIN || !dm_group_fits(group, group->bytes[DM_UNTOUCHED]))
        return;
    dm_group_set_piecewise(group, false);
    dm_unit_load(&group->unit, DM_URGENT, true);
}

static void watch_group(struct dm_group *group, void *context)
{
    struct locking *locking = context;

    locking->coming |= group->bytes[DM_COMING] != 0 && !group->piecewise;
}

static dmem_result place(const struct locking *locking)
{
    struct dm_range pages = locking->pages;
    struct lock *lock = DM_NEW(struct lock);

    *lock = (struct lock){
        .name = locking->name, .kinds = locking->kinds, .loose = pages.end - pages.start};
    for (size_t i = 0; i < 2; i++) {
        uintptr_t end = i == 0 ? pages.start : pages.end - 1;
        if (dm_extent_at(end) != NULL)
            (void)dm_extent_carve(dm_extent_at(end), end, DM_WINDOW);
    }
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        struct dm_range common = dm_common(pages, dm_extent_range(extent));
        lock->loose -= map_unit(extent) == NULL ? common.end - common.start : 0;
    }
    dm_tree_insert(&locks.all, &lock->node, pages);
    each_group(pages, refresh_group, NULL);

    dmem_result result = check_allowance(lock->kinds, locking->task.error);
    if (result != DMEM_OK) {
        free_lock(lock);
        return result;
    }
    refresh(pages);
    each_group(pages, load_group, NULL);
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        if (map_unit(extent) != NULL && map_unit(extent)->tier != DM_TIER_PLAIN)
            dm_extent_load(extent, DM_URGENT);
    }
    return DMEM_OK;
}

static bool step_lock(struct dm_task *task)
{
    struct locking *locking = DM_OWNER(task, struct locking, task);

    if (!locking->placed) {
        if (find(locking->name) != NULL)
            return dm_task_end(task,
                               dm_fail(task->error, DMEM_ERR_BUSY, "there is a lock at %p already",
                                       (void *)locking->name));
        if (!dm_task_reserve(task, 1) || (task->result = place(locking)) != DMEM_OK)
            return true;
        locking->placed = true;
    }
    locking->coming = dm_queue_first(DM_QUEUE_ADJUST) != NULL;
    each_group(locking->pages, watch_group, locking);
    DM_TREE_EACH(extent, &dm_space.extents, locking->pages, struct dm_extent)
        locking->coming |= extent->urgency != DM_UNWANTED;
    return !locking->coming;
}

dmem_result dm_pager_lock(unsigned kinds, uintptr_t name, struct dm_range pages,
                          struct dm_error *error)
{
    struct locking locking = {.kinds = kinds, .name = name, .pages = pages};

    if (!dm_memory_is_mapped(pages))
        return dm_fail(error, DMEM_ERR_BAD_ADDRESS, "the range at %p is not all mapped",
                       (void *)pages.start);

    dmem_result result = dm_call(&locking.task, step_lock, error);
    if (result == DMEM_OK)
        dm_locks_recall_loose(pages);
    return result;
}

void dm_locks_recall_loose(struct dm_range range)
{
    for (;;) {
        struct dm_range gap = {0, 0};
        struct dm_visit visit;

        dm_visit_begin(&visit);
        LOCKS_EACH(lock, range) {
            struct dm_range rest = dm_common(range, dm_node_range(&lock->node));
            if (tier_of(lock->kinds) != DM_TIER_PLAIN && next_gap(&rest, &gap))
                break;
            gap.end = 0;
        }
        dm_visit_end(&visit);
        if (gap.end == 0)
            return;
        (void)dm_sys(madvise, gap.start, gap.end - gap.start, MADV_WILLNEED);
        (void)dm_sys(madvise, gap.start, gap.end - gap.start, DM_MADV_POPULATE_READ);
        range.start = gap.end;
    }
}

static bool step_unlock(struct dm_task *task)
{
    uintptr_t name = DM_OWNER(task, struct locking, task)->name;
    struct lock *lock = find(name);

    if (lock == NULL)
        return dm_task_end(task, dm_fail(task->error, DMEM_ERR_NOT_LOCKED, "there is no lock at %p",
                                         (void *)name));
    let_go(lock);
    free_lock(lock);
    while (dm_adjust_run())
        ;
    return true;
}

dmem_result dm_pager_unlock(uintptr_t name, struct dm_error *error)
{
    struct locking locking = {.name = name};

    return dm_call(&locking.task, step_unlock, error);
}
