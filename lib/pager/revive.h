/* A forked child starts paging again, or else reads its memory back and does without. */
#ifndef DM_PAGER_REVIVE_H
#define DM_PAGER_REVIVE_H

#include <stdbool.h>

/* Returns whether it pages. */
bool dm_revive(void);

#endif
