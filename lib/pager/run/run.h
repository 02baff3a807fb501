/* The loop that drives the other folders, its timers, start-up and the invariant checker. */
#ifndef DM_PAGER_RUN_H
#define DM_PAGER_RUN_H

#include "base/common.h"
#include "base/error.h"
#include "space/space.h"

/* ---- timers.c ---- */

/* What happens after a time: retries, idle time-outs and tidying. */

void dm_timers_init(void);

bool dm_timers_run(void);

/* ---- loop.c ---- */

/* The bodies of the two threads that take turns. The second returns when threads are wanted. */
void dm_loop_serve_faults(void *unused);
void dm_loop_serve_calls(uint64_t until);

/* ---- check.c ---- */

/* Asserts the invariants, as often as that leaves time for work. */
void dm_check_now_and_then(void);

/* ---- start.c ---- */

/* Starting the pager's threads. */

void dm_open_ring(void);

/* ---- threads.c ---- */

void dm_threads_init(void);
/* Those that every eviction needs, before the fault thread runs. Not in a forked child. */
int dm_threads_start_first(void);
/* The body of the call thread, which starts the others as they are wanted. */
void dm_threads_serve_calls(bool child);
void dm_threads_stop_monitor(void);

/* Whether work waits for threads that have not been started yet. */
bool dm_threads_are_wanted(void);

#endif
