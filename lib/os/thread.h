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
    size_t stack_size;
    bool runs_callbacks, has_runtime_table;
    const char *name;
    void (*run)(void *);
    void *argument;
};

/*
 * Starts a thread with every signal blocked, on a small stack of the runtime's own. It shares the
 * caller's descriptors, may use every protection key, and is in the C locale. This calls malloc.
 * Returns 0 or a negative errno.
 */
int dm_thread_start(struct dm_thread *thread, const char *name, void (*run)(void *),
                    void *argument);

/* For a thread that runs the program's code: it has a full stack, and inherits keys and locale. */
int dm_thread_start_for_callbacks(struct dm_thread *thread, const char *name, void (*run)(void *),
                                  void *argument);

/*
 * The first malloc on a thread makes glibc reserve 64 MiB of addresses for it. So until this is
 * called with false, other threads start theirs with the caller's share of the heap. The caller
 * must do nothing meanwhile but wait, with signals blocked.
 */
void dm_thread_lend_heap(bool lend);

/* Whether the caller was started by dm_thread_start. */
bool dm_thread_is_ours(void);

/* Whether another thread was started here. It makes no system call, and may miss one. */
bool dm_thread_is_surely_ours(int id);

/* Lets the caller read and write memory whatever its protection key, now or in future. */
void dm_thread_allow_all_keys(void);

/* From now on, this thread takes no processor from another as it wakes. */
void dm_thread_never_preempt(void);

/* Waits for a thread that clone has made with CLONE_CHILD_CLEARTID. */
void dm_await_bare_thread(_Atomic uint32_t *id);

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

/* How many processors the process may use. */
size_t dm_processors(void);

/* Whether another thread can run while this one spins. */
bool dm_spinning_helps(void);

#endif
