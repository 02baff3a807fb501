/* The predicted reloads for each working-set size and order, and the size to recommend. */
#ifndef DM_DMEMCTL_REPORT_CURVE_H
#define DM_DMEMCTL_REPORT_CURVE_H

#include "dmemctl/report_replay.h"
#include "dmemctl/report_summary.h"

#define DM_SIZES_MAX 64

/* At the recommended size, reloads that more room would avoid add at most this to the run. */
#define DM_TOLERATED_PERCENT 5

struct dm_curve {
    /* By size. At the last, more room would avoid nothing. */
    struct dm_outcome points[DM_SIZES_MAX];
    size_t count;
    size_t first_known; /* below it, the uses that the trace lacks decide */
    size_t recommended;
    struct dm_outcome orders[2]; /* by dm_eviction, at the traced limit */
    double cost; /* the stall for each byte loaded; 0 if the trace does not show it */
};

bool dm_predict(struct dm_curve *curve, const struct dm_summary *summary, struct dm_trace *trace);

#endif
