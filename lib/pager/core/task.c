/* The pager's lock, and how other threads get work done under it. */
#include "pager/core/core.h"

#include "os/recorder.h"
#include "os/thread.h"

#include <errno.h>

struct dm_pager dm_pager;
struct dm_loop dm_loop;

void dm_loop_init(void)
{
    dm_loop.lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    dm_loop.asleep_until = 0;
    atomic_store(&dm_loop.posted, NULL);
    atomic_store(&dm_loop.visitors, 0);
    atomic_store(&dm_loop.spinning, false);
    dm_list_init(&dm_pager.tasks);
    dm_loop_lock();
}

void dm_loop_lock(void)
{
    (void)pthread_mutex_lock(&dm_loop.lock);
}

void dm_loop_unlock(void)
{
    (void)pthread_mutex_unlock(&dm_loop.lock);
}

long dm_need_threads(unsigned kinds)
{
    kinds &= ~dm_pager.threads_running;
    dm_pager.threads_wanted |= kinds;
    if (kinds == 0)
        return 0;
    return dm_pager.threads_refused & kinds ? -ENOMEM : -EINPROGRESS;
}

void dm_wake_by(uint64_t time)
{
    dm_loop.wake_at = dm_min(dm_loop.wake_at, time);
}

void dm_wake_after_mmap_change(void)
{
    /* Uneven, so as not to fall into step with a thread that loops on madvise. */
    dm_wake_by(dm_now() + 5 * DM_MICROSECOND + dm_space.now % (20 * DM_MICROSECOND));
}

void dm_nudge(void)
{
    atomic_fetch_add(&dm_loop.nudges, 1);
    dm_futex_wake(&dm_loop.nudges, 1);
}

dmem_result dm_call(struct dm_task *task, bool (*step)(struct dm_task *), struct dm_error *error)
{
    if (dm_pager.dead)
        return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                       "this forked process had no userfaultfd, thread or descriptor to spare, so "
                       "its groups have become ordinary memory");
    *task = (struct dm_task){.step = step, .error = error};
    task->posted_before = atomic_load(&dm_loop.posted);
    while (!atomic_compare_exchange_weak(&dm_loop.posted, &task->posted_before, task))
        ;
    if (!atomic_load(&dm_loop.spinning))
        dm_nudge();
    dm_await_change(&task->done, 0, DM_SPIN);
    return task->result;
}

void dm_trace_turn(void)
{
    if (dm_recording && !atomic_load(&dm_pager.frozen))
        dm_trace_settle(dm_budget_limit(&dm_pager.budget), dm_pager.cache_bytes);
}

void dm_lock_sigsave(sigset_t *signals)
{
    for (;;) {
        dm_signals_block(signals);
        atomic_fetch_add(&dm_loop.visitors, 1);
        (void)pthread_mutex_lock(&dm_loop.lock);
        atomic_fetch_sub(&dm_loop.visitors, 1);
        if (!atomic_load(&dm_pager.frozen))
            break;
        dm_unlock_sigrestore(signals);
        dm_futex_wait(&dm_pager.frozen, 1, DM_NEVER);
    }
    dm_space.now = dm_now();
}

void dm_unlock_sigrestore(sigset_t *signals)
{
    dm_trace_turn();
    (void)pthread_mutex_unlock(&dm_loop.lock);
    dm_signals_restore(signals);
}
