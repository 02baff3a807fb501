#include "dmemctl/report_replay.h"

#include "base/list.h"
#include "dmemctl/report_memory.h"

/* A set of sizes, a bit for each. */
typedef uint64_t size_set;

#define SIZES_EACH(i, set)                                                 \
    for (size_set i##_left = (set), i;                                     \
         i##_left != 0 && (i = (size_set)__builtin_ctzll(i##_left), true); \
         i##_left &= i##_left - 1)

/* A whole group, which has all addresses, or a piece of one. */
struct unit {
    struct dm_node node;
    struct dm_list age; /* in no list while it is locked, or was evicted on request */
    uint64_t bytes;
    size_set resident;
};

struct group {
    struct dm_node node;
    struct dm_tree units;
    bool locked;
};

struct replay {
    struct dm_tree groups;
    struct dm_list order; /* oldest first */
    struct dm_outcome *outcomes;
    size_set all;
    uint64_t bytes[DM_SIZES_MAX];
    struct dm_list *oldest[DM_SIZES_MAX]; /* that is resident; the list's head if none is */
};

static void take_out_of_order(struct replay *replay, struct unit *unit)
{
    SIZES_EACH(i, unit->resident) {
        if (replay->oldest[i] == &unit->age)
            replay->oldest[i] = unit->age.next;
    }
    dm_list_unlink(&unit->age);
}

/* The youngest stays, even if it is too large. */
static void make_room(struct replay *replay, size_set sizes)
{
    SIZES_EACH(i, sizes) {
        while (replay->bytes[i] > replay->outcomes[i].size && replay->oldest[i] != &replay->order &&
               replay->oldest[i] != replay->order.prev) {
            struct unit *unit = DM_OWNER(replay->oldest[i], struct unit, age);
            unit->resident &= ~((size_set)1 << i);
            replay->bytes[i] -= unit->bytes;
            replay->oldest[i] = unit->age.next;
        }
    }
}

static void resize(struct replay *replay, struct unit *unit, uint64_t bytes)
{
    if (bytes == unit->bytes)
        return;
    SIZES_EACH(i, unit->resident) {
        replay->bytes[i] += bytes - unit->bytes;
    }
    unit->bytes = bytes;
}

static void evict(struct replay *replay, struct unit *unit)
{
    take_out_of_order(replay, unit);
    SIZES_EACH(i, unit->resident) {
        replay->bytes[i] -= unit->bytes;
    }
    unit->resident = 0;
}

static void remove_unit(struct replay *replay, struct group *group, struct unit *unit)
{
    evict(replay, unit);
    dm_report_drop(&group->units, &unit->node);
}

/* Makes it resident at every size, and the youngest. */
static void admit(struct replay *replay, const struct group *group, struct unit *unit)
{
    take_out_of_order(replay, unit);
    if (!group->locked)
        dm_list_put_last(&replay->order, &unit->age);
    SIZES_EACH(i, replay->all) {
        replay->bytes[i] += unit->resident >> i & 1 ? 0 : unit->bytes;
        if (replay->oldest[i] == &replay->order && !group->locked)
            replay->oldest[i] = &unit->age;
    }
    unit->resident = replay->all;
    make_room(replay, replay->all);
}

static bool is_within(const struct unit *unit, struct dm_range range)
{
    return unit->node.start >= range.start && unit->node.end <= range.end;
}

/*
 * Groups are broken up and made whole, and pieces are split and joined. So a unit's bytes are taken
 * from whichever units had them. Returns the sizes at which some of them were not resident.
 */
static size_set gather(struct replay *replay, struct group *group, struct dm_range range,
                       uint64_t bytes, struct unit **same)
{
    size_set missing = 0;
    struct unit *rest = NULL;

    DM_TREE_EACH(unit, &group->units, range, struct unit) {
        if (!is_within(unit, range)) {
            rest = unit;
            continue;
        }
        missing |= unit->bytes != 0 ? ~unit->resident : 0;
        bytes = dm_less(bytes, unit->bytes);
        if (dm_node_size(&unit->node) == range.end - range.start)
            *same = unit;
        else
            remove_unit(replay, group, unit);
    }
    if (rest != NULL && bytes != 0) {
        missing |= ~rest->resident;
        resize(replay, rest, dm_less(rest->bytes, bytes));
        if (rest->bytes == 0)
            remove_unit(replay, group, rest);
    }
    return missing & replay->all;
}

static void use(struct replay *replay, struct group *group, const struct dm_event *event)
{
    struct dm_range range = dm_event_range(event);
    struct unit *unit = NULL;
    size_set missing = gather(replay, group, range, event->unit.bytes, &unit);

    SIZES_EACH(i, event->unit.bytes != 0 ? missing : 0) {
        replay->outcomes[i].reloads++;
        replay->outcomes[i].reloaded += event->unit.bytes;
    }
    if (unit == NULL) {
        unit = dm_report_take(sizeof *unit);
        dm_list_init(&unit->age);
        dm_tree_insert(&group->units, &unit->node, range);
    }
    resize(replay, unit, event->unit.length != 0 ? event->unit.length : event->unit.bytes);
    admit(replay, group, unit);
}

/* The size of a group that is in pieces follows from their uses. */
static void change(struct replay *replay, struct group *group, const struct dm_event *event)
{
    struct unit *whole = dm_tree_at(&group->units, UINTPTR_MAX - 1);
    bool was_locked = group->locked;

    group->locked = event->size.locked != 0 && whole != NULL && group->units.count == 1;
    if (whole == NULL || group->units.count != 1)
        return;
    resize(replay, whole, event->size.filled);
    if (was_locked != group->locked)
        admit(replay, group, whole);
    make_room(replay, whole->resident);
}

static void remove_group(struct replay *replay, struct group *group)
{
    DM_TREE_EACH(unit, &group->units, DM_EVERYWHERE, struct unit)
        remove_unit(replay, group, unit);
    dm_report_drop(&replay->groups, &group->node);
}

static void evict_on_request(struct replay *replay, struct group *group, struct dm_range range)
{
    DM_TREE_EACH(unit, &group->units, range, struct unit) {
        if (is_within(unit, range))
            evict(replay, unit);
    }
}

static void visit(void *state, const struct dm_event *event)
{
    struct replay *replay = state;
    bool requested = event->type == DM_RECORD_EVICT && event->unit.for_room == 0;

    if (!requested && event->type != DM_RECORD_USE && event->type != DM_RECORD_SIZE &&
        event->type != DM_RECORD_DESTROY)
        return;

    struct group *group = dm_report_entry(&replay->groups, event->group, sizeof *group);
    if (requested)
        evict_on_request(replay, group, dm_event_range(event));
    else if (event->type == DM_RECORD_USE)
        use(replay, group, event);
    else if (event->type == DM_RECORD_SIZE)
        change(replay, group, event);
    else
        remove_group(replay, group);
}

bool dm_replay(struct dm_trace *trace, struct dm_outcome *outcomes, size_t count)
{
    struct replay replay = {.outcomes = outcomes};

    dm_list_init(&replay.order);
    for (size_t i = 0; i < count; i++) {
        replay.all |= (size_set)1 << i;
        replay.oldest[i] = &replay.order;
    }

    bool read = dm_trace_read(trace, visit, &replay);
    DM_TREE_EACH(group, &replay.groups, DM_EVERYWHERE, struct group)
        remove_group(&replay, group);
    return read;
}
