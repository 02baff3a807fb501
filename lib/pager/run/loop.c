/* Turns, and the two threads that take them. */
#include "os/io.h"
#include "os/recorder.h"
#include "os/thread.h"
#include "os/uffd.h"
#include "pager/calls/calls.h"
#include "pager/fault/fault.h"
#include "pager/fork/fork.h"
#include "pager/io/io.h"
#include "pager/reclaim/reclaim.h"
#include "pager/run/run.h"
#include "pager/uffd/uffd.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>

#define BUSY_SPELL (4 * DM_SPIN)

static void take_posted(void)
{
    struct dm_list *last = dm_pager.tasks.prev;

    for (struct dm_task *task = atomic_exchange(&dm_loop.posted, NULL); task != NULL;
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
    busy |= dm_workers_reap(&dm_pager.blocking);
    busy |= dm_timers_run();
    busy |= dm_install_run(DM_QUEUE_INSTALL_URGENT);
    busy |= dm_pin_run();
    busy |= step_tasks();
    busy |= dm_prefetch_run();
    busy |= dm_reclaim_run();
    busy |= dm_drop_run();
    busy |= dm_pagein_run();
    if (dm_install_run(DM_QUEUE_INSTALL_URGENT) || dm_pin_run())
        return true;
    busy |= dm_install_run(DM_QUEUE_INSTALL_BACKGROUND);
    busy |= dm_isolate_run();
    busy |= dm_pageout_run();
    busy |= dm_writeback_run();
    return busy || dm_io_has_quick_jobs();
}

/* Returns when the next turn is due: 0 if this one got something done. */
static uint64_t turn(void)
{
    dm_loop.wake_at = DM_NEVER;
    if (atomic_load(&dm_pager.frozen) && !dm_frozen_turn())
        return dm_loop.wake_at;

    dm_space.now = dm_now();
    if (run_stages())
        dm_wake_by(0);
    /* A thread whose event a stage had to read has gone on, and may be the next to take the lock.
     */
    if (dm_inbox_record())
        dm_wake_by(0);
    if (dm_io_backed_up())
        dm_wake_by(dm_space.now + DM_MILLISECOND);
    /* The thread that would hear a call may be waiting in malloc for the caller. */
    if (dm_pager.spawning)
        dm_wake_by(dm_space.now + DM_MILLISECOND);
    else if (dm_threads_are_wanted())
        dm_nudge();
    dm_report_news();
    dm_trace_turn();
    if (DM_CHECKED)
        dm_check_now_and_then();
    if (dm_pager.freezing == NULL)
        return dm_loop.wake_at;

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
    (void)pthread_mutex_unlock(&dm_loop.lock);
    for (int tries = 0; tries < 100 && atomic_load(&dm_loop.visitors) != 0; tries++)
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

    atomic_store(&dm_loop.spinning, true);
    while (!news && dm_now() < until)
        news = atomic_load(&dm_loop.posted) != NULL || wait_for_news(watched, 0);
    atomic_store(&dm_loop.spinning, false);
    return news || atomic_load(&dm_loop.posted) != NULL;
}

/* A thread that was just woken may be waiting for this processor, so spin only in a busy spell. */
static uint64_t spin_time(uint64_t slept)
{
    return slept < BUSY_SPELL && dm_spinning_helps() ? DM_SPIN : 0;
}

void dm_loop_serve_faults(void *unused)
{
    uint64_t spin_until = 0;
    uint64_t slept = 0;

    (void)unused;
    for (;;) {
        (void)pthread_mutex_lock(&dm_loop.lock);
        if (dm_pager.stopping)
            break;

        uint64_t deadline = dm_loop.asleep_until = turn();
        bool frozen = atomic_load(&dm_pager.frozen);
        struct pollfd watched[3] = {{dm_pager.bell, POLLIN, 0},
                                    {dm_uffd_fd(), POLLIN, 0},
                                    {frozen ? -1 : dm_io_ring_fd(), POLLIN, 0}};
        struct dm_list jobs;

        dm_list_init(&jobs);
        if (!frozen)
            dm_io_take_quick_jobs(&jobs);
        unlock_for_visitors();
        dm_io_run_quick_jobs(&jobs);

        uint64_t since = dm_now();
        if (deadline == 0) {
            spin_until = since + spin_time(slept);
            continue;
        }
        if (frozen || !spin_for_news(watched, dm_min(spin_until, deadline)))
            (void)wait_for_news(watched, deadline);
        slept = dm_now() - since;
    }
    (void)pthread_mutex_unlock(&dm_loop.lock);
}

/*
 * The program's threads have no descriptor to wake the fault thread with, so they wake this one. It
 * takes the first turns itself, which is all that most calls need.
 */
void dm_loop_serve_calls(uint64_t until)
{
    for (;;) {
        uint32_t nudges = atomic_load(&dm_loop.nudges);
        uint64_t deadline = 0;

        (void)pthread_mutex_lock(&dm_loop.lock);
        for (int turns = 0; !dm_pager.stopping && turns < 2 && deadline == 0; turns++)
            deadline = turn();
        bool stopping = dm_pager.stopping;
        bool sooner =
            deadline < dm_loop.asleep_until || dm_pagein_in_flight() != 0 || dm_io_has_quick_jobs();
        bool wanted = dm_threads_are_wanted();
        (void)pthread_mutex_unlock(&dm_loop.lock);
        if (sooner)
            dm_ring_bell(dm_pager.bell);
        if (stopping || wanted || dm_now() >= until)
            return;
        if (until == DM_NEVER)
            dm_await_change(&dm_loop.nudges, nudges, sooner ? 0 : DM_SPIN);
        else
            dm_futex_wait(&dm_loop.nudges, nudges, until);
    }
}
