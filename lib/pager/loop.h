/* The pager's lock, its turns, and how other threads get work done in them. */
#ifndef DM_PAGER_LOOP_H
#define DM_PAGER_LOOP_H

#include "base/list.h"
#include "os/workers.h"
#include "pager/pager.h"

#include <directmemory/runtime.h>

/* Something that takes turns: a call or a fault. */
struct dm_task {
    struct dm_list link;
    struct dm_task *posted_before;

    /*
     * Runs in each turn, oldest task first, until it returns true. It keeps no pointer to a record
     * from one turn to the next, and a record that it cannot find again has gone.
     */
    bool (*step)(struct dm_task *task);

    void (*dispose)(struct dm_task *task); /* null if a caller waits for it */
    _Atomic uint32_t done;
    dmem_result result;
    struct dm_error *error;
};

struct dm_pager {
    struct dm_settings settings;
    unsigned features; /* DMEM_CAP_ bits */
    struct dm_budget budget;
    struct dm_list tasks;
    struct dm_workers chores; /* for work that may itself fault */
    struct dm_task *freezing; /* the fork that waits for the end of this turn */
    int bell;                 /* an eventfd that wakes the fault thread */
    int companion_bell;
    bool news;            /* for the companion */
    size_t alarm;         /* see dm_pager_set_alarm */
    bool wants_companion; /* a forked child should start it now */
    _Atomic bool hiring;  /* it is starting that and the other threads */
    _Atomic bool stopping;
    bool dead; /* a forked child that could not start paging again */

    /* Set without the lock. */
    _Atomic uint32_t frozen; /* a fork is under way: no record may change */
    _Atomic bool thaw;
    _Atomic uint32_t crew_ready; /* the threads other than the first two are running */
};

/* Guarded by the pager's lock. */
extern struct dm_pager dm_pager;

static inline bool dm_has(unsigned feature)
{
    return (dm_pager.features & feature) != 0;
}

/* ---- For the program's threads ---- */

/* Has the pager run a task, and returns its result. */
dmem_result dm_call(struct dm_task *task, bool (*step)(struct dm_task *), struct dm_error *error);

/*
 * A visit takes the pager's lock on the caller's own thread, with signals blocked so that no
 * handler can stop it there. It must not touch the program's memory, and must not use or close any
 * of the runtime's descriptors, which are not in its table. So it may not drop an image or a
 * source.
 */
struct dm_visit {
    sigset_t signals;
};

void dm_visit_begin(struct dm_visit *visit);
void dm_visit_end(struct dm_visit *visit);

/* Has the pager take a turn soon. Lock-free. */
void dm_nudge(void);

/* ---- For whoever is taking a turn ---- */

/* Sets the task's result and returns true, for a step to return. */
static inline bool dm_task_end(struct dm_task *task, dmem_result result)
{
    task->result = result;
    return true;
}

/* Asks for another turn by then. The request lasts for one turn. */
void dm_wake_by(uint64_t time);

/* An operation gave -EAGAIN: the guard is up, and nothing announces when it comes down. */
void dm_wake_when_unguarded(void);

/* ---- For starting and stopping ---- */

/* Also in a forked child. It leaves the lock taken. */
void dm_loop_init(void);
void dm_loop_lock(void);
void dm_loop_unlock(void);

/* The bodies of the two threads that take turns. */
void dm_loop_serve_faults(void *unused);
void dm_loop_serve_calls(uint64_t until);

#endif
