/*
 * The kernel gives a child neither the registrations nor the threads, so it would read zeros from
 * evicted pages. It takes over the records and its ancestors' stores, and starts paging again.
 */
#include "os/descriptors.h"
#include "os/memory.h"
#include "os/sys.h"
#include "pager/cache_share.h"
#include "pager/chore.h"
#include "pager/events.h"
#include "pager/fault.h"
#include "pager/focus.h"
#include "pager/frozen.h"
#include "pager/locks.h"
#include "pager/loop.h"
#include "pager/map.h"
#include "pager/park.h"
#include "pager/regions.h"
#include "pager/remap.h"
#include "pager/stages.h"
#include "pager/start.h"
#include "pager/stock.h"
#include "pager/transfer.h"
#include "pager/vet.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/image.h"
#include "space/tally.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <poll.h>
#include <sched.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define MIDWIFE_STACK (256 * DM_KIB)
#define TRIES 3

/* Or a loop of forks could keep an eviction from ever finishing. */
#define CURE_WAIT (20 * DM_MILLISECOND)
/* A thread that is starting may need a lock that another of the program's fork handlers has. */
#define START_WAIT (2 * DM_SECOND)

#define EXTENTS_EACH(extent) \
    DM_TREE_EACH(extent, &dm_space.extents, DM_EVERYWHERE, struct dm_extent)

/* One fork at a time: the vetting lock is held from the prepare handler on. */
static struct {
    struct dm_task task;
    struct dm_handover handover;
    sigset_t signals;
    uint64_t waiting_since;
    bool prepared;
    bool recalling; /* the child cannot be handed the store, so all is brought in for it */
} forking;

/* ---- Before ---- */

static long hand_over(void)
{
    int socket = forking.handover.listener < 0 ? -EBADF : dm_handover_connect(&forking.handover);
    long result = socket < 0 ? socket : dm_files_send(socket);

    dm_close(&socket);
    return result;
}

/* Returns whether any is still on its way. */
static bool recall_all(bool releasing)
{
    bool coming = false;

    EXTENTS_EACH(extent) {
        if (extent->releasing != releasing && (extent->place != DM_ABSENT || !extent->own)) {
            extent->releasing = releasing;
            dm_extent_changed(extent);
        }
        coming |= extent->urgency != DM_UNWANTED;
    }
    return coming;
}

/* Sanitizers take locks to start a thread, and a child that inherits one taken hangs. */
static bool should_wait(void)
{
    forking.waiting_since = dm_min(forking.waiting_since, dm_space.now);

    uint64_t waited = dm_space.now - forking.waiting_since;
    return (dm_park_is_curing() && waited < CURE_WAIT) ||
           ((dm_pager.hiring || dm_threads_are_starting()) && waited < START_WAIT);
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
    if (dm_remap_owes())
        return false;
    dm_park_note_fork();
    if (forking.recalling) {
        (void)recall_all(false);
        return true;
    }
    dm_store_before_fork();
    forking.recalling = dm_files_any() && hand_over() < 0;
    if (forking.recalling)
        dm_store_after_fork(false);
    return !forking.recalling;
}

void dm_pager_fork_prepare(void)
{
    struct dm_error error;

    dm_vet_lock();
    /* In the child, a handler that ran before the pages were registered again would read zeros. */
    dm_signals_block(&forking.signals);
    forking.recalling = false;
    forking.waiting_since = DM_NEVER;
    (void)dm_handover_listen(&forking.handover);
    forking.prepared = dm_call(&forking.task, step_prepare, &error) == DMEM_OK;
}

static void finish_fork(void)
{
    sigset_t signals = forking.signals;

    dm_close(&forking.handover.listener);
    dm_vet_unlock();
    dm_signals_restore(&signals);
}

void dm_pager_fork_parent(void)
{
    atomic_store(&dm_pager.thaw, forking.prepared);
    dm_nudge();
    finish_fork();
}

/* ---- In the child: the records ---- */

/* The parent's changes to a map are the parent's to write. Here they are evicted to the store. */
static void disown_changes(struct dm_extent *extent)
{
    uintptr_t data = extent->place == DM_PRESENT
                         ? extent->node.start
                         : extent->image->ram.address + extent->image_offset;

    /* A page that the program has made unreadable is left as changed. */
    if (dm_sys(madvise, data, dm_extent_size(extent), DM_MADV_POPULATE_READ) != -EINVAL)
        dm_source_remember(extent->source, extent->source_offset, data, dm_extent_size(extent));
    extent->unflushed = extent->flushing = false;
    extent->diverged = true;
}

