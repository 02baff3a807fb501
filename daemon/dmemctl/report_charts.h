/* The page's three charts, in SVG. Their colours are classes of the page's style sheet. */
#ifndef DM_DMEMCTL_REPORT_CHARTS_H
#define DM_DMEMCTL_REPORT_CHARTS_H

#include "dmemctl/report_curve.h"
#include "dmemctl/report_timeline.h"

void dm_draw_curve(FILE *out, const struct dm_curve *curve, const struct dm_summary *summary);
void dm_draw_timeline(FILE *out, const struct dm_timeline *timeline);
void dm_draw_histogram(FILE *out, const struct dm_summary *summary);

/* Writes plain text so that it stays text in HTML and SVG. */
void dm_print_markup_text(FILE *out, const char *text);

#endif
