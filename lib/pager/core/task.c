#include "pager/core/core.h"

#include "os/aide.h"
#include "os/io.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/fork/fork.h"
#include "pager/reclaim/reclaim.h"
#include "pager/stages.h"
#include "pager/uffd/uffd.h"
#include "space/residency.h"

#include <poll.h>
#include <sched.h>
#include <unistd.h>

/* Waking a thread costs more than this, and one fault or call is often followed by another. */
#define SPIN (60 * DM_MICROSECOND)
#define BUSY_SPELL (4 * SPIN)

/* A fast disk reads a window in this time, of which a wake-up would be a large part. */
#define SPIN_FOR_READ (500 * DM_MICROSECOND)

struct dm_pager dm_pager;

static struct {
    pthread_mutex_t lock;
    uint64_t wake_at;
    uint64_t asleep_until; /* the fault thread's deadline */

    _Atomic(struct dm_task *) posted;
    _Atomic uint32_t nudges;
    _Atomic uint32_t visitors; /* who wait for the lock */
    _Atomic bool spinning;     /* the fault thread is watching `posted` */
} loop;

void dm_loop_init(void)
{
    loop.lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    loop.asleep_until = 0;
    atomic_store(&loop.posted, NULL);
    atomic_store(&loop.visitors, 0);
    atomic_store(&loop.spinning, false);
    dm_list_init(&dm_pager.tasks);
    dm_loop_lock();
}

void dm_loop_lock(void)
{
    (void)pthread_mutex_lock(&loop.lock);
}

void dm_loop_unlock(void)
{
    (void)pthread_mutex_unlock(&loop.lock);
}

void dm_wake_by(uint64_t time)
{
    loop.wake_at = dm_min(loop.wake_at, time);
}

void dm_wake_after_mmap_change(void)
{
    /* Uneven, so as not to fall into step with a thread that loops on madvise. */
    dm_wake_by(dm_now() + 5 * DM_MICROSECOND + dm_space.now % (20 * DM_MICROSECOND));
}

void dm_nudge(void)
{
    atomic_fetch_add(&loop.nudges, 1);
    dm_futex_wake(&loop.nudges, 1);
}

dmem_result dm_call(struct dm_task *task, bool (*step)(struct dm_task *), struct dm_error *error)
{
    if (dm_pager.dead)
        return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                       "this forked process had no userfaultfd, thread or descriptor to spare, so "
                       "its groups have become ordinary memory");
    *task = (struct dm_task){.step = step, .error = error};
    task->posted_before = atomic_load(&loop.posted);
    while (!atomic_compare_exchange_weak(&loop.posted, &task->posted_before, task))
        ;
    if (!atomic_load(&loop.spinning))
        dm_nudge();
    dm_await_change(&task->done, 0, SPIN);
    return task->result;
}

static void settle_trace(void)
{
    if (dm_recording && !atomic_load(&dm_pager.frozen))
        dm_trace_settle(dm_budget_limit(&dm_pager.budget), dm_cache_share_bytes());
}

void dm_lock_sigsave(sigset_t *signals)
{
    for (;;) {
        dm_signals_block(signals);
        atomic_fetch_add(&loop.visitors, 1);
        (void)pthread_mutex_lock(&loop.lock);
        atomic_fetch_sub(&loop.visitors, 1);
        if (!atomic_load(&dm_pager.frozen))
            break;
        dm_unlock_sigrestore(signals);
        dm_futex_wait(&dm_pager.frozen, 1, DM_NEVER);
    }
    dm_space.now = dm_now();
}

void dm_unlock_sigrestore(sigset_t *signals)
{
    settle_trace();
    (void)pthread_mutex_unlock(&loop.lock);
    dm_signals_restore(signals);
}

static void take_posted(void)
{
    struct dm_list *last = dm_pager.tasks.prev;

    for (struct dm_task *task = atomic_exchange(&loop.posted, NULL); task != NULL;
         task = task->posted_before) {
        dm_list_init(&task->link);
        dm_list_put_after(last, &task->link);
    }
}

static void finish(struct dm_task *task)
{
    dm_list_unlink(&task->link);
    if (task->dispose != NULL) {
        task->dispose(task);
        return;
    }
    atomic_store(&task->done, 1);
    dm_futex_wake(&task->done, 1);
}

/* A task that goes on waiting may have changed a residency that an older one waits for. */
static bool step_tasks(void)
{
    bool finished = false;

    dm_space.recounted = false;
    dm_demand_begin_pass();
    for (struct dm_list *link = dm_pager.tasks.next; link != &dm_pager.tasks;) {
        struct dm_task *task = DM_OWNER(link, struct dm_task, link);
        bool over = task->step(task);
        link = link->next;
        if (over) {
            dm_pin_unlock();
            finish(task);
        }
        finished |= over;
    }
    return finished || dm_space.recounted;
}

/* What a waiting thread needs comes first, and each stage does a bounded amount. */
static bool run_stages(void)
{
    bool busy = dm_inbox_read();

    take_posted();
    while (dm_io_reap())
        busy = true;
    busy |= dm_aide_reap();
    busy |= dm_workers_reap(&dm_pager.blocking);
    busy |= dm_timers_run();
    busy |= dm_install_run();
    busy |= dm_pin_run();
    busy |= step_tasks();
    busy |= dm_prefetch_run();
    busy |= dm_reclaim_run();
    busy |= dm_drop_run();
    busy |= dm_pagein_run();
    busy |= dm_transfers_run();
    if (dm_install_run() || dm_pin_run())
        return true;
    busy |= dm_isolate_run();
    busy |= dm_pageout_run();
    busy |= dm_writeback_run();
    return busy;
}

