#include "api/last_thread.h"

#include "os/sys.h"
#include "os/tasks.h"
#include "os/thread.h"
#include "pager/pager.h"

#include <stdlib.h>
#include <unistd.h>

/* Nothing announces the end of a thread that is not ours, so the watcher looks now and then. */
#define FIRST_PAUSE DM_MILLISECOND
#define LONGEST_PAUSE (250 * DM_MILLISECOND)

enum { WATCHING, DISMISSED, EXITING };

static struct {
    pthread_key_t mark;
    bool has_key, marked;
    sigset_t signals; /* the marked thread's mask, for the exit handlers */
    struct dm_thread watcher;
    _Atomic uint32_t state;
} last;

static void mark_this_thread(void)
{
    last.marked = last.has_key && pthread_setspecific(last.mark, &last) == 0;
}

void dm_last_thread_init(void (*leaving)(void *))
{
    last.has_key = pthread_key_create(&last.mark, leaving) == 0;
    if (gettid() == getpid())
        mark_this_thread();
}

static dmem_result check_alone(void)
{
    long result = dm_tasks_are_all_ours();

    if (result < 0)
        return dm_pager_check_alone();
    return result == 1 ? DMEM_OK : DMEM_ERR_BUSY;
}

/* It shares the program's descriptors, and so keeps them open for stdio and the exit handlers. */
static void watch(void *unused)
{
    uint64_t pause = FIRST_PAUSE;
    dmem_result result;

    (void)unused;
    while ((result = check_alone()) == DMEM_ERR_BUSY) {
        dm_futex_wait(&last.state, WATCHING, dm_now() + pause);
        if (atomic_load(&last.state) == DISMISSED)
            return;
        pause = dm_min(2 * pause, LONGEST_PAUSE);
    }
    /* If the pager has no threads, the C library's count is right once this one has gone. */
    if (result != DMEM_OK || atomic_exchange(&last.state, EXITING) == DISMISSED)
        return;
    dm_signals_restore(&last.signals);
    exit(0);
}

void dm_last_thread_leave(bool running)
{
    last.marked = false;
    if (!running)
        return;
    (void)pthread_sigmask(SIG_SETMASK, NULL, &last.signals);
    atomic_store(&last.state, WATCHING);
    (void)dm_thread_start_for_callbacks(&last.watcher, "dmem-exit", watch, NULL);
}

void dm_last_thread_start(void)
{
    if (!last.marked && last.watcher.stack == NULL)
        mark_this_thread();
}

void dm_last_thread_stop(void)
{
    uint32_t watching = WATCHING;

    /* An exit handler may call dmem_shutdown, and then the watcher never returns. */
    if (last.watcher.stack == NULL ||
        !atomic_compare_exchange_strong(&last.state, &watching, DISMISSED))
        return;
    dm_futex_wake(&last.state, 1);
    dm_thread_join(&last.watcher);
}

void dm_last_thread_fork_child(void)
{
    /* If an exit handler has forked, this is the watcher, on that very stack. */
    if (last.watcher.stack != NULL && pthread_equal(last.watcher.handle, pthread_self()))
        return;
    dm_thread_forget(&last.watcher);
    mark_this_thread();
}
