#include "space/trace.h"

#include "os/sys.h"
#include "space/group.h"
#include "space/residency.h"

#include <string.h>

/* Uses of one unit that follow each other within this time are recorded once. */
#define SAME_USE DM_MILLISECOND

static struct {
    struct dm_list changed;

    /* A group is described anew in each: a child's file, or one with a gap, may lack its name. */
    uint32_t epoch;
    bool gap;

    uint64_t memory[7]; /* as last recorded */
    uint64_t use[4], used;
} trace;

static void begin_epoch(void)
{
    trace.epoch++;
    memset(trace.memory, 0, sizeof trace.memory);
}

static void put(enum dm_record_type type, const uint64_t *numbers, size_t count, const char *text)
{
    bool kept = dm_recorder_put(type, dm_space.now, numbers, count, text);

    if (kept && trace.gap)
        begin_epoch();
    trace.gap = !kept;
}

void dm_trace_init(void)
{
    dm_list_init(&trace.changed);
    begin_epoch();
}

void dm_trace_after_fork(void)
{
    dm_recorder_after_fork();
    begin_epoch();
}

static void put_size(struct dm_group *group, bool always)
{
    struct dm_traced *traced = &group->traced;
    size_t filled = dm_group_filled(group);
    size_t resident = dm_residency_sum(group->bytes, DM_KEPT, DM_STUCK);
    bool locked = group->unit.tier != DM_TIER_PLAIN;
    uint64_t numbers[] = {group->node.start, filled, resident, locked};

    if (always || filled != traced->filled || resident != traced->resident ||
        locked != traced->locked)
        put(DM_RECORD_SIZE, numbers, DM_COUNT(numbers), NULL);
    traced->filled = filled;
    traced->resident = resident;
    traced->locked = locked;
}

static void put_name(const struct dm_group *group)
{
    uint64_t numbers[] = {group->node.start, group->internal};

    put(DM_RECORD_NAME, numbers, DM_COUNT(numbers), group->name);
}

static void introduce(struct dm_group *group)
{
    if (group->traced.epoch == trace.epoch)
        return;
    group->traced.epoch = trace.epoch;
    if (group->name != NULL || group->internal)
        put_name(group);
    put_size(group, true);
}

void dm_trace_name(struct dm_group *group)
{
    if (dm_recording && group->name != NULL)
        put_name(group);
}

void dm_trace_destroy(struct dm_group *group)
{
    uint64_t handle = group->node.start;

    if (group->traced.queued)
        dm_list_unlink(&group->traced.changed);
    if (dm_recording)
        put(DM_RECORD_DESTROY, &handle, 1, NULL);
}

void dm_trace_change(struct dm_group *group)
{
    if (!dm_recording || group->traced.queued)
        return;
    group->traced.queued = true;
    dm_list_init(&group->traced.changed);
    dm_list_put_last(&trace.changed, &group->traced.changed);
}

static bool repeats_last_use(const uint64_t numbers[4])
{
    if (memcmp(numbers, trace.use, sizeof trace.use) == 0 && dm_space.now < trace.used + SAME_USE)
        return true;
    memcpy(trace.use, numbers, sizeof trace.use);
    trace.used = dm_space.now;
    return false;
}

void dm_trace_unit(enum dm_record_type type, const struct dm_unit *unit)
{
    if (!dm_recording)
        return;

    struct dm_group *group = dm_unit_group(unit);
    const struct dm_extent *piece = unit->whole ? NULL : dm_unit_next(unit, NULL)->extent;
    uint64_t numbers[] = {
        group->node.start,
        dm_unit_sum(unit, DM_STORED, type == DM_RECORD_LOAD ? DM_COMING : DM_STUCK),
        piece != NULL ? piece->node.start : 0, piece != NULL ? dm_extent_size(piece) : 0,
        type == DM_RECORD_EVICT && group->pushed_out};

    if (type == DM_RECORD_USE && repeats_last_use(numbers))
        return;
    if (type == DM_RECORD_EVICT)
        trace.use[0] = 0;
    introduce(group);
    put(type, numbers, DM_COUNT(numbers), NULL);
}

void dm_trace_stay(struct dm_group *group, size_t touched_bytes, size_t read_bytes)
{
    if (!dm_recording)
        return;

    uint64_t numbers[] = {group->node.start, touched_bytes, dm_group_filled(group), read_bytes};
    introduce(group);
    put(DM_RECORD_STAY, numbers, DM_COUNT(numbers), NULL);
}

void dm_trace_rank(const struct dm_unit *unit, const struct dm_unit *before)
{
    if (before->tier != unit->tier)
        dm_trace_change(dm_unit_group(unit));
    if (before->level == DM_LEVEL_ACTIVE && unit->level == DM_LEVEL_COOLING)
        dm_trace_unit(DM_RECORD_COOL, unit);
}

static void begin_wait(struct dm_wait *wait, struct dm_group *group, enum dm_stall_cause cause)
{
    introduce(group);
    *wait = (struct dm_wait){group->node.start, dm_space.now, cause};
}

void dm_trace_wait_for_group(struct dm_wait *wait, struct dm_group *group)
{
    if (dm_recording && wait->group == 0 &&
        dm_residency_sum(group->bytes, DM_STORED, DM_COMING) != 0)
        begin_wait(wait, group, DM_STALL_LOAD);
}

void dm_trace_wait(struct dm_wait *wait, const struct dm_extent *extent)
{
    if (!dm_recording || wait->group != 0 || dm_list_empty(&extent->members))
        return;

    struct dm_group *group = DM_OWNER(extent->members.next, struct dm_member, in_extent)->group;
    if (extent->residency == DM_STORED || extent->residency == DM_COMING ||
        (!group->piecewise && dm_residency_sum(group->bytes, DM_STORED, DM_COMING) != 0))
        begin_wait(wait, group, DM_STALL_LOAD);
    else
        begin_wait(wait, group,
                   extent->residency == DM_UNTOUCHED ? DM_STALL_FIRST_TOUCH : DM_STALL_COOLING);
}

bool dm_trace_waited(struct dm_wait *wait, uint32_t thread, bool over)
{
    if (!over || wait->group == 0)
        return over;

    uint64_t numbers[] = {wait->group, dm_recorder_time(wait->since), dm_now() - wait->since,
                          thread, wait->cause};
    put(DM_RECORD_STALL, numbers, DM_COUNT(numbers), NULL);
    wait->group = 0;
    return true;
}

static size_t stored(void)
{
    size_t bytes = 0;

    for (unsigned pool = 0; pool < DM_PAGED_POOLS; pool++)
        bytes += dm_store_usage(pool).disk;
    return bytes;
}

void dm_trace_settle(size_t limit, size_t cache)
{
    uint64_t memory[] = {limit,
                         dm_space_sum(DM_ALL_POOLS, DM_KEPT, DM_STUCK),
                         dm_space_sum(DM_ALL_POOLS, DM_STORED, DM_STUCK),
                         cache,
                         stored(),
                         dm_store_ram(),
                         dm_space.order.eviction};

    DM_LIST_EACH(group, &trace.changed, struct dm_group, traced.changed) {
        dm_list_unlink(&group->traced.changed);
        group->traced.queued = false;
        introduce(group);
        put_size(group, false);
    }
    if (memcmp(memory, trace.memory, sizeof memory) != 0) {
        memcpy(trace.memory, memory, sizeof memory);
        put(DM_RECORD_MEMORY, memory, DM_COUNT(memory), NULL);
    }
    dm_recorder_announce();
}