/* Returns when the next turn is due: 0 if this one got something done. */
static uint64_t turn(void)
{
    loop.wake_at = DM_NEVER;
    if (atomic_load(&dm_pager.frozen) && !dm_frozen_turn())
        return loop.wake_at;

    dm_space.now = dm_now();
    if (run_stages())
        dm_wake_by(0);
    /* A thread whose event a stage had to read has gone on, and may be the next to visit. */
    if (dm_inbox_record())
        dm_wake_by(0);
    if (dm_io_backed_up())
        dm_wake_by(dm_space.now + DM_MILLISECOND);
    dm_report_news();
    settle_trace();
    if (DM_CHECKED)
        dm_check_now_and_then();
    if (dm_pager.freezing == NULL)
        return loop.wake_at;

    struct dm_task *fork = dm_pager.freezing;
    dm_pager.freezing = NULL;
    if (dm_fork_is_ready()) {
        dm_list_unlink(&fork->link);
        dm_frozen_begin();
        finish(fork);
    }
    return 0;
}

/* The lock is not fair, and a busy pager would take it again at once. */
static void unlock_for_visitors(void)
{
    (void)pthread_mutex_unlock(&loop.lock);
    for (int tries = 0; tries < 100 && atomic_load(&loop.visitors) != 0; tries++)
        (void)sched_yield();
}

static bool wait_for_news(struct pollfd watched[3], uint64_t deadline)
{
    uint64_t time = dm_less(deadline, dm_now());
    struct timespec timeout = {(time_t)(time / DM_SECOND), (long)(time % DM_SECOND)};
    long ready = dm_sys(ppoll, watched, 3, deadline == DM_NEVER ? NULL : &timeout);
    uint64_t rings;

    if (ready < 0 && ready != -EINTR)
        dm_sleep(DM_MILLISECOND);
    if (ready > 0 && watched[0].revents != 0)
        (void)dm_sys(read, watched[0].fd, &rings, sizeof rings);
    return ready != 0;
}

static bool spin_for_news(struct pollfd watched[3], uint64_t until)
{
    bool news = false;

    atomic_store(&loop.spinning, true);
    while (!news && dm_now() < until)
        news = atomic_load(&loop.posted) != NULL || wait_for_news(watched, 0);
    atomic_store(&loop.spinning, false);
    return news || atomic_load(&loop.posted) != NULL;
}

/* A thread that was just woken may be waiting for this processor, so spin only in a busy spell. */
static uint64_t spin_time(uint64_t slept)
{
    if (atomic_load(&dm_pager.frozen) || !dm_spinning_helps())
        return 0;
    if (dm_pagein_is_brief())
        return SPIN_FOR_READ;
    return slept < BUSY_SPELL ? SPIN : 0;
}

void dm_loop_serve_faults(void *unused)
{
    uint64_t spin_until = 0;
    uint64_t slept = 0;

    (void)unused;
    for (;;) {
        (void)pthread_mutex_lock(&loop.lock);
        if (dm_pager.stopping)
            break;

        uint64_t deadline = loop.asleep_until = turn();
        bool frozen = atomic_load(&dm_pager.frozen);
        struct pollfd watched[3] = {{dm_pager.bell, POLLIN, 0},
                                    {dm_uffd_fd(), POLLIN, 0},
                                    {frozen ? -1 : dm_io_ring_fd(), POLLIN, 0}};
        uint64_t spin = spin_time(slept);
        bool reading = dm_pagein_is_brief();
        unlock_for_visitors();

        uint64_t since = dm_now();
        if (deadline == 0) {
            spin_until = since + spin;
            continue;
        }
        if (frozen || !spin_for_news(watched, dm_min(spin_until, deadline)))
            (void)wait_for_news(watched, deadline);
        slept = reading ? slept : dm_now() - since;
    }
    (void)pthread_mutex_unlock(&loop.lock);
}

/*
 * The program's threads have no descriptor to wake the fault thread with, so they wake this one. It
 * takes the first turns itself, which is all that most calls need.
 */
void dm_loop_serve_calls(uint64_t until)
{
    for (;;) {
        uint32_t nudges = atomic_load(&loop.nudges);
        uint64_t deadline = 0;

        (void)pthread_mutex_lock(&loop.lock);
        bool stopping = dm_pager.stopping;
        for (int turns = 0; !stopping && turns < 2 && deadline == 0; turns++)
            deadline = turn();
        bool sooner = stopping || deadline < loop.asleep_until || dm_pagein_in_flight() != 0;
        bool wanted = dm_threads_are_wanted();
        (void)pthread_mutex_unlock(&loop.lock);
        if (sooner)
            dm_ring_bell(dm_pager.bell);
        if (stopping || (until != DM_NEVER && (wanted || dm_now() >= until)))
            return;
        if (until == DM_NEVER)
            dm_await_change(&loop.nudges, nudges, sooner ? 0 : SPIN);
        else
            dm_futex_wait(&loop.nudges, nudges, until);
    }
}
