/* The runtime's threads, and sleeping on a word. */
#ifndef DM_OS_THREAD_H
#define DM_OS_THREAD_H

#include "base/common.h"

#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>

struct dm_thread {
    pthread_t handle;
    void *stack; /* null if it is not running */
    const char *name;
    void (*run)(void *);
    void *argument;
};

/*
 * Starts a thread with every signal blocked, on a small stack of the runtime's own. It shares the
 * caller's descriptors. This calls malloc. Returns 0 or a negative errno.
 */
int dm_thread_start(struct dm_thread *thread, const char *name, void (*run)(void *),
                    void *argument);

/* Whether one has been asked for, and has not reached its body yet. */
bool dm_threads_are_starting(void);
void dm_threads_after_fork(void);

/* Waits for a thread that has been told to end. Does nothing if it was not started. */
void dm_thread_join(struct dm_thread *thread);

/* In a forked child, where the thread does not exist: frees its stack. */
void dm_thread_forget(struct dm_thread *thread);

void dm_signals_block(sigset_t *saved);
void dm_signals_restore(const sigset_t *saved);

/* Sleeps while `*word` is `value`, until woken or `deadline`. It may return early. */
void dm_futex_wait(_Atomic uint32_t *word, uint32_t value, uint64_t deadline);
void dm_futex_wake(_Atomic uint32_t *word, int count);

/* Returns once `*word` is not `value`. It spins for `spin` nanoseconds before it sleeps. */
void dm_await_change(_Atomic uint32_t *word, uint32_t value, uint64_t spin);

void dm_sleep(uint64_t duration);

/* Whether another thread can run while this one spins. */
bool dm_spinning_helps(void);

#endif