/* Most need no change, and writing to a record would copy its page. */
static void adopt_extent(struct dm_extent *extent)
{
    bool present = extent->place == DM_PRESENT;
    bool aside = extent->place == DM_AWAY && extent->image->ram.frame != NULL;
    bool unprotected =
        present && (extent->guarded || extent->image != NULL || extent->source != NULL);
    bool interrupted = extent->releasing || extent->needed || extent->lock_tried || extent->cured ||
                       (extent->urgency != DM_UNWANTED && !aside);

    /* Pages that were served during the fork can leave only once their extent is in place. */
    bool strewn = extent->place == DM_AWAY && extent->littered && extent->unreadable == 0;

    if (extent->unflushed)
        disown_changes(extent);
    else if (!unprotected && !interrupted && !strewn)
        return;
    if (present) {
        dm_image_leave(extent);
        dm_extent_soil(extent);
    }
    extent->guarded = extent->releasing = extent->needed = extent->cured = false;
    extent->lock_tried = extent->mlocked = false;
    if (!aside)
        extent->urgency = DM_UNWANTED;
    if (strewn)
        extent->urgency = DM_BACKGROUND;
    dm_extent_changed(extent);
}

/* MADV_DONTFORK memory is not here, nor is what another thread was unmapping. */
static void forget_unmapped(struct dm_range pages)
{
    uintptr_t middle = dm_round_down(pages.start + (pages.end - pages.start) / 2, dm_page());

    if (dm_memory_is_mapped(pages))
        return;
    if (middle == pages.start) {
        dm_forget_range(pages);
        return;
    }
    forget_unmapped((struct dm_range){pages.start, middle});
    forget_unmapped((struct dm_range){middle, pages.end});
}

/* Moves `*run` on to the next run of adjacent extents. */
static bool next_run(struct dm_range *run)
{
    const struct dm_extent *extent =
        dm_tree_next(&dm_space.extents, NULL, (struct dm_range){run->end, UINTPTR_MAX});

    if (extent == NULL)
        return false;
    for (run->start = extent->node.start; extent != NULL; extent = dm_extent_at(run->end))
        run->end = extent->node.end;
    return true;
}

static void adopt_records(void)
{
    int socket = forking.recalling ? -1 : dm_handover_accept(&forking.handover);

    for (int tries = 1; socket < 0 && !forking.recalling && tries < TRIES; tries++)
        socket = dm_handover_accept(&forking.handover);
    dm_close(&forking.handover.listener);
    (void)dm_files_receive(socket);
    dm_close(&socket);

    dm_space.now = dm_now();
    dm_store_after_fork(true);
    dm_transfers_abandon();
    dm_chores_abandon();
    dm_stock_abandon();
    dm_frozen_inherit();
    dm_events_all_in();
    for (struct dm_range run = {0, 0}; next_run(&run);)
        forget_unmapped(run);
    dm_faults_init();
    dm_cache_share_after_fork();
    dm_paged_maps_after_fork();
    dm_locks_clear();
    dm_pager.budget.ceilings[DM_CEILING_DAEMON] = SIZE_MAX;
    EXTENTS_EACH(extent)
        adopt_extent(extent);
    DM_TREE_EACH(group, &dm_space.groups, DM_EVERYWHERE, struct dm_group) {
        if (group->evicting || !dm_list_empty(&group->prefetch)) {
            group->evicting = false;
            dm_list_unlink(&group->prefetch);
        }
    }
}

/* ---- In the child: paging again ---- */

static long register_all(void)
{
    unsigned features = dm_pager.features;
    long result = dm_uffd_open(&features);

    /* Privilege may have been dropped since. Images are checked by what else the kernel has. */
    if (result == 0)
        dm_pager.features = features;
    if (result == 0)
        result = dm_regions_register();
    for (struct dm_range run = {0, 0}; result == 0 && next_run(&run);)
        result = dm_uffd_register(run);
    if (result < 0)
        dm_uffd_close();
    return result;
}

/*
 * Starting a thread calls malloc, which may touch evicted pages. So a bare thread, of which the C
 * library knows nothing, serves faults until the real ones run.
 */
