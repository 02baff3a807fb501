/* The loop that drives the other folders, its timers, start-up and the invariant checker. */
#ifndef DM_PAGER_RUN_H
#define DM_PAGER_RUN_H

#include "base/common.h"
#include "base/error.h"
#include "space/space.h"

/* ---- timers.c ---- */

/* What happens after a time: retries, idle time-outs and tidying. */

void dm_timers_init(void);

/* Takes an extent out of its queue for a millisecond. It still counts as on its way. */
void dm_defer(struct dm_extent *extent);

/* It could not leave RAM, for the reason `code`. It is tried again after a while. */
void dm_retry_later(struct dm_extent *extent, int code);

/* ---- start.c ---- */

/* Starting the pager's threads. */

/* Resets what belongs to one process, and not to its records. It leaves the pager's lock taken. */
void dm_process_init(void);

/*
 * Starts the two threads that take turns, with descriptors of their own. In a forked child they
 * keep the userfaultfd and the files that are open, and start the other threads later.
 */
dmem_result dm_threads_start(bool child, struct dm_error *error);

#endif
