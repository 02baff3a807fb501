/* Locking and unlocking, within the allowances. */
#include "os/memory.h"
#include "os/sys.h"
#include "pager/calls/calls.h"
#include "pager/reclaim/reclaim.h"
#include "pager/uffd/uffd.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/residency.h"

/* A block that several locked groups share counts for each. */
static size_t locked_bytes(unsigned kinds)
{
    size_t bytes = 0;

    DM_LOCKED_EACH(group)
        bytes +=
            group->lock_kinds & kinds ? dm_residency_sum(group->bytes, DM_UNTOUCHED, DM_STUCK) : 0;
    DM_LOCKS_EACH(lock, DM_EVERYWHERE)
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
        {DM_SOFT_KINDS, dm_budget_size(&dm_pager.budget, true), "the working set"},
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

static struct dm_lock *find(uintptr_t name)
{
    DM_LOCKS_EACH(lock, dm_point(name)) {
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
    struct dm_lock *lock = dm_lock_new(locking->name, pages, locking->kinds);
    dmem_result result = check_allowance(lock->kinds, locking->task.error);
    if (result != DMEM_OK) {
        dm_lock_free(lock);
        return result;
    }
    dm_locks_apply(pages);
    dm_locks_each_group(pages, load_group, NULL);
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        if (dm_map_unit(extent) != NULL && dm_map_unit(extent)->tier != DM_TIER_PLAIN)
            dm_extent_load(extent, DM_URGENT);
    }
    return DMEM_OK;
}

static bool step_lock(struct dm_task *task)
{
    struct locking *locking = DM_OWNER(task, struct locking, task);

    if (!locking->placed) {
        /* A late event for an earlier mapping there would take the lock with it. */
        if (!dm_inbox_is_calm())
            return false;
        if (find(locking->name) != NULL)
            return dm_task_end(task,
                               dm_fail(task->error, DMEM_ERR_BUSY, "there is a lock at %p already",
                                       (void *)locking->name));
        if (!dm_task_reserve(task, 1) || (task->result = place(locking)) != DMEM_OK)
            return true;
        locking->placed = true;
    }
    locking->coming = dm_queue_first(DM_QUEUE_PIN) != NULL;
    dm_locks_each_group(locking->pages, watch_group, locking);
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
        sigset_t signals;

        dm_lock_sigsave(&signals);
        DM_LOCKS_EACH(lock, range) {
            struct dm_range rest = dm_common(range, dm_node_range(&lock->node));
            if (dm_tier_of(lock->kinds) != DM_TIER_PLAIN && dm_space_next_gap(&rest, &gap))
                break;
            gap.end = 0;
        }
        dm_unlock_sigrestore(&signals);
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
    struct dm_lock *lock = find(name);

    if (lock == NULL)
        return dm_task_end(task, dm_fail(task->error, DMEM_ERR_NOT_LOCKED, "there is no lock at %p",
                                         (void *)name));
    dm_lock_free(lock);
    return true;
}

dmem_result dm_pager_unlock(uintptr_t name, struct dm_error *error)
{
    struct locking locking = {.name = name};

    return dm_call(&locking.task, step_unlock, error);
}
