#include "os/thread.h"

#include "os/memory.h"
#include "os/sys.h"

#include <linux/futex.h>
#include <sched.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

/* The C library carves the program's thread-local variables out of it too. */
#define STACK_SIZE (8 * DM_MIB)

static _Atomic unsigned starting;

static void *thread_main(void *argument)
{
    struct dm_thread *thread = argument;

    atomic_fetch_sub(&starting, 1);
    (void)prctl(PR_SET_NAME, thread->name);
    (void)prctl(PR_SET_TIMERSLACK, 1000UL);
    thread->run(thread->argument);
    return NULL;
}

int dm_thread_start(struct dm_thread *thread, const char *name, void (*run)(void *), void *argument)
{
    pthread_attr_t attributes;
    sigset_t saved;
    long result;

    if (dm_sys_hooked(SYS_clone, (long[6]){0}, &result))
        return (int)result;
    *thread = (struct dm_thread){
        .stack = dm_memory_map(STACK_SIZE, 0), .name = name, .run = run, .argument = argument};
    if (thread->stack == NULL)
        return -ENOMEM;
    (void)pthread_attr_init(&attributes);
    (void)pthread_attr_setstack(&attributes, thread->stack, STACK_SIZE);
    dm_signals_block(&saved);
    atomic_fetch_add(&starting, 1);
    result = pthread_create(&thread->handle, &attributes, thread_main, thread);
    dm_signals_restore(&saved);
    (void)pthread_attr_destroy(&attributes);
    if (result != 0) {
        atomic_fetch_sub(&starting, 1);
        dm_thread_forget(thread);
    }
    return (int)-result;
}

bool dm_threads_are_starting(void)
{
    return atomic_load(&starting) != 0;
}

void dm_threads_after_fork(void)
{
    atomic_store(&starting, 0);
}

void dm_thread_join(struct dm_thread *thread)
{
    if (thread->stack != NULL)
        (void)pthread_join(thread->handle, NULL);
    dm_thread_forget(thread);
}

void dm_thread_forget(struct dm_thread *thread)
{
    dm_memory_unmap(thread->stack, STACK_SIZE);
    thread->stack = NULL;
}

void dm_signals_block(sigset_t *saved)
{
    sigset_t all;

    (void)sigfillset(&all);
    (void)pthread_sigmask(SIG_SETMASK, &all, saved);
}

void dm_signals_restore(const sigset_t *saved)
{
    (void)pthread_sigmask(SIG_SETMASK, saved, NULL);
}

static struct timespec timespec_of(uint64_t time)
{
    return (struct timespec){(time_t)(time / DM_SECOND), (long)(time % DM_SECOND)};
}

void dm_futex_wait(_Atomic uint32_t *word, uint32_t value, uint64_t deadline)
{
    struct timespec until = timespec_of(deadline);

    (void)syscall(SYS_futex, word, FUTEX_WAIT_BITSET_PRIVATE, value,
                  deadline == DM_NEVER ? NULL : &until, NULL, FUTEX_BITSET_MATCH_ANY);
}

void dm_futex_wake(_Atomic uint32_t *word, int count)
{
    (void)syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, count);
}

void dm_await_change(_Atomic uint32_t *word, uint32_t value, uint64_t spin)
{
    if (spin != 0 && dm_spinning_helps()) {
        uint64_t until = dm_now() + spin;
        while (atomic_load(word) == value && dm_now() < until)
            ;
    }
    while (atomic_load(word) == value)
        dm_futex_wait(word, value, DM_NEVER);
}

void dm_sleep(uint64_t duration)
{
    struct timespec time = timespec_of(duration);

    (void)syscall(SYS_nanosleep, &time, NULL);
}

bool dm_spinning_helps(void)
{
    static _Atomic int processors;

    if (atomic_load_explicit(&processors, memory_order_relaxed) == 0) {
        cpu_set_t set;
        atomic_store(&processors,
                     sched_getaffinity(0, sizeof set, &set) == 0 ? CPU_COUNT(&set) : 2);
    }
    return atomic_load_explicit(&processors, memory_order_relaxed) > 1;
}
