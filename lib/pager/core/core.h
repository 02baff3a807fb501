/* The state that the pager's folders share, its lock, and the work that they hand each other. */
#ifndef DM_PAGER_CORE_H
#define DM_PAGER_CORE_H

#include "base/common.h"
#include "base/error.h"
#include "base/list.h"
#include "os/maps.h"
#include "os/workers.h"
#include "pager/pager.h"
#include "space/space.h"

#include <directmemory/runtime.h>

/* ---- task.c ---- */

/* The pager's lock, its turns, and how other threads get work done in them. */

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

/* Threads that are started when they are first needed. */
enum dm_thread_kind {
    DM_THREAD_BASE = 1,     /* the monitor and one worker; only a forked child is ever without */
    DM_THREAD_BLOCKING = 2, /* see work.c */
    DM_THREAD_REMAP = 4
};

struct dm_pager {
    struct dm_settings settings;
    unsigned features; /* DMEM_CAP_ bits */
    struct dm_budget budget;
    unsigned cooperation;       /* DMEM_COOP_ flags */
    _Atomic size_t cache_bytes; /* that the block cache has been granted */
    uint32_t forking_thread;
    /* The DM_THREAD_ bits of those that have been asked for, that run, and that just failed to. */
    unsigned threads_wanted, threads_running, threads_refused;
    /* For a forked child: the start-up code, which is in a later folder. */
    void (*reset_process)(void);
    dmem_result (*start_threads)(bool child, struct dm_error *error);
    struct dm_list tasks;
    struct dm_workers blocking; /* for work that may itself fault */
    struct dm_task *freezing;   /* the fork that waits for the end of this turn */
    int bell;                   /* an eventfd that wakes the fault thread */
    int monitor_bell;
    bool news;             /* for the monitor */
    size_t alarm;          /* see dm_pager_set_alarm */
    bool wants_monitor;    /* a forked child should start it now */
    _Atomic bool spawning; /* it is starting that and the other threads */
    _Atomic bool stopping;
    bool dead; /* a forked child that could not start paging again */

    /* Set without the lock. */
    _Atomic uint32_t frozen; /* a fork is under way: no record may change */
    _Atomic bool thaw;
};

/* Guarded by the pager's lock. */
extern struct dm_pager dm_pager;

static inline bool dm_has(unsigned feature)
{
    return (dm_pager.features & feature) != 0;
}

/* Waking a thread costs more than this, and one fault or call is often followed by another. */
#define DM_SPIN (60 * DM_MICROSECOND)

/* Between task.c and run/loop.c. */
struct dm_loop {
    pthread_mutex_t lock;
    uint64_t wake_at;
    uint64_t asleep_until; /* the fault thread's deadline */
    _Atomic(struct dm_task *) posted;
    _Atomic uint32_t nudges;
    _Atomic uint32_t visitors; /* threads of the program that wait for the lock */
    _Atomic bool spinning;     /* the fault thread is watching `posted` */
};

extern struct dm_loop dm_loop;

/* ---- For the program's threads ---- */

/* Has the pager run a task, and returns its result. */
dmem_result dm_call(struct dm_task *task, bool (*step)(struct dm_task *), struct dm_error *error);

/*
 * Takes the pager's lock on the caller's own thread, with signals blocked so that no handler can
 * stop it there. The holder must not touch the program's memory, and must not use or close any of
 * the runtime's descriptors, which are not in its table. So it may not drop an image or a source.
 */

void dm_lock_sigsave(sigset_t *signals);
void dm_unlock_sigrestore(sigset_t *signals);

/* Has the pager take a turn soon. Lock-free. */
void dm_nudge(void);

/* ---- For whoever is taking a turn ---- */

/* Sets the task's result and returns true, for a step to return. */
static inline bool dm_task_end(struct dm_task *task, dmem_result result)
{
    task->result = result;
    return true;
}

/* Returns 0 if they run. If not, asks for them, and returns -EINPROGRESS or -ENOMEM. */
long dm_need_threads(unsigned kinds);

/* Asks for another turn by then. The request lasts for one turn. */
void dm_wake_by(uint64_t time);

/* An operation gave -EAGAIN: mmap_changing is set, and nothing announces its end. */
void dm_wake_after_mmap_change(void);

/* Records in the trace what has changed, before the lock is given up. */
void dm_trace_turn(void);

/* ---- For starting and stopping ---- */

/* Also in a forked child. It leaves the lock taken. */
void dm_loop_init(void);
void dm_loop_lock(void);
void dm_loop_unlock(void);

/* ---- mappings.c ---- */

/* Leaving the program room for mappings of its own: the kernel allows a process only so many. */

/* Also in a forked child. */
void dm_mappings_init(void);

/* The mapping that has `address`, until the next call; or null. Slow before Linux 6.11. */
const struct dm_mapping *dm_mapping_at(uintptr_t address);

/* Whether `count` more may be made. It counts the real ones only now and then. */
bool dm_mappings_take(size_t count);

/* Returns DMEM_ERR_OUT_OF_MEMORY. */
dmem_result dm_mappings_refuse(struct dm_error *error);

/* Some may have been freed. */
void dm_mappings_note_release(void);

/* ---- work.c ---- */

/* Work on extents or files that may block or fault, and so is done by a worker. */

struct dm_work {
    struct dm_job job;
    struct dm_list link; /* among those under way */
    struct dm_list
        extents;           /* in place, and not moved aside meanwhile; they may be split or freed */
    struct dm_list images; /* or aside, and so in transfer */
    void (*run)(struct dm_work *work);
    void (*conclude)(struct dm_work *work); /* in a turn; may be null */

    /* What the extent was when the work began. The worker may look at nothing else. */
    uintptr_t data;
    size_t size;
    struct dm_source *source;
    uint64_t offset;

    struct dm_bitmap pages;
    struct dm_ram scratch;
    void *context;
    long result;
    bool may_be_huge, has_zeros; /* of a write-back */
};

void dm_work_init(void);

/* Takes an extent that is in RAM, or just a source. */
struct dm_work *dm_work_for(struct dm_extent *extent);
struct dm_work *dm_work_for_source(struct dm_source *source);

void dm_work_post(struct dm_work *work, void (*body)(struct dm_work *),
                  void (*conclude)(struct dm_work *));

/* Those under way, and their number. */
struct dm_list *dm_work_list(void);
size_t dm_work_count(void);

/* In a forked child, where they will never end. */
void dm_work_abandon(void);

/* ---- hugepage_pool.c ---- */

/*
 * Spare huge pages to read into. The kernel clears each new one, which takes a third
 * as long as reading it, and can take ten times as long in a virtual machine. So evicted ones are
 * kept for a while, and a worker has new ones cleared ahead of the reads.
 */

void dm_hugepage_pool_init(void);

/* In a forked child, where that worker does not exist. */
void dm_hugepage_pool_abandon(void);

/* Has pages cleared until `wanted` are spare. Returns whether any are on their way. */
bool dm_hugepage_pool_fill(size_t wanted);

/* Frees what is not worth keeping while nothing is being loaded. */
void dm_hugepage_pool_trim(void);
bool dm_hugepage_pool_can_trim(void);

#endif
