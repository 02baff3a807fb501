#include "pager/fork/fork.h"

#include "os/maps.h"
#include "os/memory.h"
#include "os/pagemap.h"
#include "os/sys.h"
#include "os/thread.h"
#include "os/uffd.h"
#include "pager/calls/calls.h"
#include "pager/core/core.h"
#include "pager/fault/fault.h"
#include "pager/filemap/filemap.h"
#include "space/extent.h"
#include "space/residency.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <poll.h>
#include <sched.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define BOOTSTRAP_STACK (256 * DM_KIB)
#define TRIES 3

/* Grouped memory is anonymous: another thread has mapped any file there during the fork. */
static long register_around_files(struct dm_range pages)
{
    struct dm_maps maps;
    long result = dm_maps_open(&maps, dm_has(DMEM_CAP_MAP_QUERY));

    while (result == 0 && pages.start < pages.end &&
           (result = dm_maps_find(&maps, pages.start)) == 0) {
        struct dm_range part = {pages.start, dm_min(pages.end, maps.last.range.end)};
        if (maps.last.inode != 0 || maps.last.shared)
            dm_forget_range(part);
        else
            result = dm_uffd_register(part);
        pages.start = part.end;
    }
    dm_maps_close(&maps);
    return result;
}

static long register_ours(struct dm_range pages)
{
    long result = dm_uffd_register(pages);

    return result == -EINVAL || result == -EPERM ? register_around_files(pages) : result;
}

static long register_all(void)
{
    unsigned features = dm_pager.features;
    long result = dm_uffd_open(&features);

    /* Privilege may have been dropped since.  */
    if (result == 0)
        dm_pager.features = features;
    if (result == 0)
        result = dm_regions_register();
    for (struct dm_range run = {0, 0}; result == 0 && dm_space_next_run(&run);)
        result = register_ours(run);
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
} bootstrap;

static int attend(void *unused)
{
    struct pollfd watched[] = {{bootstrap.bell, POLLIN, 0}, {dm_uffd_fd(), POLLIN, 0}};
    struct timespec moment = {0, 20 * DM_MICROSECOND};

    (void)unused;
    dm_thread_allow_all_keys();
    for (bool served = true; !atomic_load(&bootstrap.dismissed); served = dm_frozen_serve())
        (void)dm_sys(ppoll, watched, DM_COUNT(watched), served ? NULL : &moment);
    return 0;
}

static bool start_bootstrap(void)
{
    int flags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM |
                CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID;

    atomic_store(&bootstrap.dismissed, false);
    atomic_store(&bootstrap.id, 0);
    bootstrap.stack = NULL;
    bootstrap.bell = -1;
    /* Sanitizers cannot follow such a thread, and keep their own records outside the heap. */
    if (DM_SANITIZED || dm_space_sum(DM_ALL_POOLS, DM_UNTOUCHED, DM_STUCK) == 0)
        return true;
    bootstrap.bell = (int)dm_sys(eventfd2, 0, EFD_CLOEXEC);
    bootstrap.stack = dm_memory_map(BOOTSTRAP_STACK, 0);
    return bootstrap.bell >= 0 && bootstrap.stack != NULL &&
           clone(attend, (char *)bootstrap.stack + BOOTSTRAP_STACK, flags, NULL, &bootstrap.id,
                 NULL, &bootstrap.id) > 0;
}

static void stop_bootstrap(void)
{
    atomic_store(&bootstrap.dismissed, true);
    dm_ring_bell(bootstrap.bell);
    dm_await_bare_thread(&bootstrap.id);
    dm_close(&bootstrap.bell);
    dm_memory_unmap(bootstrap.stack, BOOTSTRAP_STACK);
}

dmem_result dm_start_paging(struct dm_error *error)
{
    long registered = register_all();

    if (registered < 0)
        return dm_fail(error,
                       registered == -EPERM || registered == -ENOSYS ? DMEM_ERR_UNSUPPORTED
                                                                     : DMEM_ERR_OUT_OF_MEMORY,
                       "this forked process cannot use userfaultfd: %s", dm_errno_text(registered));

    dmem_result result = start_bootstrap() ? dm_pager.start_threads(true, error)
                                           : dm_fail(error, DMEM_ERR_OUT_OF_MEMORY,
                                                     "this forked process cannot start a thread");
    stop_bootstrap();
    if (result == DMEM_OK) {
        dm_uffd_close_copy();
        dm_files_close_copies();
        dm_anchors_close_copies();
    } else {
        dm_uffd_close();
    }
    return result;
}

/* Writing through /proc works whatever the protection. Failing that, an access must not succeed. */
static void rescue_page(const struct dm_extent *extent, uintptr_t page, int memory)
{
    struct dm_range pages = {page, page + dm_page()};

    if (extent->maybe_mapped && dm_pages_mapped_end(pages) > 0)
        return;
    uintptr_t from = dm_frozen_fetch(extent, page);
    if (from != 0 && dm_sys(pwrite64, memory, from, dm_page(), page) == (long)dm_page())
        return;
    if (mprotect((void *)page, dm_page(), PROT_NONE) != 0)
        dm_die(SIGBUS, "a forked process can neither page nor read its evicted memory back");
}

/* With no way to page, all becomes ordinary memory. Maps may be vast, and become inaccessible. */
static void rescue(void)
{
    int memory = dm_proc_open("self/mem", O_RDWR);

    dm_pager.dead = true;
    DM_EXTENTS_EACH(extent) {
        if (extent->place == DM_ABSENT && dm_map_group(extent) != NULL) {
            (void)mprotect((void *)extent->node.start, dm_extent_size(extent), PROT_NONE);
            continue;
        }
        for (uintptr_t page = extent->node.start;
             dm_extent_is_missing(extent) && page < extent->node.end; page += dm_page()) {
            if (extent->source != NULL ||
                dm_bitmap_has(&extent->missing, dm_extent_page(extent, page)))
                rescue_page(extent, page, memory);
        }
    }
    dm_close(&memory);
    dm_files_close_copies();
    atomic_store(&dm_pager.frozen, 0);
}

bool dm_restart_in_child(void)
{
    struct dm_error error;

    for (int tries = 0; tries < TRIES; tries++) {
        if (dm_start_paging(&error) == DMEM_OK)
            return true;
        /* They may have taken the last descriptors that the process can have. */
        if (tries == TRIES - 2 && dm_anchors_are_replaceable())
            dm_anchors_close();
    }
    rescue();
    dm_anchors_close();
    return false;
}
