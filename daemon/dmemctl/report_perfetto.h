/* A trace in the JSON Trace Event Format, which Perfetto opens. */
#ifndef DM_DMEMCTL_REPORT_PERFETTO_H
#define DM_DMEMCTL_REPORT_PERFETTO_H

#include "dmemctl/report_words.h"

/* Returns false, having said why, if the trace cannot be read again. */
bool dm_write_perfetto(FILE *out, struct dm_report *report);

#endif
