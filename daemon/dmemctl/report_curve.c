#include "dmemctl/report_curve.h"

#define SMALLEST (64 * DM_KIB)

/* Four sizes to each doubling: 64, 80, 96, 112, 128, 160 and so on. */
static uint64_t next_size(uint64_t size)
{
    uint64_t step = (UINT64_C(1) << (63 - __builtin_clzll(size))) / 4;

    return dm_round_down(size, step) + step;
}

/* They start a little below what can be known, and the last is one at which everything fits. */
static void choose_sizes(struct dm_curve *curve, const struct dm_summary *summary)
{
    uint64_t size = SMALLEST;

    while (size < summary->unwatched / 2)
        size = next_size(size);
    while (size < summary->peak_filled && curve->count + 1 < DM_SIZES_MAX) {
        curve->points[curve->count++].size = size;
        size = size < summary->limit ? dm_min(next_size(size), summary->limit) : next_size(size);
    }
    while (size < summary->peak_filled)
        size = next_size(size);
    curve->points[curve->count++].size = size;
}

static bool is_tolerable(const struct dm_curve *curve, const struct dm_summary *summary, size_t i)
{
    uint64_t avoidable =
        dm_less(curve->points[i].reloaded, curve->points[curve->count - 1].reloaded);
    double running = (double)dm_less(summary->duration, summary->load_stalled);

    return avoidable == 0 || (curve->cost > 0 && (double)avoidable * curve->cost * 100 <=
                                                     running * DM_TOLERATED_PERCENT);
}

bool dm_predict(struct dm_curve *curve, const struct dm_summary *summary, struct dm_trace *trace)
{
    const struct dm_outcome *points = curve->points;

    *curve = (struct dm_curve){0};
    choose_sizes(curve, summary);
    for (size_t i = 0; i < curve->count; i++)
        curve->points[i].eviction = summary->eviction;
    for (size_t i = 0; i < DM_COUNT(curve->orders); i++)
        curve->orders[i] =
            (struct dm_outcome){.size = summary->limit, .eviction = (enum dm_eviction)i};
    if (!dm_replay(trace, curve->points, curve->count) ||
        !dm_replay(trace, curve->orders, DM_COUNT(curve->orders)))
        return false;
    if (summary->costs.loaded != 0)
        curve->cost = (double)summary->load_stalled / (double)summary->costs.loaded;
    while (curve->first_known + 1 < curve->count &&
           points[curve->first_known].size < summary->unwatched)
        curve->first_known++;
    while (curve->count > curve->first_known + 1 &&
           points[curve->count - 2].size > dm_min(summary->limit, summary->peak_resident) &&
           points[curve->count - 2].reloaded == points[curve->count - 1].reloaded)
        curve->count--;
    for (curve->recommended = curve->first_known;
         !is_tolerable(curve, summary, curve->recommended);)
        curve->recommended++;
    return true;
}
