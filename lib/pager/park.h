/* Moving pages aside, which no writer can race with. */
#ifndef DM_PAGER_PARK_H
#define DM_PAGER_PARK_H

#include "base/common.h"

/* Also in a forked child. */
void dm_park_init(void);

#endif
