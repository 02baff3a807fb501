/* The process's threads, as /proc tells them. */
#ifndef DM_OS_TASKS_H
#define DM_OS_TASKS_H

#include "base/common.h"

/* Calls `visit` with each thread's id until it returns false. Returns 0 or a negative errno. */
long dm_tasks_each(bool (*visit)(int thread, void *context), void *context);

/* The same, for a caller that keeps the list open. */
int dm_tasks_open(void);
long dm_tasks_each_in(int folder, bool (*visit)(int thread, void *context), void *context);

/* Gives 1 if none of the program's threads is left, 0 if one may be, or a negative errno. */
long dm_tasks_are_all_ours(void);

/* An address in the thread's control block, beside its thread-local storage; 0 if unknown. */
uintptr_t dm_task_control_block(int thread);

/* The letter of the thread's state, as ps shows it, or 0 if it has gone. */
char dm_task_state(int thread);

struct dm_task_times {
    uint64_t user; /* rises only when a timer tick finds the thread outside the kernel */
    uint64_t all;  /* may include time for which a hypervisor has taken the processor away */
};

/* The processor time that the thread has had; DM_NEVER if it has gone. */
struct dm_task_times dm_task_times(int thread);

/* Sends SIGBUS for `address`. Returns false if the thread would not act on it. */
bool dm_task_send_sigbus(int thread, uintptr_t address);

#endif
