#include "dmemctl/report_words.h"

#include "dmemctl/report_labels.h"
#include "policy/adaptive.h"

#include <stdarg.h>

#define CELLS(...) \
    (const char *const[]){__VA_ARGS__}, DM_COUNT(((const char *const[]){__VA_ARGS__}))
#define HEADER(medium, ...) (medium)->row((medium)->out, true, CELLS(__VA_ARGS__))
#define ROW(medium, ...) (medium)->row((medium)->out, false, CELLS(__VA_ARGS__))

/* A setting is worth changing if that saves this much. */
#define WORTHWHILE_PERCENT 5

/* What a fault costs, in bytes read. */
#define PAGE_BYTES 4096.0
#define FAULT_BYTES (DM_FAULT_COST * PAGE_BYTES)

#define SIZE(bytes) dm_size_label(bytes).text
#define TIME(nanoseconds) dm_time_label((double)(nanoseconds)).text
#define NUMBER(count) dm_count_label(count).text

__attribute__((format(printf, 2, 3))) static void say(const struct dm_medium *medium,
                                                      const char *format, ...)
{
    char text[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    medium->paragraph(medium->out, dm_make_plain(text));
}

static void end_table(const struct dm_medium *medium)
{
    medium->row(medium->out, false, NULL, 0);
}

static bool was_limited(const struct dm_summary *summary)
{
    return summary->unwatched < summary->peak_resident || summary->limit < summary->peak_filled;
}

void dm_tell_overview(const struct dm_medium *medium, const struct dm_report *report)
{
    const struct dm_summary *summary = &report->summary;
    const struct dm_costs *costs = &summary->costs;

    say(medium,
        "%s (process %s), traced for %s: up to %s of data and %s resident, under a limit "
        "of %s%s.",
        summary->program[0] != '\0' ? summary->program : "A program", NUMBER(summary->process),
        TIME(summary->duration), SIZE(summary->peak_filled), SIZE(summary->peak_resident),
        SIZE(summary->limit), summary->limit_varied ? " at the end" : "");
    say(medium, "Uses seen: %s. Evictions: %s. Loads: %s (%s). Reloads: %s (%s).",
        NUMBER(summary->uses), NUMBER(costs->evictions), NUMBER(costs->loads), SIZE(costs->loaded),
        NUMBER(costs->reloads), SIZE(costs->reloaded));
    say(medium, "Stalls: %s, of %s in all and %s at most. Loads caused %s of that.",
        NUMBER(costs->stalls), TIME(costs->stalled), TIME(costs->longest),
        TIME(summary->load_stalled));
    if (summary->peak_stored + summary->peak_ram_store != 0)
        say(medium, "Evicted pages took up to %s on the disk and %s in the RAM store.",
            SIZE(summary->peak_stored), SIZE(summary->peak_ram_store));
    if (!report->trace.complete)
        say(medium, "The trace is cut short: the program crashed, is still running, or could not "
                    "write more. This is the part that is there.");
    if (report->trace.lost != 0)
        say(medium, "%s records were dropped because the disk did not keep up, so counts are low.",
            NUMBER(report->trace.lost));
}

static bool begin_section(const struct dm_medium *medium, const char *heading, size_t rows)
{
    medium->heading(medium->out, heading);
    if (rows == 0)
        say(medium, "None.");
    return rows != 0;
}

static void tell_costliest(const struct dm_medium *medium, const struct dm_ranking *ranking)
{
    if (!begin_section(medium, "Costliest groups", ranking->count))
        return;
    HEADER(medium, "STALLED", "STALLS", "LONGEST", "LOADS", "LOADED", "SIZE", "GROUP");
    for (size_t i = 0; i < ranking->count; i++) {
        const struct dm_group_summary *group = ranking->groups[i];
        const struct dm_costs *costs = &group->costs;
        ROW(medium, TIME(costs->stalled), NUMBER(costs->stalls), TIME(costs->longest),
            NUMBER(costs->loads), SIZE(costs->loaded), SIZE(group->largest),
            dm_group_label(group).text);
    }
    end_table(medium);
}

static void tell_reloaded(const struct dm_medium *medium, const struct dm_ranking *ranking)
{
    if (!begin_section(medium, "Repeated reloads", ranking->count))
        return;
    HEADER(medium, "RELOADS", "RELOADED", "BACK IN", "GROUP");
    for (size_t i = 0; i < ranking->count; i++) {
        const struct dm_group_summary *group = ranking->groups[i];
        ROW(medium, NUMBER(group->costs.reloads), SIZE(group->costs.reloaded),
            TIME((double)group->away / (double)group->costs.reloads), dm_group_label(group).text);
    }
    end_table(medium);
}

static void tell_pairs(const struct dm_medium *medium, const struct dm_summary *summary)
{
    if (!begin_section(medium, "Groups that load together", summary->pair_count))
        return;
    HEADER(medium, "TOGETHER", "OF LOADS", "GROUPS");
    for (const struct dm_pair *pair = summary->pairs; pair < summary->pairs + summary->pair_count;
         pair++) {
        char names[2 * sizeof(struct dm_name) + 2];
        snprintf(names, sizeof names, "%s + %s", dm_group_label(pair->groups[0]).text,
                 dm_group_label(pair->groups[1]).text);
        ROW(medium, NUMBER(pair->count),
            NUMBER(dm_max(pair->groups[0]->costs.loads, pair->groups[1]->costs.loads)), names);
    }
    end_table(medium);
    say(medium, "Make one group of each pair, or prefetch one when the other is needed.");
}

void dm_tell_groups(const struct dm_medium *medium, const struct dm_report *report)
{
    tell_costliest(medium, &report->summary.costliest);
    tell_reloaded(medium, &report->summary.reloaded);
    tell_pairs(medium, &report->summary);
}

static double percent_saved(double before, double after)
{
    return before > after ? 100 * (before - after) / before : 0;
}

static void tell_order(const struct dm_medium *medium, const struct dm_report *report)
{
    static const char *const names[] = {
        [DM_EVICTION_LRU] = "lru", [DM_EVICTION_FREQUENCY] = "frequency"};
    const struct dm_curve *curve = &report->curve;
    enum dm_eviction traced = report->summary.eviction;
    enum dm_eviction other = traced == DM_EVICTION_LRU ? DM_EVICTION_FREQUENCY : DM_EVICTION_LRU;

    medium->heading(medium->out, "Eviction order");
    HEADER(medium, "RELOADS", "RELOADED", "STALLED", "ORDER");
    for (size_t i = 0; i < DM_COUNT(names); i++) {
        const struct dm_outcome *order = &curve->orders[i];
        ROW(medium, NUMBER(order->reloads), SIZE(order->reloaded),
            curve->cost > 0 ? TIME((double)order->reloaded * curve->cost) : "-", names[i]);
    }
    end_table(medium);

    double saved = percent_saved((double)curve->orders[traced].reloaded,
                                 (double)curve->orders[other].reloaded);
    if (saved >= WORTHWHILE_PERCENT)
        say(medium, "Set DMEM_EVICTION=%s: it would reload %.0f%% less at %s.", names[other], saved,
            SIZE(report->summary.limit));
    else
        say(medium, "Keep DMEM_EVICTION=%s.", names[traced]);
}

/* Whole loading shows no use of single pages, so only the best case can be told. */
static void tell_adaptive_bound(const struct dm_medium *medium, const struct dm_summary *summary)
{
    double loads = (double)summary->costs.loads;
    double saved = percent_saved((double)summary->costs.loaded + loads * FAULT_BYTES,
                                 loads * (FAULT_BYTES + PAGE_BYTES));

    say(medium,
        "Adaptive loading could save at most %.0f%% of the %s that loads stalled. It gains if a "
        "group is used in the same part each time, or in under %.0f%% of its pages otherwise. This "
        "trace does not show pages: to find out, trace again with DMEM_LOADING=adaptive.",
        saved, TIME(summary->load_stalled), 100 * PAGE_BYTES / (FAULT_BYTES + PAGE_BYTES));
}

static void tell_stays(const struct dm_medium *medium, const struct dm_stays *stays)
{
    double adaptive = (double)stays->read + (double)stays->faults * FAULT_BYTES;
    double whole = (double)stays->filled + (double)stays->count * FAULT_BYTES;

    HEADER(medium, "FAULTS", "READ", "STALLED", "LOADING");
    ROW(medium, NUMBER(stays->count), SIZE(stays->filled),
        TIME((double)stays->stalled * whole / adaptive), "whole");
    ROW(medium, NUMBER(stays->faults), SIZE(stays->read), TIME(stays->stalled), "adaptive");
    end_table(medium);
    say(medium, "Between a load and the next eviction, %.0f%% of an adaptive group was touched.",
        100 - percent_saved((double)stays->filled, (double)stays->touched));
    if (percent_saved(adaptive, whole) >= WORTHWHILE_PERCENT)
        say(medium, "Load these groups whole: that would stall %.0f%% less.",
            percent_saved(adaptive, whole));
    else if (percent_saved(whole, adaptive) >= WORTHWHILE_PERCENT)
        say(medium, "Keep adaptive loading: it stalls %.0f%% less.",
            percent_saved(whole, adaptive));
    else
        say(medium, "Either way of loading stalls about as long.");
}

void dm_tell_settings(const struct dm_medium *medium, const struct dm_report *report)
{
    const struct dm_summary *summary = &report->summary;

    if (summary->uses != 0 && summary->limit < summary->peak_filled)
        tell_order(medium, report);
    if (summary->stays.count + summary->costs.loads == 0)
        return;
    medium->heading(medium->out, "Loading");
    if (summary->stays.count != 0)
        tell_stays(medium, &summary->stays);
    else
        tell_adaptive_bound(medium, summary);
}

static const char *remark(const struct dm_report *report, size_t i)
{
    const struct dm_curve *curve = &report->curve;
    bool traced = curve->points[i].size == report->summary.limit;

    if (i < curve->first_known)
        return "cannot know: probably more";
    if (i == curve->recommended)
        return traced ? "as traced, recommended" : "recommended";
    return traced ? "as traced" : "";
}

void dm_tell_prediction(const struct dm_medium *medium, const struct dm_report *report)
{
    const struct dm_curve *curve = &report->curve;

    if (!begin_section(medium, "Predicted reloads", report->summary.uses))
        return;
    HEADER(medium, "SIZE", "RELOADS", "RELOADED", "STALLED", "");
    for (size_t i = 0; i < curve->count; i++) {
        const struct dm_outcome *point = &curve->points[i];
        ROW(medium, SIZE(point->size), NUMBER(point->reloads), SIZE(point->reloaded),
            curve->cost > 0 ? TIME((double)point->reloaded * curve->cost) : "-", remark(report, i));
    }
    end_table(medium);
}

static void tell_limits(const struct dm_medium *medium, const struct dm_report *report)
{
    const struct dm_summary *summary = &report->summary;

    if (!was_limited(summary))
        say(medium,
            "The limit was never near, so hardly any use was seen, and the prediction "
            "cannot know whether less would do. Trace again with a small DMEM_WORKING_SET, "
            "such as %s.",
            SIZE(summary->peak_resident / 4));
    else if (report->curve.first_known != 0)
        say(medium,
            "The prediction cannot know below %s: that much was in place, where only "
            "dmem_touch shows a use. To learn about less, trace with a smaller "
            "DMEM_WORKING_SET.",
            SIZE(summary->unwatched));
    if (summary->peak_cache != 0)
        say(medium, "Add room for the block cache, which took up to %s and is not in these sizes.",
            SIZE(summary->peak_cache));
}

void dm_tell_advice(const struct dm_medium *medium, const struct dm_report *report)
{
    const struct dm_curve *curve = &report->curve;
    const struct dm_outcome *chosen = &curve->points[curve->recommended];
    const struct dm_outcome *last = &curve->points[curve->count - 1];

    if (report->summary.uses == 0)
        return;
    if (chosen->reloaded <= last->reloaded)
        say(medium, "Recommended working set: %s. More would avoid no reload.", SIZE(chosen->size));
    else
        say(medium,
            "Recommended working set: %s. There, reloads that more room would avoid add at "
            "most %d%% to the run's time; at %s there are none.",
            SIZE(chosen->size), DM_TOLERATED_PERCENT, SIZE(last->size));
    tell_limits(medium, report);
}
