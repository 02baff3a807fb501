/* What happens after a time: retries, idle time-outs and tidying. */
#ifndef DM_PAGER_TIMERS_H
#define DM_PAGER_TIMERS_H

#include "space/space.h"

void dm_timers_init(void);

/* Takes an extent out of its queue for a millisecond. It still counts as on its way. */
void dm_defer(struct dm_extent *extent);

/* It could not leave RAM, for the reason `code`. It is tried again after a while. */
void dm_retry_later(struct dm_extent *extent, int code);

#endif
