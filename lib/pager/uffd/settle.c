#include "pager/uffd/uffd.h"

#include "os/memory.h"
#include "os/pagemap.h"
#include "os/sys.h"
#include "os/tasks.h"
#include "os/uffd.h"
#include "pager/core/core.h"
#include "space/extent.h"
#include "space/residency.h"

#include <string.h>
#include <unistd.h>

#define INTERVAL (500 * DM_MICROSECOND)

/* A thread that has spent this long in the kernel is doing something else there. */
#define ENOUGH_TIME (200 * DM_MILLISECOND)
#define GRACE_MAX (2 * DM_SECOND)
#define SUSPECTS_MAX 256

/*
 * Pages that stay are settled by a grace period. A thread in the gap is running or in
 * uninterruptible sleep, so the period ends once each such thread has been seen otherwise, or to
 * have run outside the kernel.
 */
static struct {
    uint64_t next_look;
    uint32_t started, finished; /* grace periods */
    uint64_t deadline;
    bool blind; /* the suspects are not all known */
    size_t count;
    struct suspect {
        int thread;
        struct dm_task_times times;
    } suspects[SUSPECTS_MAX];
} grace;

void dm_settle_init(void)
{
    grace.next_look = DM_NEVER;
    grace.count = 0;
    grace.blind = false;
}

static bool may_be_in_gap(int thread)
{
    char state = dm_task_state(thread);

    return state == 'R' || state == 'D';
}

static bool enlist(int thread, void *self)
{
    if (thread == *(int *)self || !may_be_in_gap(thread))
        return true;
    grace.blind = grace.count == SUSPECTS_MAX;
    if (!grace.blind)
        grace.suspects[grace.count++] = (struct suspect){thread, dm_task_times(thread)};
    return !grace.blind;
}

static bool is_cleared(const struct suspect *suspect)
{
    struct dm_task_times now = dm_task_times(suspect->thread);

    return now.user != suspect->times.user || now.all - suspect->times.all >= ENOUGH_TIME ||
           !may_be_in_gap(suspect->thread);
}

static void advance_grace(void)
{
    if (grace.started == grace.finished) {
        int self = gettid();
        grace.started++;
        grace.deadline = dm_space.now + GRACE_MAX;
        grace.count = 0;
        grace.blind = false;
        grace.blind |= dm_tasks_each(enlist, &self) < 0;
    }
    for (size_t i = grace.count; i-- > 0;) {
        if (is_cleared(&grace.suspects[i]))
            grace.suspects[i] = grace.suspects[--grace.count];
    }
    if ((grace.count != 0 || grace.blind) && dm_space.now < grace.deadline)
        return;
    /* One that is past the gap may still be discarding, and holds the lock that this call takes. */
    (void)dm_sys(brk, 0);
    grace.finished = grace.started;
}

static void make_absent(struct dm_extent *extent)
{
    extent->maybe_mapped = true; /* a survey that is not sure misses pages in swap */
    dm_extent_forget_bytes(extent);
}

/* A survey ignores mmap_changing, so it may have seen what is not on record yet. */
static bool survey_on_record(struct dm_survey *survey, const struct dm_extent *extent)
{
    struct dm_range pages = dm_extent_range(extent);

    while (dm_survey_take(survey, pages) < 0) {
        if (!dm_memory_is_mapped(pages)) {
            survey->pages.end = pages.start;
            break;
        }
        dm_sleep(DM_MILLISECOND);
    }
    return dm_uffd_fd() < 0 || !dm_uffd_mmap_changing();
}

static void drop_holes(const struct dm_survey *survey, struct dm_range expected)
{
    for (struct dm_range hole = {0, 0}; dm_survey_next_hole(survey, &hole);) {
        struct dm_range gone = survey->sure ? hole : dm_common(hole, expected);
        if (gone.start < gone.end) {
            dm_space_cut(gone);
            make_absent(dm_extent_at(gone.start));
        }
    }
}

bool dm_settle_holes(struct dm_extent *extent, struct dm_range expected)
{
    struct dm_survey survey;
    bool seen = survey_on_record(&survey, extent);

    if (seen)
        drop_holes(&survey, expected);
    return seen;
}

static struct dm_range removed_pages(const struct dm_extent *extent)
{
    return (struct dm_range){extent->node.start + extent->removed_start,
                             extent->node.start + extent->removed_end};
}

bool dm_settle_sources(struct dm_range pages)
{
    bool all_seen = true;

    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        if (extent->removals != 0 && extent->source != NULL)
            all_seen &= dm_settle_holes(extent, removed_pages(extent));
    }
    return all_seen;
}

/* A hole that went unnoticed would be evicted as zeros, and not come back from its source. */
static bool settle(struct dm_extent *extent)
{
    struct dm_survey survey;

    if (extent->source != NULL && !survey_on_record(&survey, extent))
        return false;
    extent->removals = 0;
    if (extent->source != NULL) {
        dm_extent_changed(extent);
        drop_holes(&survey, removed_pages(extent));
        return true;
    }

    /* Isolating finds what is there, so only the counts depend on this. */
    struct dm_bitmap removed =
        dm_bitmap_range(extent->removed_start / dm_page(), extent->removed_end / dm_page());
    bool seen = dm_survey_take(&survey, dm_extent_range(extent)) == 0;
    struct dm_bitmap gone = dm_bitmap_minus(removed, seen ? dm_survey_pages(&survey) : removed);

    dm_extent_set_pages(extent, dm_bitmap_minus(extent->mapped, gone), extent->missing);
    return true;
}

bool dm_settle_try(struct dm_extent *extent)
{
    return extent->removals != 0 && dm_pages_are_surely_gone(removed_pages(extent)) &&
           settle(extent);
}

bool dm_settle_begin(struct dm_extent *extent, struct dm_range pages)
{
    if (dm_settle_try(extent))
        return true;

    pages = dm_common(pages, dm_extent_range(extent));
    uint32_t start = (uint32_t)(pages.start - extent->node.start);
    uint32_t end = (uint32_t)(pages.end - extent->node.start);
    bool first = extent->removals == 0;

    extent->removed_start = first ? start : (uint32_t)dm_min(extent->removed_start, start);
    extent->removed_end = first ? end : (uint32_t)dm_max(extent->removed_end, end);
    extent->removed_round = grace.started + 1;
    extent->exposed = false;
    if (extent->removals < UINT8_MAX)
        extent->removals++;
    dm_extent_mark_dirty(extent);
    dm_extent_changed(extent);
    return false;
}

bool dm_settle_run(bool at_once)
{
    struct dm_list *queue = &dm_space.queues[DM_QUEUE_SETTLE];
    bool settled = false;

    if (dm_list_empty(queue)) {
        grace.next_look = DM_NEVER;
        return false;
    }
    if (at_once || dm_space.now >= grace.next_look) {
        DM_LIST_EACH(extent, queue, struct dm_extent, work) {
            bool graced = (int32_t)(grace.finished - extent->removed_round) >= 0;
            settled |= graced ? settle(extent) : dm_settle_try(extent);
        }
        if (!dm_list_empty(queue))
            advance_grace();
        grace.next_look = DM_NEVER;
    }
    grace.next_look = dm_min(grace.next_look, dm_space.now + INTERVAL);
    dm_wake_by(grace.next_look);
    return settled;
}
