/* Gaining and losing the focus, and getting memory back when there is room again. */
#ifndef DM_PAGER_FOCUS_H
#define DM_PAGER_FOCUS_H

#include "base/common.h"

void dm_focus_init(void);
bool dm_focus_is_exclusive(void);

/* The limit may have changed. If it has risen, brings back what is locked or preserved. */
void dm_focus_review_limit(void);

#endif
