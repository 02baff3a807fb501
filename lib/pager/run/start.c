#include "pager/run/run.h"

#include "os/descriptors.h"
#include "os/hugepages.h"
#include "os/io.h"
#include "os/maps.h"
#include "os/memory.h"
#include "os/pagemap.h"
#include "os/records.h"
#include "os/sys.h"
#include "os/tasks.h"
#include "pager/calls/calls.h"
#include "pager/core/core.h"
#include "pager/fault/fault.h"
#include "pager/filemap/filemap.h"
#include "pager/fork/fork.h"
#include "pager/io/io.h"
#include "pager/reclaim/reclaim.h"
#include "pager/uffd/uffd.h"
#include "space/residency.h"

#include <string.h>
#include <sys/eventfd.h>

#define ALL_FEATURES (2U * DMEM_CAP_MAP_QUERY - 1)

static struct {
    struct dm_thread calls, faults;
    bool child;
    _Atomic uint32_t lent, booted;
    dmem_result result;
    struct dm_error *error;
} threads;

void dm_open_ring(void)
{
    if (dm_has(DMEM_CAP_IO_URING) && dm_io_open_ring() < 0)
        dm_pager.features &= ~(unsigned)DMEM_CAP_IO_URING;
}

static bool has_map_query(void)
{
    struct dm_maps maps;
    bool works = dm_maps_open(&maps, true) == 0 && dm_maps_find(&maps, 0) == 0 && maps.query;

    dm_maps_close(&maps);
    return works;
}

static dmem_result no_address_space(struct dm_error *error)
{
    return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "no address space for the runtime");
}

static dmem_result probe(struct dm_error *error)
{
    long result = dm_uffd_open(&dm_pager.features);

    if (result == -ENOMEM || result == -EMFILE || result == -ENFILE)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot open a userfaultfd: %s",
                       dm_errno_text(result));
    if (result < 0)
        return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                       "userfaultfd is not available (%s). It needs Linux 5.15 with "
                       "CONFIG_USERFAULTFD, and does not work under Valgrind. In a container, pass "
                       "in /dev/userfaultfd or allow the system call in the seccomp profile",
                       dm_errno_text(result));
    if (dm_hugepages_obstacle("") != NULL)
        dm_pager.features &= ~(unsigned)DMEM_CAP_HUGE_PAGES;
    if (!has_map_query())
        dm_pager.features &= ~(unsigned)DMEM_CAP_MAP_QUERY;
    if (!dm_frames_start(dm_has(DMEM_CAP_HUGE_PAGES)))
        return no_address_space(error);
    dm_open_ring();
    return DMEM_OK;
}

static int lower(int a, int b)
{
    return a < 0 || (b >= 0 && b < a) ? b : a;
}

static int next_kept(int from)
{
    int uffd = dm_uffd_fd() >= from ? dm_uffd_fd() : -1;

    return lower(uffd, lower(dm_files_next_fd(from), dm_anchors_next_fd(from)));
}

static long open_bell(int *bell)
{
    *bell = (int)dm_sys(eventfd2, 0, EFD_CLOEXEC | EFD_NONBLOCK);
    return *bell < 0 ? *bell : 0;
}

static dmem_result forbidden(struct dm_error *error, const char *call, long result)
{
    return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                   "%s is not available (%s). It needs Linux 5.15, and a seccomp profile that "
                   "allows it",
                   call, dm_errno_text(result));
}

static dmem_result boot(struct dm_error *error)
{
    long result = dm_descriptors_go_private(next_kept);

    if (result == -ENOSYS || result == -EPERM)
        return forbidden(error, "close_range", result);
    if (result == 0 && !threads.child)
        dm_anchors_open(dm_has(DMEM_CAP_KERNEL_FAULTS));
    if (result == 0 && (result = dm_pagemap_open()) < 0)
        return forbidden(error, "mincore", result);
    if (result == 0)
        result = open_bell(&dm_pager.bell);
    if (result == 0)
        result = open_bell(&dm_pager.monitor_bell);
    dm_remap_init();
    dm_io_init(dm_pager.bell);
    dm_workers_init(&dm_pager.blocking, dm_pager.bell);

    dmem_result probed = result == 0 && !threads.child ? probe(error) : DMEM_OK;
    if (probed == DMEM_OK && result == 0 && !threads.child)
        probed = dm_recorder_start(dm_pager.settings.trace, error);
    if (probed != DMEM_OK)
        return probed;
    if (result == 0 && !threads.child)
        result = dm_threads_start_first();
    if (result == 0)
        result = dm_thread_start(&threads.faults, "dmem-fault", dm_loop_serve_faults, NULL);
    if (result == 0)
        return DMEM_OK;
    return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot start the runtime's threads: %s",
                   dm_errno_text(result));
}

/* All descriptors close with the last of the threads. */
static void end_threads(void)
{
    dm_threads_stop_monitor();
    dm_ring_bell(dm_pager.bell);
    dm_thread_join(&threads.faults);
    dm_remap_stop();
    dm_workers_stop(&dm_pager.blocking);
    dm_io_stop();
    dm_recorder_stop();
}

