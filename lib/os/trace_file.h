/* The trace file: which one a process gets, and its chunks. Only on the runtime's threads. */
#ifndef DM_OS_TRACE_FILE_H
#define DM_OS_TRACE_FILE_H

#include "base/error.h"
#include "base/trace_format.h"

#include <sys/uio.h>

/*
 * Opens `path`, or PATH.PID if another process is writing to that. `*anew` is false if it goes on
 * with what this process wrote before a shutdown.
 */
dmem_result dm_trace_file_open(const char *path, bool *anew, struct dm_error *error);

/* In a forked child, on any thread: the parent's file is not this process's. */
void dm_trace_file_forget(void);

/* Opens PATH.PID, beside the file of the ancestor that started the runtime. */
long dm_trace_file_open_own(void);

/* The name of the program that opened it. */
const char *dm_trace_file_program(void);

/* Writes whole records as one chunk. After a failure nothing is written: the trace ends there. */
void dm_trace_file_append(const struct iovec *parts, size_t count, uint64_t lost);

void dm_trace_file_close(void);

#endif
