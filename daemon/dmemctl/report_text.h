/* The report on a terminal. */
#ifndef DM_DMEMCTL_REPORT_TEXT_H
#define DM_DMEMCTL_REPORT_TEXT_H

#include "dmemctl/report_words.h"

void dm_write_text(FILE *out, const struct dm_report *report);

#endif
