#include "dmemctl/report_summary.h"

#include "dmemctl/report_memory.h"
#include "policy/budget.h"

#include <string.h>

/* A load that starts this soon after another has ended goes together with it. */
#define TOGETHER (10 * DM_MILLISECOND)
#define TOGETHER_LEAST 3

/* Past this many destroyed groups, those that are on no list are forgotten. */
#define DESTROYED_KEPT 4096

#define SUMMARIES_EACH(group, summary) \
    DM_TREE_EACH(group, &(summary)->groups, DM_EVERYWHERE, struct dm_group_summary)

/* ---- The lists ---- */

static bool costs_more(const struct dm_costs *a, const struct dm_costs *b)
{
    return a->stalled != b->stalled ? a->stalled > b->stalled : a->loaded > b->loaded;
}

static bool reloads_more(const struct dm_costs *a, const struct dm_costs *b)
{
    return a->reloads != b->reloads ? a->reloads > b->reloads : a->reloaded > b->reloaded;
}

static void rank(struct dm_ranking *ranking, const struct dm_group_summary *group,
                 bool (*before)(const struct dm_costs *, const struct dm_costs *))
{
    size_t place = ranking->count;

    for (; place > 0 && before(&group->costs, &ranking->groups[place - 1]->costs); place--) {
        if (place < DM_REPORT_ROWS)
            ranking->groups[place] = ranking->groups[place - 1];
    }
    if (place < DM_REPORT_ROWS)
        ranking->groups[place] = group;
    ranking->count = dm_min(ranking->count + 1, DM_REPORT_ROWS);
}

/* Busy groups meet by chance, so a pair counts only if it makes most of the loads of both. */
static void rank_pair(struct dm_summary *summary, const struct dm_group_summary *group,
                      const struct dm_partner *partner)
{
    const struct dm_group_summary *other = dm_tree_at(&summary->groups, partner->group);
    size_t place = summary->pair_count;

    if (other == NULL)
        return;
    uint64_t count = dm_min(partner->count, other->costs.loads);
    if (count < TOGETHER_LEAST || 3 * count < 2 * dm_max(group->costs.loads, other->costs.loads))
        return;
    for (; place > 0 && count > summary->pairs[place - 1].count; place--) {
        if (place < DM_REPORT_ROWS)
            summary->pairs[place] = summary->pairs[place - 1];
    }
    if (place < DM_REPORT_ROWS)
        summary->pairs[place] = (struct dm_pair){{group, other}, count};
    summary->pair_count = dm_min(summary->pair_count + 1, DM_REPORT_ROWS);
}

static void make_lists(struct dm_summary *summary)
{
    summary->costliest.count = summary->reloaded.count = summary->pair_count = 0;
    SUMMARIES_EACH(group, summary) {
        if (group->costs.stalls + group->costs.loads != 0)
            rank(&summary->costliest, group, costs_more);
        if (group->costs.reloads > 1)
            rank(&summary->reloaded, group, reloads_more);
        for (size_t i = 0; i < DM_PARTNERS && group->partners[i].count != 0; i++)
            rank_pair(summary, group, &group->partners[i]);
    }
}

static bool is_listed(const struct dm_summary *summary, const struct dm_group_summary *group)
{
    for (size_t i = 0; i < DM_REPORT_ROWS; i++) {
        const struct dm_pair *pair = &summary->pairs[i];
        if ((i < summary->costliest.count && summary->costliest.groups[i] == group) ||
            (i < summary->reloaded.count && summary->reloaded.groups[i] == group) ||
            (i < summary->pair_count && (pair->groups[0] == group || pair->groups[1] == group)))
            return true;
    }
    return false;
}

static void forget(struct dm_summary *summary, struct dm_group_summary *group)
{
    dm_report_clear(&group->evicted);
    dm_report_give(group->name);
    dm_report_drop(&summary->groups, &group->node);
}

/* ---- The events ---- */

