/* A thread that waits for a page. */
#ifndef DM_PAGER_FAULT_H
#define DM_PAGER_FAULT_H

#include "os/uffd.h"

void dm_faults_init(void);

/* Makes a task of it. */
void dm_fault_begin(const struct dm_message *message);

/* Wakes every thread that has such a task, to fault again. */
void dm_faults_wake_all(void);

/* Makes the thread's access fail. Returns a negative errno if that must be tried again. */
long dm_fault_fail(const struct dm_message *fault);

/* Lets go of what was kept for a stalled instruction, once it has run. */
void dm_faults_review_stall(void);

#endif
