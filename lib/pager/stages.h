/*
 * The stages of a turn, in their order. Each returns whether it got anything done, and is defined
 * in the file that its comment names.
 */
#ifndef DM_PAGER_STAGES_H
#define DM_PAGER_STAGES_H

#include "base/common.h"

/* inbox.c: turns the kernel's messages into faults, and into changes of the records. */
bool dm_inbox_read(void);

/* timers.c: idle time-outs, retries, trims and tidying. */
bool dm_timers_run(void);

/* install.c: puts pages that are in RAM in their place. */
bool dm_install_run(void);

/* adjust.c: applies holds and soft locks to pages that are in place. */
bool dm_pin_run(void);

/* Before a call returns: takes mlock off what is no longer locked, whatever else that waits for. */
void dm_pin_unlock(void);

/* demand.c: before the tasks take their steps, and starting prefetches after them. */
void dm_demand_begin_pass(void);
bool dm_prefetch_run(void);

/* reclaim.c: chooses what cools and what leaves. */
bool dm_reclaim_run(void);

/* save.c: frees the RAM of what is saved. */
bool dm_drop_run(void);

/* load.c: starts reads, as far as there is room. */
bool dm_pagein_run(void);
size_t dm_pagein_in_flight(void);
bool dm_pagein_is_brief(void); /* a thread waits for no more than one window */

/* transfer.c: checks one read that is complete. */
bool dm_transfers_run(void);

/* park.c: moves pages aside. */
bool dm_isolate_run(void);

/* save.c: starts writes to the store. */
bool dm_pageout_run(void);

/* flush.c: starts write-backs to the files of maps. */
bool dm_writeback_run(void);

/* residency.c: tells the monitor and the cache what has changed. */
void dm_report_news(void);

/* check.c: asserts the invariants, as often as that leaves time for work. */
void dm_check_now_and_then(void);

/* fork.c: hands the files over. Returns false if the fork must wait for more turns. */
bool dm_fork_is_ready(void);

/* start.c: whether work waits for threads that a forked child has not started yet. */
bool dm_threads_are_wanted(void);

#endif
