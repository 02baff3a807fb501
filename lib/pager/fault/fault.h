/* Serving page faults, and following the program's changes to its address space. */
#ifndef DM_PAGER_FAULT_H
#define DM_PAGER_FAULT_H

#include "os/uffd.h"

/* ---- fault.c ---- */

/* A thread that waits for a page. */

void dm_faults_init(void);

/* Makes a task of it. */
void dm_fault_begin(const struct dm_message *message);

/* Wakes every thread that has such a task, to fault again. */
void dm_faults_wake_all(void);

/* Makes the thread's access fail. Returns a negative errno if that must be tried again. */
long dm_fault_fail(const struct dm_message *fault);

/* Lets go of what was kept for a stalled instruction, once it has run. */
void dm_faults_review_stall(void);

/* ---- events.c ---- */

/* Following the changes that the program makes to its address space. */

void dm_events_init(void);
void dm_event_record(const struct dm_message *event);

/*
 * Unregistering ignores mmap_changing, and may have hit memory that had just been moved there.
 * That is registered again when its event is recorded.
 */
void dm_events_note_unregistered(struct dm_range pages);

/* Whether an event may still be to come that is older than that, or than one on record. */
bool dm_events_in_doubt(void);

/* mmap_changing has been seen clear: none is. */
void dm_events_all_in(void);

/* Drops the extents, blocks, holds and locks of a range, and leaves its pages as they are. */
void dm_forget_range(struct dm_range pages);

#endif
