#include "pager/calls/calls.h"

#include "pager/reclaim/reclaim.h"
#include "space/group.h"
#include "space/residency.h"

static struct {
    size_t limit;   /* when it was last looked at */
    bool preserved; /* some unit may be */
    bool cut_short; /* what came back with the focus did not all fit */
} focus;

#define GROUPS_EACH(group) DM_TREE_EACH(group, &dm_space.groups, DM_EVERYWHERE, struct dm_group)

void dm_focus_init(void)
{
    dm_pager.cooperation = DMEM_COOP_SHARED;
    focus.limit = dm_budget_limit(&dm_pager.budget);
    focus.preserved = focus.cut_short = false;
}

static bool is_exclusive(void)
{
    return (dm_pager.cooperation & DMEM_COOP_EXCLUSIVE) != 0;
}

/* Loads a unit if it fits in `*room`, which it reduces. Returns whether it did. */
static bool restore_unit(struct dm_unit *unit, size_t *room, enum dm_urgency urgency)
{
    size_t size = dm_unit_sum(unit, DM_STORED, DM_STUCK);

    if (size > *room || dm_unit_group(unit)->evicting)
        return false;
    *room -= size;
    if (dm_unit_sum(unit, DM_KEPT, DM_KEPT) != size || urgency == DM_URGENT)
        dm_unit_load(unit, urgency, false);
    return true;
}

static void restore_locked(enum dm_tier tier, size_t *room, enum dm_urgency urgency)
{
    DM_LOCKED_EACH(group) {
        if (group->unit.tier != tier || dm_group_filled(group) > *room || group->evicting)
            continue;
        dm_group_set_piecewise(group, false);
        (void)restore_unit(&group->unit, room, urgency);
    }
    DM_LOCKS_EACH(lock, DM_EVERYWHERE) {
        DM_TREE_EACH(extent, &dm_space.extents, dm_node_range(&lock->node), struct dm_extent) {
            if (dm_map_unit(extent) != NULL && dm_map_unit(extent)->tier == tier)
                (void)restore_unit(dm_map_unit(extent), room, urgency);
        }
    }
}

static void restore_preserved(size_t *room, enum dm_urgency urgency)
{
    focus.preserved = false;
    GROUPS_EACH(group) {
        DM_UNITS_EACH(unit, group) {
            if (unit->preserved)
                unit->preserved = unit->tier == DM_TIER_PLAIN && !restore_unit(unit, room, urgency);
            focus.preserved |= unit->preserved;
        }
    }
}

static void restore(bool all, enum dm_urgency urgency)
{
    size_t room = dm_budget_limit(&dm_pager.budget);

    restore_locked(DM_TIER_SOFT, &room, urgency);
    if (!all)
        return;
    restore_locked(DM_TIER_RECENT, &room, urgency);
    /* What has come back already stays. */
    if (urgency == DM_BACKGROUND)
        room = dm_less(dm_budget_limit(&dm_pager.budget), dm_reclaim_committed());
    if (focus.preserved)
        restore_preserved(&room, urgency);
    focus.cut_short = dm_budget_limit(&dm_pager.budget) < dm_budget_size(&dm_pager.budget, true);
}

void dm_focus_review_limit(void)
{
    size_t before = focus.limit;

    focus.limit = dm_budget_limit(&dm_pager.budget);
    if (focus.limit != before)
        dm_locks_review();
    if (focus.limit > before)
        restore(dm_pager.budget.focused && focus.cut_short, DM_BACKGROUND);
}

static void lose_focus(void)
{
    bool preserve = (dm_pager.cooperation & DMEM_COOP_PRESERVE_STATE) != 0;

    if (!preserve && !focus.preserved && !is_exclusive())
        return;
    GROUPS_EACH(group) {
        DM_UNITS_EACH(unit, group)
            unit->preserved = preserve && (unit->preserved || unit->level != DM_LEVEL_OUT);
    }
    focus.preserved = preserve;

    /* Unused memory is the first to go, and cools so that it is seen if it is used after all. */
    struct dm_search search = {DM_ALL_POOLS, 0,   DM_LEVEL_ACTIVE, DM_LEVEL_ACTIVE,
                               DM_TIER_SOFT, NULL};
    for (struct dm_unit *unit;
         is_exclusive() && (unit = dm_order_first(&dm_space.order, &search)) != NULL;)
        dm_unit_set_level(unit, DM_LEVEL_COOLING);
}

struct change {
    struct dm_task task;
    bool focused, wait, switched;
    uint64_t since;
    uintptr_t next_group; /* those before it are in */
    struct dm_reclaim_wait reclaim_wait;
};

static void switch_focus(bool focused)
{
    dm_pager.budget.focused = focused;
    dm_pager.news = true;
    focus.limit = dm_budget_limit(&dm_pager.budget);
    dm_locks_review();
    if (focused)
        restore(true, DM_URGENT);
    else
        lose_focus();
}

static bool step_focus(struct dm_task *task)
{
    struct change *change = DM_OWNER(task, struct change, task);

    if (!change->switched && change->focused != dm_pager.budget.focused)
        switch_focus(change->focused);
    change->since = change->switched ? change->since : dm_space.now;
    change->switched = true;
    if (!change->wait)
        return true;
    DM_TREE_EACH(group, &dm_space.groups, ((struct dm_range){change->next_group, UINTPTR_MAX}),
                 struct dm_group) {
        if (change->focused && group->bytes[DM_COMING] != 0)
            return false;
        if (change->focused && task->result == DMEM_OK && group->used >= change->since)
            task->result = dm_group_load_result(group, task->error);
        change->next_group = group->node.end;
    }
    return dm_reclaim_wait_is_over(&change->reclaim_wait);
}

dmem_result dm_pager_set_focus(bool focused, bool wait, struct dm_error *error)
{
    struct change change = {.focused = focused, .wait = wait};
    dmem_result result = dm_call(&change.task, step_focus, error);

    if (result == DMEM_OK && focused && wait)
        dm_locks_recall_loose(DM_EVERYWHERE);
    return result;
}

void dm_pager_set_cooperation(unsigned flags)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    dm_pager.cooperation = flags;
    dm_locks_review();
    dm_pager.news = true;
    dm_unlock_sigrestore(&signals);
    dm_nudge();
}
