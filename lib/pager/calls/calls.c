/* The calls on a whole group that neither add memory to it nor take any away. */
#include "pager/calls/calls.h"

#include "os/records.h"
#include "os/sys.h"
#include "pager/core/core.h"
#include "pager/io/io.h"
#include "pager/reclaim/reclaim.h"
#include "space/group.h"
#include "space/residency.h"

#include <unistd.h>

dmem_result dm_no_group(struct dm_error *error, dmem_group handle)
{
    return dm_fail(error, DMEM_ERR_BAD_GROUP,
                   "there is no group %llu: it was never created, or "
                   "has been destroyed",
                   (unsigned long long)handle);
}

struct dm_group *dm_task_group(struct dm_task *task, dmem_group handle)
{
    struct dm_group *group = dm_group_find(handle);

    if (group == NULL)
        task->result = dm_no_group(task->error, handle);
    return group;
}

bool dm_task_reserve(struct dm_task *task, size_t extents)
{
    size_t each = sizeof(struct dm_extent) + sizeof(struct dm_member) + sizeof(struct dm_image) +
                  sizeof(struct dm_block);

    if (dm_records_reserve(extents * each))
        return true;
    task->result =
        dm_fail(task->error, DMEM_ERR_OUT_OF_MEMORY, "no address space for the runtime's records");
    return false;
}

bool dm_reclaim_wait_is_over(struct dm_reclaim_wait *reclaim_wait)
{
    return dm_reclaim_has_room(&reclaim_wait->patience, DM_ALL_POOLS, 0) &&
           dm_reclaim_has_cooled(&reclaim_wait->cool_by);
}

dmem_result dm_group_load_result(const struct dm_group *group, struct dm_error *error)
{
    DM_GROUP_EACH(member, group) {
        if (member->extent->unreadable != 0)
            return dm_load_error(member->extent, error);
    }
    return DMEM_OK;
}

struct call {
    struct dm_task task;
    dmem_group group;
    uint32_t thread;
    enum { NEW, WAITING, STARTED } phase;
    struct dm_wait wait;
    struct dm_reclaim_wait reclaim_wait;
};

static dmem_result call_on(dmem_group group, bool (*step)(struct dm_task *), struct dm_error *error)
{
    struct call call = {.group = group, .thread = (uint32_t)gettid()};

    return dm_call(&call.task, step, error);
}

static bool step_load(struct dm_task *task)
{
    struct call *call = DM_OWNER(task, struct call, task);
    struct dm_group *group = dm_task_group(task, call->group);

    if (group == NULL)
        return true;
    if (call->phase == NEW) {
        size_t untouched = group->bytes[DM_UNTOUCHED];
        dm_trace_wait_for_group(&call->wait, group);
        if (!dm_group_fits(group, 0))
            return dm_task_end(task, dm_fail(task->error, DMEM_ERR_OUT_OF_MEMORY,
                                             "the group's %zu bytes do not fit in the working "
                                             "set, so it is loaded as it is touched",
                                             dm_group_filled(group)));
        if (group->evicting || (group->claim == 0 && group->bytes[DM_STORED] + untouched != 0 &&
                                !dm_demand_admit(dm_group_filled(group))))
            return false;
        group->thrash.strikes = 0;
        dm_group_set_piecewise(group, false);
        group->adaptive.by_page = false;
        if (dm_group_fits(group, untouched))
            dm_unit_map_all(&group->unit);
        else
            dm_unit_load(&group->unit, DM_URGENT, false);
        call->phase = WAITING;
    }
    if (call->phase == WAITING && group->bytes[DM_COMING] == 0) {
        task->result = dm_group_load_result(group, task->error);
        (void)dm_trace_waited(&call->wait, call->thread, true);
        call->phase = STARTED;
    }
    return call->phase == STARTED && dm_reclaim_has_cooled(&call->reclaim_wait.cool_by);
}

dmem_result dm_pager_load(dmem_group group, struct dm_error *error)
{
    return call_on(group, step_load, error);
}

static dmem_result refuse_if_kept(const struct dm_group *group, struct dm_error *error)
{
    if (group->unit.tier != DM_TIER_PLAIN)
        return dm_fail(error, DMEM_ERR_BUSY, "the group is locked");
    DM_GROUP_EACH(member, group) {
        if (dm_extent_is_pinned(member->extent, DM_PIN_HELD))
            return dm_fail(error, DMEM_ERR_BUSY, "the group's memory at %p is held",
                           (void *)member->extent->node.start);
    }
    return DMEM_OK;
}