static void note_destruction(struct dm_summary *summary, struct dm_group_summary *destroyed)
{
    destroyed->destroyed = true;
    dm_report_clear(&destroyed->evicted);
    if (++summary->destroyed < dm_max(DESTROYED_KEPT, summary->groups.count / 2))
        return;
    summary->destroyed = 0;
    make_lists(summary);
    SUMMARIES_EACH(group, summary) {
        if (group->destroyed && !is_listed(summary, group))
            forget(summary, group);
    }
}

/* A newcomer takes the place of the rarest partner, so counts are never too high. */
static void credit(struct dm_group_summary *group, uint64_t other)
{
    struct dm_partner *slot = group->partners;

    for (size_t i = 1; i < DM_PARTNERS && slot->group != other; i++) {
        if (group->partners[i].group == other || group->partners[i].count < slot->count)
            slot = &group->partners[i];
    }
    if (slot->group != other)
        *slot = (struct dm_partner){.group = other};
    slot->count += slot->last_load != group->costs.loads;
    slot->last_load = group->costs.loads;
}

static void note_company(struct dm_summary *summary, const struct dm_event *load)
{
    for (size_t i = 0; i < DM_RECENT_LOADS; i++) {
        uint64_t other = summary->recent[i].group;
        if (other == 0 || other == load->group || load->time - summary->recent[i].time > TOGETHER)
            continue;
        struct dm_group_summary *lower = dm_tree_at(&summary->groups, dm_min(other, load->group));
        if (lower != NULL)
            credit(lower, dm_max(other, load->group));
    }
    memmove(summary->recent + 1, summary->recent, sizeof summary->recent - sizeof *summary->recent);
    summary->recent[0].group = load->group;
    summary->recent[0].time = load->time;
}

static void add_load(struct dm_costs *costs, uint64_t bytes, bool again)
{
    costs->loads++;
    costs->loaded += bytes;
    costs->reloads += again;
    costs->reloaded += again ? bytes : 0;
}

static void note_load(struct dm_summary *summary, struct dm_group_summary *group,
                      const struct dm_event *load)
{
    bool again = dm_tree_next(&group->evicted, NULL, dm_event_range(load)) != NULL;

    add_load(&summary->costs, load->unit.bytes, again);
    add_load(&group->costs, load->unit.bytes, again);
    group->away += again ? load->time - group->evicted_at : 0;
    if (load->unit.length == 0)
        note_company(summary, load);
}

/* Ranges that touch are joined, so that a scan of a vast map takes one. */
static void note_eviction(struct dm_summary *summary, struct dm_group_summary *group,
                          const struct dm_event *eviction)
{
    struct dm_range range = dm_event_range(eviction);
    struct dm_range around = {dm_less(range.start, 1), range.end + (range.end < UINTPTR_MAX)};
    struct dm_node *other = dm_tree_at(&group->evicted, range.start);

    summary->costs.evictions++;
    group->costs.evictions++;
    group->evicted_at = eviction->time;
    if (other != NULL && other->end >= range.end)
        return;
    while ((other = dm_tree_next(&group->evicted, NULL, around)) != NULL) {
        range = (struct dm_range){dm_min(range.start, other->start), dm_max(range.end, other->end)};
        dm_report_drop(&group->evicted, other);
    }
    dm_tree_insert(&group->evicted, dm_report_take(sizeof *other), range);
}

static void add_stall(struct dm_costs *costs, uint64_t duration)
{
    costs->stalls++;
    costs->stalled += duration;
    costs->longest = dm_max(costs->longest, duration);
}

