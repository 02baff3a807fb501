/* The thread that calls the pager for the program's threads, and looks for new memory. */
#include "preload/preload.h"

#include "client/client.h"
#include "os/descriptors.h"
#include "os/sys.h"
#include "os/thread.h"
#include "store/cipher.h"

#include <directmemory/runtime.h>

#include <linux/close_range.h>
#include <time.h>

#define ALLOWANCE_MIN (4 * DM_MIB)

#define PERIOD_MIN (5 * DM_MILLISECOND)
#define PERIOD_MAX DM_SECOND

/* Scans that nobody asked for take a thousandth of a processor, or a fiftieth after a change. */
#define PERIOD_BY_COST 1000
#define LIVELY_PERIOD_BY_COST 50
#define LIVELY_TIME DM_SECOND

/* Where a scan costs more than this, one that is asked for may be put off for a little growth. */
#define COSTLY (2 * DM_MILLISECOND)
#define PAUSE_BY_COST 4
#define POSTPONED_MAX (12 * DM_MIB)

#define SPIN (50 * DM_MICROSECOND)

enum request { NONE, START, ADOPT, SCAN, RELEASE, STOP };

static struct {
    struct dm_thread thread;
    struct dm_settings settings;
    dmem_group group;
    bool query;
    _Atomic size_t allowance;
    size_t size; /* of the group, at the last scan */
    uint64_t scanned_at, changed_at, scan_cost;

    /* The mailbox. The watcher answers by setting `request` to NONE. */
    _Atomic uint32_t request;
    struct dm_range pages;
    bool succeeded;
} watcher;

/* ---- On the watcher ---- */

static bool stop_pager(void)
{
    struct dm_error error;

    if (watcher.group != 0 && dm_pager_destroy(watcher.group, &error) != DMEM_OK)
        return false;
    watcher.group = 0;
    dm_pager_stop();
    dm_cipher_close();
    return true;
}

static bool start_pager(void)
{
    struct dm_error error;
    const char *folder;

    if (dm_run_read_settings(&watcher.settings, &error) != DMEM_OK)
        return false;
    dm_client_configure(&watcher.settings);
    if (dm_pager_start(&watcher.settings, &error) != DMEM_OK)
        return false;

    unsigned features = dm_pager_features(&folder);
    if (!dm_run_is_possible(features) ||
        dm_pager_add(&watcher.group, DMEM_GROUP_ADAPTIVE, 0, NULL, &error) != DMEM_OK) {
        (void)stop_pager();
        return false;
    }
    watcher.query = (features & DMEM_CAP_MAP_QUERY) != 0;
    watcher.allowance = watcher.settings.working_set != 0 ? ALLOWANCE_MIN : SIZE_MAX;
    (void)dm_pager_name(watcher.group, "anonymous memory", &error);
    (void)dm_pager_set_idle_timeout(watcher.group, dm_run.idle, &error);
    dm_stacks_calibrate();
    return true;
}

static int keep_none(int from)
{
    (void)from;
    return -1;
}

/* The pager may want one of the program's descriptors, so it starts with a copy of them. */
static bool boot(bool inherited)
{
    if (dm_sys(close_range, INT_MAX, INT_MAX, CLOSE_RANGE_UNSHARE) < 0 ||
        (!inherited && !start_pager()))
        return false;
    (void)dm_descriptors_go_private(keep_none);
    dm_descriptors_set_at_hand(false);
    dm_scan_init(watcher.query);
    return true;
}

static uint64_t processor_time(void)
{
    struct timespec time;

    (void)clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return (uint64_t)time.tv_sec * DM_SECOND + (uint64_t)time.tv_nsec;
}

/* Memory that is paged and untouched can fill with no call at all, so it counts as taken. */
static void note_size(size_t size)
{
    size_t limit = watcher.settings.working_set;

    if (size != watcher.size)
        watcher.changed_at = watcher.scanned_at;
    watcher.size = size;
    if (limit != 0)
        watcher.allowance = dm_max(ALLOWANCE_MIN, dm_less(limit, size) / 2);
}

