/*
 * The threads beside the two that take turns. Starting one calls malloc, which may fault, so the
 * call thread does it without the lock, while the fault thread goes on serving.
 */
#include "os/io.h"
#include "os/recorder.h"
#include "os/thread.h"
#include "pager/core/core.h"
#include "pager/run/run.h"
#include "pager/uffd/uffd.h"

/* A child that has not called exec by then will probably stay. */
#define CHILD_DELAY (20 * DM_MILLISECOND)
#define RETRY_DELAY (100 * DM_MILLISECOND)
#define BLOCKING_THREADS 2

static struct dm_thread monitor;
static uint64_t retry_at;

void dm_threads_init(void)
{
    dm_thread_forget(&monitor);
    retry_at = 0;
    dm_pager.threads_wanted = dm_pager.threads_running = dm_pager.threads_refused = 0;
}

static void run_monitor(void *unused)
{
    (void)unused;
    dm_pager.settings.monitor(&dm_pager.settings, dm_pager.monitor_bell);
}

static int start_kind(unsigned kind)
{
    if (kind == DM_THREAD_BLOCKING)
        return dm_workers_start(&dm_pager.blocking, "dmem-chore", BLOCKING_THREADS);
    if (kind == DM_THREAD_REMAP)
        return dm_remap_start();

    int result = dm_io_start_threads();

    if (result == 0 && dm_pager.settings.monitor != NULL && monitor.stack == NULL)
        result = dm_thread_start(&monitor, "dmem-link", run_monitor, NULL);
    return result;
}

int dm_threads_start_first(void)
{
    bool remaps = !dm_has(DMEM_CAP_MOVE);
    int result = start_kind(DM_THREAD_BASE);

    if (result == 0 && remaps)
        result = start_kind(DM_THREAD_REMAP);
    dm_pager.threads_running = DM_THREAD_BASE | (remaps ? DM_THREAD_REMAP : 0);
    return result;
}

static unsigned wanted(void)
{
    unsigned kinds = (dm_pager.threads_wanted | (dm_pager.wants_monitor ? DM_THREAD_BASE : 0)) &
                     ~dm_pager.threads_running;

    return kinds | (dm_io_thread_count() != 0 && dm_io_wants_threads() ? DM_THREAD_BASE : 0);
}

bool dm_threads_are_wanted(void)
{
    if (dm_space.now < retry_at) {
        dm_wake_by(retry_at);
        return false;
    }
    dm_pager.threads_refused = 0;
    return wanted() != 0 && !atomic_load(&dm_pager.frozen);
}

/* With the lock, which it gives up meanwhile. */
static void start_wanted(void)
{
    unsigned kinds = wanted();
    unsigned started = 0;

    dm_pager.spawning = true;
    dm_loop_unlock();
    dm_ring_bell(dm_pager.bell);
    for (unsigned kind = 1; kind <= kinds; kind *= 2)
        started |= (kinds & kind) != 0 && start_kind(kind) == 0 ? kind : 0;
    dm_loop_lock();
    dm_pager.spawning = false;
    dm_pager.threads_running |= started;
    dm_pager.threads_refused = kinds & ~started;
    /* Whoever still needs them asks again. Work that has been posted does not. */
    dm_pager.threads_wanted &= dm_work_count() != 0
                                   ? ~(kinds & DM_THREAD_REMAP)
                                   : ~(kinds & (DM_THREAD_REMAP | DM_THREAD_BLOCKING));
    retry_at = kinds != started ? dm_now() + RETRY_DELAY : 0;
}

void dm_threads_serve_calls(bool child)
{
    uint64_t until = child ? dm_now() + CHILD_DELAY : DM_NEVER;

    for (;;) {
        dm_loop_serve_calls(until);
        dm_loop_lock();
        if (dm_pager.stopping)
            break;
        /* This thread has to bring about the end of a fork. */
        if (atomic_load(&dm_pager.frozen)) {
            until = child ? dm_now() + DM_MILLISECOND : DM_NEVER;
        } else if (child) {
            dm_open_ring();
            dm_pager.spawning = true;
            dm_loop_unlock();
            dm_recorder_start_in_child();
            dm_loop_lock();
            dm_pager.threads_wanted |= DM_THREAD_BASE;
            start_wanted();
            child = false;
            until = DM_NEVER;
        } else {
            start_wanted();
        }
        dm_loop_unlock();
        dm_ring_bell(dm_pager.bell);
    }
    dm_loop_unlock();
}

void dm_threads_stop_monitor(void)
{
    dm_ring_bell(dm_pager.monitor_bell);
    dm_thread_join(&monitor);
}
