/* The report as one page, which has no script and loads nothing. */
#ifndef DM_DMEMCTL_REPORT_HTML_H
#define DM_DMEMCTL_REPORT_HTML_H

#include "dmemctl/report_words.h"

/* Returns false, having said why, if the trace cannot be read again. */
bool dm_write_html(FILE *out, struct dm_report *report);

#endif
