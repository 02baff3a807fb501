/* The report's sentences and tables, written once for the terminal and for the page. */
#ifndef DM_DMEMCTL_REPORT_WORDS_H
#define DM_DMEMCTL_REPORT_WORDS_H

#include "dmemctl/report_curve.h"

struct dm_report {
    struct dm_trace trace;
    struct dm_summary summary;
    struct dm_curve curve;
};

/* Where the words go. All text is plain. */
struct dm_medium {
    FILE *out;
    void (*heading)(FILE *out, const char *text);
    void (*paragraph)(FILE *out, const char *text);

    /* A table is its header, its rows and then a row of no cells. The last cell is not a number. */
    void (*row)(FILE *out, bool header, const char *const cells[], size_t count);
};

void dm_tell_overview(const struct dm_medium *medium, const struct dm_report *report);
void dm_tell_groups(const struct dm_medium *medium, const struct dm_report *report);
void dm_tell_prediction(const struct dm_medium *medium, const struct dm_report *report);
void dm_tell_settings(const struct dm_medium *medium, const struct dm_report *report);
void dm_tell_advice(const struct dm_medium *medium, const struct dm_report *report);

#endif
