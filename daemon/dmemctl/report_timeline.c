#include "dmemctl/report_timeline.h"

static void set(struct dm_series *series, double moment, double value)
{
    for (size_t i = (size_t)series->since; i < DM_MOMENTS && series->since < moment; i++) {
        double until = moment < (double)(i + 1) ? moment : (double)(i + 1);
        series->means[i] += series->value * (until - series->since);
        series->since = until;
    }
    series->value = value;
}

static double resident_share(const struct dm_event *event)
{
    if (event->type == DM_RECORD_DESTROY || event->size.filled == 0)
        return 0;
    return (double)dm_min(event->size.resident, event->size.filled) / (double)event->size.filled;
}

static void visit(void *state, const struct dm_event *event)
{
    struct dm_timeline *timeline = state;
    const struct dm_ranking *costliest = &timeline->summary->costliest;
    double moment = (double)event->time / (double)(timeline->summary->duration + 1) * DM_MOMENTS;

    if (event->type == DM_RECORD_MEMORY) {
        set(&timeline->limit, moment, (double)event->memory.limit);
        set(&timeline->resident, moment, (double)event->memory.resident);
        set(&timeline->filled, moment, (double)event->memory.filled);
    }
    if (event->type != DM_RECORD_SIZE && event->type != DM_RECORD_DESTROY)
        return;
    for (size_t i = 0; i < costliest->count; i++) {
        if (costliest->groups[i]->node.start == event->group)
            set(&timeline->groups[i], moment, resident_share(event));
    }
}

bool dm_follow(struct dm_timeline *timeline, const struct dm_summary *summary,
               struct dm_trace *trace)
{
    *timeline = (struct dm_timeline){.summary = summary};
    if (!dm_trace_read(trace, visit, timeline))
        return false;
    set(&timeline->limit, DM_MOMENTS, 0);
    set(&timeline->resident, DM_MOMENTS, 0);
    set(&timeline->filled, DM_MOMENTS, 0);
    for (size_t i = 0; i < DM_REPORT_ROWS; i++)
        set(&timeline->groups[i], DM_MOMENTS, 0);
    return true;
}