static struct {
    int bell;
    _Atomic bool dismissed;
    _Atomic uint32_t id;
    void *stack;
} midwife;

static int attend(void *unused)
{
    struct pollfd watched[] = {{midwife.bell, POLLIN, 0}, {dm_uffd_fd(), POLLIN, 0}};
    struct timespec moment = {0, 20 * DM_MICROSECOND};

    (void)unused;
    for (bool served = true; !atomic_load(&midwife.dismissed); served = dm_frozen_serve())
        (void)dm_sys(ppoll, watched, DM_COUNT(watched), served ? NULL : &moment);
    return 0;
}

static bool call_midwife(void)
{
    int flags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM |
                CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID;

    atomic_store(&midwife.dismissed, false);
    atomic_store(&midwife.id, 0);
    midwife.stack = NULL;
    midwife.bell = -1;
    /* Sanitizers cannot follow such a thread, and keep their own records outside the heap. */
    if (DM_SANITIZED || dm_space_sum(DM_ALL_POOLS, DM_UNTOUCHED, DM_STUCK) == 0)
        return true;
    midwife.bell = (int)dm_sys(eventfd2, 0, EFD_CLOEXEC);
    midwife.stack = dm_memory_map(MIDWIFE_STACK, 0);
    return midwife.bell >= 0 && midwife.stack != NULL &&
           clone(attend, (char *)midwife.stack + MIDWIFE_STACK, flags, NULL, &midwife.id, NULL,
                 &midwife.id) > 0;
}

static void dismiss_midwife(void)
{
    atomic_store(&midwife.dismissed, true);
    dm_ring_bell(midwife.bell);
    /* The kernel's wake-up at a thread's end is not a private one. */
    for (uint32_t id; (id = atomic_load(&midwife.id)) != 0;)
        (void)syscall(SYS_futex, &midwife.id, FUTEX_WAIT, id, NULL);
    dm_close(&midwife.bell);
    dm_memory_unmap(midwife.stack, MIDWIFE_STACK);
}

static bool start_paging(void)
{
    struct dm_error error;

    if (register_all() < 0)
        return false;

    bool started = call_midwife() && dm_threads_start(true, &error) == DMEM_OK;
    dismiss_midwife();
    if (started) {
        dm_uffd_close_copy();
        dm_files_close_copies();
    } else {
        dm_uffd_close();
    }
    return started;
}

/* Writing through /proc works whatever the protection. Failing that, an access must not succeed. */
static void rescue_page(const struct dm_extent *extent, uintptr_t page, int memory)
{
    struct dm_range pages = {page, page + dm_page()};

    if (extent->littered && dm_memory_resident_end(pages) > 0)
        return;
    uintptr_t from = dm_frozen_fetch(extent, page);
    if (from != 0 && dm_sys(pwrite64, memory, from, dm_page(), page) == (long)dm_page())
        return;
    if (mprotect((void *)page, dm_page(), PROT_NONE) != 0)
        dm_die(SIGBUS, "a forked process can neither page nor read its evicted memory back");
}

/* With no way to page, all becomes ordinary memory. Maps, which may be vast, become inaccessible.
 */
static void rescue(void)
{
    int memory = (int)dm_sys(openat, AT_FDCWD, "/proc/self/mem", O_RDWR | O_CLOEXEC);

    dm_pager.dead = true;
    forking.prepared = false;
    EXTENTS_EACH(extent) {
        if (extent->place == DM_ABSENT && dm_map_group(extent) != NULL) {
            (void)mprotect((void *)extent->node.start, dm_extent_size(extent), PROT_NONE);
            continue;
        }
        for (uintptr_t page = extent->node.start;
             dm_extent_is_missing(extent) && !extent->zeroed && page < extent->node.end;
             page += dm_page())
            rescue_page(extent, page, memory);
    }
    dm_close(&memory);
    dm_files_close_copies();
    atomic_store(&dm_pager.frozen, 0);
}

void dm_pager_fork_child(void)
{
    bool paging = false;

    dm_process_init();
    dm_trace_after_fork();
    if (forking.prepared)
        adopt_records();
    for (int tries = 0; forking.prepared && !paging && tries < TRIES; tries++)
        paging = start_paging();
    if (forking.prepared && !paging)
        rescue();
    atomic_store(&dm_pager.thaw, forking.prepared);
    dm_loop_unlock();
    finish_fork();
}