static const char *remedy_for(int code)
{
    const struct dm_store_settings *store = &dm_pager.settings.store;

    if (code == EDQUOT && store->no_disk)
        return "Raise DMEM_RAM_STORE";
    if (code == EDQUOT && store->disk_size != 0)
        return "Raise DMEM_DISK_STORE";
    return "Free some space, or set DMEM_STORE_DIR";
}

static dmem_result eviction_result(const struct dm_group *group, struct dm_error *error)
{
    DM_GROUP_EACH(member, group) {
        const struct dm_extent *extent = member->extent;
        int code = extent->residency == DM_STUCK ? extent->trouble : 0;
        void *address = (void *)extent->node.start;
        if (code == EBUSY || code == EPERM)
            return dm_fail(error, DMEM_ERR_BUSY, "the memory at %p stays in RAM: it is %s", address,
                           code == EBUSY ? "pinned for direct I/O or DMA" : "under mlock");
        if (code == ENOSPC || code == EDQUOT || code == EFBIG)
            return dm_fail(error, DMEM_ERR_IO,
                           "the memory at %p stays in RAM: the store or file is full (%s). %s",
                           address, dm_errno_text(code), remedy_for(code));
        if (code != 0)
            return dm_fail(error, code == ENOMEM ? DMEM_ERR_OUT_OF_MEMORY : DMEM_ERR_IO,
                           "the memory at %p stays in RAM: it could not be written out: %s",
                           address, dm_errno_text(code));
    }
    return DMEM_OK;
}

/* Without this, a loop of evictions could keep a faulting thread from ever running. */
static bool lets_others_run(struct dm_group *group, uint32_t thread)
{
    DM_UNITS_EACH(unit, group) {
        if (unit->thread != thread && dm_space.now < unit->safe_until) {
            dm_wake_by(unit->safe_until);
            return false;
        }
    }
    return true;
}

static void start_eviction(struct dm_group *group)
{
    dm_pageout_try_again();
    group->pushed_out = false;
    group->thrash.strikes = 0;
    dm_list_unlink(&group->prefetch);
    DM_GROUP_EACH(member, group) {
        member->extent->trouble = 0;
        dm_extent_pin(member->extent, DM_PIN_NEEDED, false);
        member->extent->referenced = false;
        dm_extent_changed(member->extent);
    }
    DM_UNITS_EACH(unit, group) {
        unit->preserved = false;
        dm_unit_set_level(unit, DM_LEVEL_OUT);
    }
}

static bool step_evict(struct dm_task *task)
{
    struct call *call = DM_OWNER(task, struct call, task);
    struct dm_group *group = dm_task_group(task, call->group);

    if (group == NULL)
        return true;
    if (call->phase == NEW && group->evicting)
        return false;
    group->evicting = true;
    call->phase = call->phase == NEW ? WAITING : call->phase;
    if (group->bytes[DM_COMING] != 0)
        return false;
    if (call->phase == WAITING) {
        if (!lets_others_run(group, call->thread))
            return false;
        task->result = refuse_if_kept(group, task->error);
        if (task->result == DMEM_OK)
            start_eviction(group);
        call->phase = STARTED;
    }
    if (task->result == DMEM_OK && group->bytes[DM_LEAVING] != 0)
        return false;
    group->evicting = false;
    dm_hugepage_pool_trim();
    return task->result != DMEM_OK || dm_task_end(task, eviction_result(group, task->error));
}

dmem_result dm_pager_evict(dmem_group group, struct dm_error *error)
{
    return call_on(group, step_evict, error);
}

dmem_result dm_pager_prefetch(dmem_group handle, struct dm_error *error)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    struct dm_group *group = dm_group_find(handle);
    if (group != NULL)
        dm_prefetch(group);
    dm_unlock_sigrestore(&signals);
    dm_nudge();
    return group != NULL ? DMEM_OK : dm_no_group(error, handle);
}

dmem_result dm_pager_set_idle_timeout(dmem_group handle, uint64_t timeout, struct dm_error *error)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    struct dm_group *group = dm_group_find(handle);
    if (group != NULL) {
        group->idle_timeout = timeout;
        dm_group_set_timer(group, timeout != 0 ? dm_space.now : DM_NEVER);
    }
    dm_unlock_sigrestore(&signals);
    dm_nudge();
    return group != NULL ? DMEM_OK : dm_no_group(error, handle);
}

dmem_result dm_pager_name(dmem_group handle, const char *name, struct dm_error *error)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    struct dm_group *group = dm_group_find(handle);
    if (group != NULL)
        dm_group_set_name(group, name);
    dm_unlock_sigrestore(&signals);
    return group != NULL ? DMEM_OK : dm_no_group(error, handle);
}