static void run_calls(void *unused)
{
    (void)unused;
    dm_await_change(&threads.lent, 0, 0);

    dmem_result result = boot(threads.error);

    dm_thread_lend_heap(false);
    threads.result = result;
    dm_pager.stopping = result != DMEM_OK;
    atomic_store(&threads.booted, 1);
    dm_futex_wake(&threads.booted, 1);
    if (result == DMEM_OK)
        dm_threads_serve_calls(threads.child);
    end_threads();
    if (result == DMEM_OK) {
        dm_origins_stop();
        dm_store_close();
        dm_uffd_close();
    } else if (threads.child && dm_descriptors_at_hand()) {
        /* A thread is joined before its table is closed, and the next try needs the ranges free. */
        dm_uffd_close_copy();
    }
}

/* Resets what belongs to one process, and not to its records. It leaves the pager's lock taken. */
static void reset_process(void)
{
    dm_thread_forget(&threads.calls);
    dm_thread_forget(&threads.faults);
    dm_threads_init();
    dm_pager.bell = dm_pager.monitor_bell = -1;
    dm_pager.freezing = NULL;
    dm_pager.alarm = SIZE_MAX;
    dm_pager.wants_monitor = false;
    dm_pager.spawning = false;
    dm_threads_after_fork();
    atomic_store(&dm_pager.thaw, false);
    dm_uffd_forget();
    dm_pagemap_forget();
    dm_settle_init();
    dm_mappings_init();
    dm_validate_init();
    dm_pageout_init();
    dm_pagein_init();
    dm_loop_init();
}

/*
 * Starts the two threads that take turns, with descriptors of their own. In a forked child they
 * keep the userfaultfd and the files that are open, and start the other threads later.
 */
static dmem_result start_threads(bool child, struct dm_error *error)
{
    threads.child = child;
    threads.error = error;
    atomic_store(&threads.booted, 0);
    atomic_store(&threads.lent, 0);

    int result = dm_thread_start(&threads.calls, "dmem-call", run_calls, NULL);
    if (result < 0)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot start a thread: %s",
                       dm_errno_text(result));
    sigset_t signals;

    dm_signals_block(&signals);
    dm_thread_lend_heap(!child);
    atomic_store(&threads.lent, 1);
    dm_futex_wake(&threads.lent, 1);
    dm_await_change(&threads.booted, 0, 0);
    dm_signals_restore(&signals);
    if (threads.result != DMEM_OK && child)
        dm_thread_join(&threads.calls);
    return threads.result;
}

static void init_records(void)
{
    static const struct dm_inbox_handlers handlers = {dm_fault_begin, dm_event_record,
                                                      dm_events_in_doubt, dm_events_all_in};
    dm_space_init(dm_pager.settings.eviction);
    dm_files_init();
    dm_store_init(dm_pager.settings.store_dir, &dm_pager.settings.store);
    dm_frames_init();
    dm_checksum_init();
    dm_inbox_init(&handlers);
    dm_events_init();
    dm_faults_init();
    dm_demand_init();
    dm_reclaim_init();
    dm_cache_share_init();
    dm_transfers_init();
    dm_hugepage_pool_init();
    dm_work_init();
    dm_timers_init();
    dm_origins_init();
    dm_regions_init();
    dm_locks_init();
    dm_focus_init();
    dm_paged_maps_init();
    dm_cache_share_publish();
}

/* Once the threads, and with them the userfaultfd, have gone. */
static void free_memory(void)
{
    dm_thread_join(&threads.calls);
    dm_uffd_forget();
    dm_regions_stop();
    dm_frames_stop();
    dm_frozen_stop();
    dm_install_stop();
    dm_records_clear();
}

dmem_result dm_pager_start(const struct dm_settings *settings, struct dm_error *error)
{
    dmem_result result;

    memset(&dm_pager, 0, sizeof dm_pager);
    dm_pager.settings = *settings;
    dm_pager.features = ALL_FEATURES & ~settings->disabled;
    dm_budget_init(&dm_pager.budget, settings->working_set, settings->max_memory,
                   settings->cache_size);
    dm_anchors_init(settings->store_dir[0] != '\0' ? settings->store_dir : "/var/tmp");
    dm_pager.reset_process = reset_process;
    dm_pager.start_threads = start_threads;
    reset_process();
    init_records();
    if (dm_records_reserve(0) && dm_install_init() && dm_frozen_init())
        result = start_threads(false, error);
    else
        result = no_address_space(error);
    dm_loop_unlock();
    if (result != DMEM_OK)
        free_memory();
    return result;
}

/* What is in flight may belong to groups that have gone. */
static bool step_stop(struct dm_task *task)
{
    (void)task;
    dm_pager.stopping = dm_transfers_count() + dm_work_count() == 0 && !dm_store_is_busy();
    if (dm_pager.stopping)
        dm_nudge();
    return dm_pager.stopping;
}

void dm_pager_stop(void)
{
    struct dm_error error;
    struct dm_task task;

    (void)dm_call(&task, step_stop, &error);
    free_memory();
}

static bool step_open_store(struct dm_task *task)
{
    return dm_task_end(task, dm_store_open(&dm_pager.features, task->error));
}

dmem_result dm_pager_open_store(struct dm_error *error)
{
    struct dm_task task;

    return dm_call(&task, step_open_store, error);
}

static bool step_count_threads(struct dm_task *task)
{
    return dm_task_end(task, dm_tasks_are_all_ours() == 1 ? DMEM_OK : DMEM_ERR_BUSY);
}

dmem_result dm_pager_check_alone(void)
{
    struct dm_error error;
    struct dm_task task;

    return dm_call(&task, step_count_threads, &error);
}

unsigned dm_pager_features(const char **store_dir)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);
    unsigned features = dm_pager.features;
    *store_dir = dm_store_folder();
    dm_unlock_sigrestore(&signals);
    return features;
}