static bool scan(void)
{
    uint64_t before = processor_time();
    bool complete = dm_scan(watcher.group);

    /* A single slow scan says little: it may have had much to add, or lost its processor. */
    watcher.scan_cost = dm_min(processor_time() - before, 2 * watcher.scan_cost + SPIN);
    watcher.scanned_at = dm_now();
    note_size(dm_pager_range_bytes(watcher.group));
    return complete;
}

static bool scan_for_caller(void)
{
    bool complete = scan();

    dm_pager_await_room();
    return complete;
}

static uint64_t next_scan(void)
{
    uint64_t period = dm_run.idle != 0 ? dm_run.idle / 4 : PERIOD_MAX;
    bool lively = watcher.scanned_at < watcher.changed_at + LIVELY_TIME;

    period = dm_min(dm_max(period, PERIOD_MIN), PERIOD_MAX);
    return watcher.scanned_at +
           dm_max(period, (lively ? LIVELY_PERIOD_BY_COST : PERIOD_BY_COST) * watcher.scan_cost);
}

static enum request await_request(void)
{
    uint64_t due = next_scan();

    while (atomic_load(&watcher.request) == NONE) {
        if (dm_now() < due) {
            dm_futex_wait(&watcher.request, NONE, due);
        } else if (dm_gate_enter(DM_ENTRY_TRY)) {
            (void)scan();
            dm_gate_leave();
            due = next_scan();
        } else {
            due = dm_now() + PERIOD_MIN;
        }
    }
    return (enum request)atomic_load(&watcher.request);
}

static bool serve(enum request request)
{
    struct dm_error error;

    switch (request) {
    case START:
    case ADOPT:
        return boot(request == ADOPT);
    case SCAN:
        return scan_for_caller();
    case RELEASE:
        return dm_pager_release_range(watcher.group, watcher.pages, &error) == DMEM_OK;
    default:
        return stop_pager();
    }
}

static void watch(void *unused)
{
    (void)unused;
    for (bool over = false; !over;) {
        enum request request = await_request();
        watcher.succeeded = serve(request);
        over = watcher.succeeded ? request == STOP : request == START || request == ADOPT;
        atomic_store(&watcher.request, NONE);
        dm_futex_wake(&watcher.request, INT_MAX);
    }
}

/* ---- On the program's threads ---- */

static bool await_answer(enum request request)
{
    dm_await_change(&watcher.request, request, SPIN);
    return watcher.succeeded;
}

static bool ask(enum request request)
{
    atomic_store(&watcher.request, request);
    dm_futex_wake(&watcher.request, INT_MAX);
    return await_answer(request);
}

bool dm_watcher_start(bool inherited)
{
    enum request request = inherited ? ADOPT : START;

    dm_thread_forget(&watcher.thread);
    atomic_store(&watcher.request, request);
    if (dm_thread_start(&watcher.thread, "dmem-watch", watch, NULL) < 0)
        return false;
    if (await_answer(request))
        return true;
    dm_thread_join(&watcher.thread);
    return false;
}

bool dm_watcher_stop(void)
{
    if (!ask(STOP))
        return false;
    dm_thread_join(&watcher.thread);
    return true;
}

void dm_watcher_stop_pager(void)
{
    (void)stop_pager();
}

bool dm_watcher_scan(size_t grown)
{
    if (watcher.scan_cost > COSTLY && grown < POSTPONED_MAX &&
        dm_now() < watcher.scanned_at + PAUSE_BY_COST * watcher.scan_cost)
        return false;
    return ask(SCAN);
}

bool dm_watcher_release(struct dm_range pages)
{
    watcher.pages = pages;
    return ask(RELEASE);
}

size_t dm_watcher_allowance(void)
{
    return watcher.allowance;
}