static void note_stall(struct dm_summary *summary, struct dm_group_summary *group,
                       const struct dm_event *event)
{
    size_t bucket = 0;

    add_stall(&summary->costs, event->stall.duration);
    add_stall(&group->costs, event->stall.duration);
    while (bucket + 1 < DM_STALL_BUCKETS && event->stall.duration >= 2 * DM_MICROSECOND << bucket)
        bucket++;
    if (event->stall.cause < DM_STALL_CAUSES)
        summary->histogram[bucket][event->stall.cause]++;
    if (event->stall.cause != DM_STALL_LOAD)
        return;
    summary->load_stalled += event->stall.duration;
    group->stay_faults++;
    group->stay_stalled += event->stall.duration;
    for (size_t i = 0; i < DM_RECENT_LOADS; i++) {
        if (summary->recent[i].group == event->group) {
            summary->recent[i].time = event->time;
            break;
        }
    }
}

static void note_stay(struct dm_stays *stays, struct dm_group_summary *group,
                      const struct dm_event *event)
{
    if (event->stay.read != 0) {
        stays->count++;
        stays->touched += event->stay.touched;
        stays->filled += event->stay.filled;
        stays->read += event->stay.read;
        stays->faults += group->stay_faults;
        stays->stalled += group->stay_stalled;
    }
    group->stay_faults = group->stay_stalled = 0;
}

static void note_memory(struct dm_summary *summary, const struct dm_event *event)
{
    uint64_t in_place = dm_min(event->memory.resident, dm_budget_warm(event->memory.limit));

    summary->limit_varied |= summary->peak_filled != 0 && summary->limit != event->memory.limit &&
                             dm_min(summary->limit, event->memory.limit) < summary->peak_filled;
    summary->limit = event->memory.limit;
    summary->peak_resident = dm_max(summary->peak_resident, event->memory.resident);
    summary->peak_filled = dm_max(summary->peak_filled, event->memory.filled);
    summary->peak_cache = dm_max(summary->peak_cache, event->memory.cache);
    summary->peak_stored = dm_max(summary->peak_stored, event->memory.stored);
    summary->peak_ram_store = dm_max(summary->peak_ram_store, event->memory.ram_store);
    summary->eviction =
        event->memory.eviction == DM_EVICTION_FREQUENCY ? DM_EVICTION_FREQUENCY : DM_EVICTION_LRU;
    summary->unwatched = dm_max(summary->unwatched, in_place);
}

static void note_group_event(struct dm_summary *summary, const struct dm_event *event)
{
    struct dm_group_summary *group = dm_report_entry(&summary->groups, event->group, sizeof *group);

    if (event->type == DM_RECORD_NAME) {
        dm_report_rename(&group->name, event->text);
        group->of_map = event->of_map != 0;
    } else if (event->type == DM_RECORD_SIZE) {
        group->largest = dm_max(group->largest, event->size.filled);
    } else if (event->type == DM_RECORD_DESTROY) {
        note_destruction(summary, group);
    } else if (event->type == DM_RECORD_LOAD) {
        note_load(summary, group, event);
    } else if (event->type == DM_RECORD_EVICT) {
        note_eviction(summary, group, event);
    } else if (event->type == DM_RECORD_STALL) {
        note_stall(summary, group, event);
    } else if (event->type == DM_RECORD_STAY) {
        note_stay(&summary->stays, group, event);
    }
}

static void visit(void *state, const struct dm_event *event)
{
    struct dm_summary *summary = state;

    summary->duration = event->time;
    if (event->type == DM_RECORD_START) {
        summary->process = event->start.process;
        memcpy(summary->program, event->text, strlen(event->text) + 1);
    } else if (event->type == DM_RECORD_MEMORY) {
        note_memory(summary, event);
    } else if (event->type == DM_RECORD_USE) {
        summary->uses++;
    } else if (event->type != DM_RECORD_END && event->type != DM_RECORD_COOL) {
        note_group_event(summary, event);
    }
}

bool dm_summarize(struct dm_summary *summary, struct dm_trace *trace)
{
    *summary = (struct dm_summary){0};
    if (!dm_trace_read(trace, visit, summary))
        return false;
    make_lists(summary);
    return true;
}

void dm_summary_free(struct dm_summary *summary)
{
    SUMMARIES_EACH(group, summary) {
        forget(summary, group);
    }
}
