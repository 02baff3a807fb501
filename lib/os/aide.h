/*
 * The aide: a thread that takes work off the pager where a second processor makes a load faster.
 * Only the holder of the pager's lock may use it, but for starting and stopping.
 */
#ifndef DM_OS_AIDE_H
#define DM_OS_AIDE_H

#include "os/workers.h"

/* Also in a forked child. `bell` is an eventfd to write when a job is done. */
void dm_aide_init(int bell);
int dm_aide_start(void);
void dm_aide_stop(void);
bool dm_aide_is_running(void);

/* The job must not wait for the pager. */
void dm_aide_post(struct dm_job *job);

/* Finishes a job that is done. Returns false if there is none. */
bool dm_aide_reap(void);

/*
 * Calls `work` with each index below `count`, and returns once all have returned. The aide makes
 * some of the calls, if it comes in time.
 */
void dm_aide_share(uint32_t count, void (*work)(size_t index));

#endif
