/* What was resident when: in all, and of each of the costliest groups. */
#ifndef DM_DMEMCTL_REPORT_TIMELINE_H
#define DM_DMEMCTL_REPORT_TIMELINE_H

#include "dmemctl/report_summary.h"

#define DM_MOMENTS 400

/* A quantity's mean in each of the equal parts of the trace. */
struct dm_series {
    double means[DM_MOMENTS];
    double value, since; /* `since` counts parts */
};

struct dm_timeline {
    const struct dm_summary *summary;
    struct dm_series limit, resident, filled;
    struct dm_series groups[DM_REPORT_ROWS]; /* the share of each that was resident */
};

bool dm_follow(struct dm_timeline *timeline, const struct dm_summary *summary,
               struct dm_trace *trace);

#endif
