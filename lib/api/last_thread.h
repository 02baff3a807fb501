/*
 * A process ends with its last thread, but the C library counts the runtime's threads too. So one
 * of the program's is marked, if possible the main thread. Once that has left, a thread of ours
 * waits for the rest to follow, and calls exit(0) as the C library would have.
 *
 * The runtime's lock guards all of this.
 */
#ifndef DM_API_LAST_THREAD_H
#define DM_API_LAST_THREAD_H

#include <stdbool.h>

/* As the library is loaded. The marked thread calls `leaving` as it ends. */
void dm_last_thread_init(void (*leaving)(void *));

/* For `leaving` to call. */
void dm_last_thread_leave(bool running);

/* After the runtime has started, and before it stops. */
void dm_last_thread_start(void);
void dm_last_thread_stop(void);

void dm_last_thread_fork_child(void);

#endif
