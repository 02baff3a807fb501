/* The status as a table. Names come last on their lines, so their widths do not matter. */
#ifndef DM_DMEMCTL_TABLE_H
#define DM_DMEMCTL_TABLE_H

#include "dmemctl/session.h"

#include <stdio.h>

/* Programs, pools and groups, with all their figures. */
void dm_print_table(FILE *out, const struct dm_session *session);

/* Programs and their largest groups as bars, the largest first, to fill a screen. */
void dm_print_bars(FILE *out, struct dm_session *session, size_t rows, size_t columns);

#endif
