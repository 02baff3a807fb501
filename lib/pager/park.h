/* Moving pages aside, which no writer can race with. */
#ifndef DM_PAGER_PARK_H
#define DM_PAGER_PARK_H

#include "base/common.h"

/* Whether pages are being unshared so that they can leave, which a fork would undo. */
bool dm_park_is_curing(void);
void dm_park_note_fork(void);

#endif
