/* Starting the pager's threads. */
#ifndef DM_PAGER_START_H
#define DM_PAGER_START_H

#include "base/common.h"
#include "base/error.h"

/* Resets what belongs to one process, and not to its records. It leaves the pager's lock taken. */
void dm_process_init(void);

/*
 * Starts the two threads that take turns, with descriptors of their own. In a forked child they
 * keep the userfaultfd and the files that are open, and start the other threads later.
 */
dmem_result dm_threads_start(bool child, struct dm_error *error);

#endif
