#include "dmemctl/report_replay.h"

#include "dmemctl/report_memory.h"
#include "dmemctl/report_model.h"

/* One reading of the trace serves this many models. More would take more memory for each unit. */
#define MODELS 8

#define MODELS_EACH(i, replay) for (size_t i = 0; i < (replay)->count; i++)

/* A whole group, which has all addresses, or a piece of one. */
struct unit {
    struct dm_node node;
    uint64_t bytes;
    struct dm_model_unit in[MODELS];
};

struct group {
    struct dm_node node;
    struct dm_tree units;
    bool locked;
};

struct replay {
    struct dm_tree groups;
    struct dm_model models[MODELS];
    struct dm_outcome *outcomes;
    size_t count;
};

static struct unit *add_unit(struct replay *replay, struct group *group, struct dm_range range)
{
    struct unit *unit = dm_report_take(sizeof *unit);

    MODELS_EACH(i, replay)
    {
        dm_model_add(&replay->models[i], &unit->in[i]);
    }
    dm_tree_insert(&group->units, &unit->node, range);
    return unit;
}

static void resize(struct replay *replay, struct unit *unit, uint64_t bytes)
{
    unit->bytes = bytes;
    MODELS_EACH(i, replay)
    {
        dm_model_resize(&replay->models[i], &unit->in[i], bytes);
    }
}

static void evict(struct replay *replay, struct unit *unit)
{
    MODELS_EACH(i, replay)
    {
        dm_model_evict(&replay->models[i], &unit->in[i]);
    }
}

static void remove_unit(struct replay *replay, struct group *group, struct unit *unit)
{
    MODELS_EACH(i, replay)
    {
        dm_model_remove(&replay->models[i], &unit->in[i]);
    }
    dm_report_drop(&group->units, &unit->node);
}

static void admit(struct replay *replay, const struct group *group, struct unit *unit)
{
    MODELS_EACH(i, replay)
    {
        dm_model_use(&replay->models[i], &unit->in[i], group->locked);
    }
}

/* The models in which it is out of RAM, a bit for each. */
static unsigned absences(const struct replay *replay, const struct unit *unit)
{
    unsigned models = 0;

    MODELS_EACH(i, replay)
    {
        models |= (unsigned)(unit->in[i].unit.level == DM_LEVEL_OUT) << i;
    }
    return models;
}

static bool is_within(const struct unit *unit, struct dm_range range)
{
    return unit->node.start >= range.start && unit->node.end <= range.end;
}

/*
 * Groups are broken up and made whole, and pieces are split and joined. So a unit's bytes are taken
 * from whichever units had them. Returns the models in which some of them were not resident.
 */
static unsigned gather(struct replay *replay, struct group *group, struct dm_range range,
                       uint64_t bytes, struct unit **same)
{
    unsigned missing = 0;
    struct unit *rest = NULL;

    DM_TREE_EACH(unit, &group->units, range, struct unit) {
        if (!is_within(unit, range)) {
            rest = unit;
            continue;
        }
        missing |= unit->bytes != 0 ? absences(replay, unit) : 0;
        bytes = dm_less(bytes, unit->bytes);
        if (dm_node_size(&unit->node) == range.end - range.start)
            *same = unit;
        else
            remove_unit(replay, group, unit);
    }
    if (rest != NULL && bytes != 0) {
        missing |= absences(replay, rest);
        resize(replay, rest, dm_less(rest->bytes, bytes));
        if (rest->bytes == 0)
            remove_unit(replay, group, rest);
    }
    return missing;
}

static void use(struct replay *replay, struct group *group, const struct dm_event *event)
{
    struct dm_range range = dm_event_range(event);
    struct unit *unit = NULL;
    unsigned missing = gather(replay, group, range, event->unit.bytes, &unit);

    MODELS_EACH(i, replay)
    {
        if (event->unit.bytes == 0 || (missing >> i & 1) == 0)
            continue;
        replay->outcomes[i].reloads++;
        replay->outcomes[i].reloaded += event->unit.bytes;
    }
    if (unit == NULL)
        unit = add_unit(replay, group, range);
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

static bool replay_together(struct dm_trace *trace, struct dm_outcome *outcomes, size_t count)
{
    struct replay replay = {.outcomes = outcomes, .count = count};

    MODELS_EACH(i, &replay)
    {
        dm_model_init(&replay.models[i], outcomes[i].eviction, outcomes[i].size);
    }

    bool read = dm_trace_read(trace, visit, &replay);
    DM_TREE_EACH(group, &replay.groups, DM_EVERYWHERE, struct group)
        remove_group(&replay, group);
    return read;
}

bool dm_replay(struct dm_trace *trace, struct dm_outcome *outcomes, size_t count)
{
    bool read = true;

    for (size_t done = 0; read && done < count; done += MODELS)
        read = replay_together(trace, outcomes + done, dm_min(count - done, MODELS));
    return read;
}
