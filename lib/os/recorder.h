/*
 * Carries records to the trace file: through a ring in memory, to a thread that does nothing else.
 * So a slow disk delays neither faults nor the store's own reads and writes.
 */
#ifndef DM_OS_RECORDER_H
#define DM_OS_RECORDER_H

#include "base/error.h"
#include "base/trace_format.h"

/* Guarded by the pager's lock, like the two calls that follow. */
extern bool dm_recording;

/* Never waits. Returns false, and counts the record as lost, if the ring is full. */
bool dm_recorder_put(enum dm_record_type type, uint64_t now, const uint64_t *numbers, size_t count,
                     const char *text);

/* Wakes the writer if it has to be. Kept apart so that it can follow what a thread waits for. */
void dm_recorder_announce(void);

/* The time as records give it. */
uint64_t dm_recorder_time(uint64_t now);

/*
 * Opens the file and starts the writer, on a thread of the runtime. An empty path records nothing.
 * No record may be put meanwhile.
 */
dmem_result dm_recorder_start(const char *path, struct dm_error *error);

/* A forked child forgets its parent's records at once, and later starts a file of its own. */
void dm_recorder_after_fork(void);
void dm_recorder_start_in_child(void);

/* Writes what is left. No record may be put any more. */
void dm_recorder_stop(void);

#endif
