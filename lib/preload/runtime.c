#include "preload/preload.h"

#include "os/sys.h"
#include "preload/exclusions.h"

#include <malloc.h>

/* A process with less private memory than this gets no threads. */
#define LARGE (16 * DM_MIB)
#define LOOK_EVERY (4 * DM_MIB)

/* glibc serves blocks up to this size from its heaps, and may fill one before malloc returns. */
#define HEAP_BLOCK_MAX (32 * DM_MIB)
#define HEAP_BLOCK_WHEN_TIGHT (8 * DM_MIB)

static struct {
    _Atomic bool running;
    _Atomic unsigned vetoes;
    _Atomic size_t grown; /* since the last look or scan that a thread asked for */
    atomic_flag tightened;
} runtime = {.vetoes = DM_VETO_UNREADY, .tightened = ATOMIC_FLAG_INIT};

bool dm_runtime_is_running(void)
{
    return runtime.running;
}

void dm_runtime_veto(enum dm_veto veto, bool raised)
{
    runtime.vetoes = raised ? runtime.vetoes | veto : runtime.vetoes & ~(unsigned)veto;
}

/* The sixth number of statm is the pages of private, writable mappings. */
static size_t pageable_size(void)
{
    char text[128];
    const char *at = text;
    size_t pages = 0;

    (void)dm_read_text("/proc/thread-self/statm", text, sizeof text);
    for (int spaces = 0; *at != '\0' && spaces < 5; at++)
        spaces += *at == ' ';
    for (; *at >= '0' && *at <= '9'; at++)
        pages = pages * 10 + (size_t)(*at - '0');
    return dm_less(pages * dm_page(), dm_excluded_pages.size + dm_excluded_stacks.size);
}

/* Where malloc is not wrapped, no later moment is known to be safe for starting threads. */
void dm_runtime_start_if_large(void)
{
    if (runtime.running || runtime.vetoes != 0 || (!dm_run.own_malloc && pageable_size() < LARGE))
        return;
    runtime.running = dm_watcher_start(false);
    if (runtime.running)
        (void)dm_watcher_scan(SIZE_MAX);
    else
        dm_runtime_veto(DM_VETO_FAILED, true);
}

bool dm_runtime_stop(void)
{
    if (runtime.running)
        runtime.running = !dm_watcher_stop();
    return !runtime.running;
}

void dm_runtime_continue_in_child(void)
{
    const char *folder;

    /* The parent may have dropped the privilege that it started with. */
    if (dm_run_is_possible(dm_pager_features(&folder)) && dm_watcher_start(true))
        return;
    dm_watcher_stop_pager();
    runtime.running = false;
    dm_runtime_veto(DM_VETO_FAILED, true);
}

void dm_runtime_init(void)
{
    if (!dm_gate_enter(DM_ENTRY_BLOCKING))
        return;
    dm_runtime_veto(DM_VETO_UNREADY, false);
    dm_runtime_start_if_large();
    dm_gate_leave();
}

/* ---- Growth ---- */

static size_t allowance(void)
{
    return runtime.running ? dm_watcher_allowance() : LOOK_EVERY;
}

/* With little room left, large blocks must come from mmap, untouched, to be paged in time. */
static void tighten_malloc(void)
{
    if (!runtime.running || allowance() >= HEAP_BLOCK_MAX || dm_self.nesting != 0 ||
        atomic_flag_test_and_set(&runtime.tightened))
        return;
    (void)mallopt(M_MMAP_THRESHOLD, HEAP_BLOCK_WHEN_TIGHT);
    (void)mallopt(M_TRIM_THRESHOLD, 2 * HEAP_BLOCK_WHEN_TIGHT);
}

void dm_runtime_report_growth(void)
{
    size_t bytes = dm_self.counted;

    if (dm_self.nesting >= (runtime.running ? DM_IN_LINKER : DM_IN_ALLOCATOR))
        return;
    dm_self.counted = 0;
    if (runtime.vetoes != 0 || atomic_fetch_add(&runtime.grown, bytes) + bytes < allowance() ||
        !dm_gate_enter(DM_ENTRY_OPTIONAL))
        return;

    size_t grown = atomic_exchange(&runtime.grown, 0);
    if (!runtime.running && dm_self.nesting == 0)
        dm_runtime_start_if_large();
    /* With nothing counted, another thread's scan began after this one had its memory. */
    else if (runtime.running && grown != 0 && !dm_watcher_scan(grown))
        atomic_fetch_add(&runtime.grown, grown);
    dm_gate_leave();
    tighten_malloc();
}

/* ---- Exclusions ---- */

bool dm_runtime_release(struct dm_range bytes)
{
    struct dm_range pages = dm_pages_of(bytes.start, bytes.end - bytes.start);

    return !runtime.running || pages.end == 0 || dm_watcher_release(pages);
}

/* A range is entered last, so that whoever finds it in the set may rely on it without the gate. */
static void exclude(struct dm_exclusions *set, struct dm_exclusion exclusion)
{
    if (exclusion.bytes.start >= exclusion.bytes.end || !dm_gate_enter(DM_ENTRY_PLAIN))
        return;
    (void)dm_runtime_release(exclusion.bytes);
    if (!dm_exclusions_add(set, exclusion)) {
        dm_runtime_veto(DM_VETO_FAILED, true);
        (void)dm_runtime_stop();
    }
    dm_gate_leave();
}

void dm_exclude(struct dm_range bytes)
{
    struct dm_range pages = dm_pages_of(bytes.start, bytes.end - bytes.start);

    if (!dm_exclusions_cover(&dm_excluded_pages, pages))
        exclude(&dm_excluded_pages, (struct dm_exclusion){pages, 0});
}

void dm_exclude_stack(struct dm_range bytes, uintptr_t descriptor)
{
    exclude(&dm_excluded_stacks, (struct dm_exclusion){bytes, descriptor});
}

/* The C library unmaps past the wrapper, and those who find a range excluded do not release it. */
void dm_note_move(struct dm_range bytes)
{
    struct dm_exclusion stale;

    if (!runtime.running || !dm_exclusions_may_overlap(&dm_excluded_pages, bytes) ||
        !dm_gate_enter(DM_ENTRY_OPTIONAL))
        return;
    for (; bytes.start < bytes.end && dm_exclusions_find(&dm_excluded_pages, bytes, &stale);
         bytes.start = stale.bytes.end)
        (void)dm_runtime_release(stale.bytes);
    dm_gate_leave();
}
