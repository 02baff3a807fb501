/*
 * The kernel gives a child neither the registrations nor the threads, so it would read zeros from
 * evicted pages. It takes over the records and its ancestors' stores, and starts paging again.
 */
#include "pager/fork/fork.h"
#include "os/descriptors.h"
#include "os/sys.h"
#include "pager/calls/calls.h"
#include "pager/core/core.h"
#include "pager/io/io.h"
#include "pager/uffd/uffd.h"
#include "space/residency.h"

#define TRIES 3

/* Or a loop of forks could keep an eviction from ever finishing. */
#define UNSHARE_WAIT (20 * DM_MILLISECOND)
/* A thread that is starting may need a lock that another of the program's fork handlers has. */
#define START_WAIT (2 * DM_SECOND)
/* The thread that owes an event may have been stopped, or others may never pause. */
#define EVENT_WAIT (250 * DM_MILLISECOND)

/* One fork at a time: the validation lock is held from the prepare handler on. */
static struct {
    struct dm_task task;
    struct dm_handover handover;
    sigset_t signals;
    uint64_t waiting_since;
    uint32_t thread;
    bool prepared;
    bool recalling; /* the child cannot be handed the store, so all is brought in for it */
} forking;

static long hand_over(void)
{
    int socket = forking.handover.listener < 0 ? -EBADF : dm_handover_connect(&forking.handover);
    long result = socket < 0 ? socket : dm_files_send(socket);

    /* A child that is not confined does as well without them. */
    if (result == 0)
        (void)dm_anchors_send(socket);
    dm_close(&socket);
    return result;
}

/* Returns whether any is still on its way. */
static bool recall_all(bool releasing)
{
    bool coming = false;

    DM_EXTENTS_EACH(extent) {
        if (dm_extent_is_pinned(extent, DM_PIN_RELEASING) != releasing &&
            (extent->place != DM_ABSENT || !extent->own)) {
            dm_extent_pin(extent, DM_PIN_RELEASING, releasing);
            dm_extent_changed(extent);
        }
        coming |= extent->urgency != DM_UNWANTED;
    }
    return coming;
}

/*
 * Sanitizers take locks to start a thread, and a child that inherits one taken hangs. A range whose
 * munmap is still to be reported may be in use again, and the child would put the old bytes there.
 */
static bool should_wait(void)
{
    forking.waiting_since = dm_min(forking.waiting_since, dm_space.now);

    uint64_t waited = dm_space.now - forking.waiting_since;
    return (dm_isolate_is_unsharing() && waited < UNSHARE_WAIT) ||
           ((dm_pager.spawning || dm_threads_are_starting()) && waited < START_WAIT) ||
           (waited < EVENT_WAIT && !dm_inbox_is_calm());
}

static bool step_prepare(struct dm_task *task)
{
    if (forking.recalling &&
        (dm_space_sum(DM_ALL_POOLS, DM_COMING, DM_COMING) != 0 || recall_all(true)))
        return false;
    if (should_wait())
        dm_wake_by(dm_space.now + 100 * DM_MICROSECOND);
    else
        dm_pager.freezing = task;
    return false;
}

/* At the end of the turn, when the list of files can no longer change. */
bool dm_fork_is_ready(void)
{
    dm_isolate_note_fork();
    dm_pager.forking_thread = forking.thread;
    if (forking.recalling) {
        (void)recall_all(false);
        return true;
    }
    dm_store_before_fork();
    forking.recalling = hand_over() < 0 && dm_files_any();
    if (forking.recalling)
        dm_store_after_fork(false);
    return !forking.recalling;
}

void dm_pager_fork_prepare(void)
{
    struct dm_error error;

    dm_validate_lock();
    /* In the child, a handler that ran before the pages were registered again would read zeros. */
    dm_signals_block(&forking.signals);
    forking.recalling = false;
    forking.waiting_since = DM_NEVER;
    forking.thread = (uint32_t)gettid();
    (void)dm_handover_listen(&forking.handover);
    forking.prepared = dm_call(&forking.task, step_prepare, &error) == DMEM_OK;
}

static void finish_fork(void)
{
    sigset_t signals = forking.signals;

    dm_handover_close(&forking.handover);
    dm_validate_unlock();
    dm_signals_restore(&signals);
}

void dm_pager_fork_parent(void)
{
    atomic_store(&dm_pager.thaw, forking.prepared);
    dm_nudge();
    finish_fork();
}

static void receive_files(void)
{
    int socket = forking.recalling ? -1 : dm_handover_accept(&forking.handover);

    for (int tries = 1; socket < 0 && !forking.recalling && tries < TRIES; tries++)
        socket = dm_handover_accept(&forking.handover);
    dm_handover_close(&forking.handover);
    bool in_step = dm_files_receive(socket) == 0;
    (void)dm_anchors_receive(in_step ? socket : -1);
    dm_close(&socket);
}

/* A second thread would keep the child from entering a namespace. */
static bool rest(void)
{
    if (dm_space.groups.count != 0 || dm_space.extents.count != 0 || !dm_anchors_are_replaceable())
        return false;
    dm_origins_stop();
    dm_files_close();
    dm_anchors_suspend();
    atomic_store(&dm_pager.frozen, 0);
    return true;
}

bool dm_pager_fork_child(bool may_rest)
{
    bool resting = false;

    dm_pager.reset_process();
    dm_trace_after_fork();
    if (forking.prepared) {
        receive_files();
        dm_descriptors_set_at_hand(true);
        dm_adopt_records();
        resting = may_rest && rest();
        forking.prepared = !resting && dm_restart_in_child();
        dm_descriptors_set_at_hand(false);
    }
    atomic_store(&dm_pager.thaw, forking.prepared);
    dm_loop_unlock();
    finish_fork();
    return !resting;
}

/* It takes the fork up where it was left, but perhaps in a later descendant. */
dmem_result dm_pager_wake(struct dm_error *error)
{
    sigset_t signals;

    dm_signals_block(&signals);
    dm_loop_lock();
    dm_trace_after_fork();
    dm_descriptors_set_at_hand(true);
    dm_anchors_resume();
    dm_anchors_open(dm_has(DMEM_CAP_KERNEL_FAULTS));
    atomic_store(&dm_pager.frozen, 1);

    dmem_result result = dm_start_paging(error);
    atomic_store(&dm_pager.thaw, result == DMEM_OK);
    if (result != DMEM_OK) {
        atomic_store(&dm_pager.frozen, 0);
        dm_anchors_suspend();
    }
    dm_descriptors_set_at_hand(false);
    dm_loop_unlock();
    dm_signals_restore(&signals);
    if (result == DMEM_OK)
        dm_nudge();
    return result;
}

void dm_pager_give_up(void)
{
    dm_pager.dead = true;
    dm_recorder_stop();
    dm_anchors_resume();
    dm_anchors_close();
}
