/* Waking a thread is always safe: if its page is still missing, it faults again. */
#include "pager/fault/fault.h"

#include "os/records.h"
#include "os/sys.h"
#include "os/tasks.h"
#include "pager/core/core.h"
#include "pager/io/io.h"
#include "pager/reclaim/reclaim.h"
#include "pager/uffd/uffd.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/image.h"
#include "space/residency.h"

#include <string.h>

/* One instruction can need its own page, a source and a target, each across a boundary. */
#define NEEDED_MAX 6

struct fault {
    struct dm_task task;
    struct dm_message message;
    struct dm_demand demand;
    bool counted;
    uint64_t refault_since; /* 0 unless the page had been taken away */
};

static struct {
    struct dm_stall history;
    uintptr_t needed[NEEDED_MAX];
    size_t count;
} stall;

void dm_faults_init(void)
{
    memset(&stall, 0, sizeof stall);
}

/* It may have been split since. */
static void release_needed(uintptr_t address)
{
    DM_TREE_EACH(extent, &dm_space.extents, dm_pages_around(dm_point(address), DM_WINDOW),
                 struct dm_extent) {
        if (dm_extent_is_pinned(extent, DM_PIN_NEEDED)) {
            dm_extent_pin(extent, DM_PIN_NEEDED, false);
            dm_extent_changed(extent);
        }
    }
}

static void end_stall(void)
{
    for (size_t i = 0; i < dm_min(stall.count, NEEDED_MAX); i++)
        release_needed(stall.needed[i]);
    stall.count = 0;
}

void dm_faults_review_stall(void)
{
    uint64_t over = stall.history.last_fault + DM_STALL_TIME;

    if (stall.count != 0 && dm_space.now >= over)
        end_stall();
    else if (stall.count != 0)
        dm_wake_by(over);
}

static void watch_for_stall(const struct dm_message *message, struct dm_extent *extent)
{
    bool stalled = dm_stall_note(&stall.history, message->thread, message->to, dm_space.now);

    if (stall.history.thread == message->thread && stall.history.count == 1)
        end_stall();
    if (!stalled)
        return;
    uintptr_t *slot = &stall.needed[stall.count % NEEDED_MAX];
    if (stall.count++ >= NEEDED_MAX)
        release_needed(*slot);
    *slot = extent->node.start;
    dm_extent_pin(extent, DM_PIN_NEEDED, true);
    dm_extent_changed(extent);
}

long dm_fault_fail(const struct dm_message *fault)
{
    if (dm_has(DMEM_CAP_POISON)) {
        long result = dm_uffd_poison(fault->range);
        return result == -EEXIST || result == -ENOENT ? 0 : result;
    }
    if (!dm_task_send_sigbus((int)fault->thread, fault->to))
        dm_die(SIGBUS, "evicted memory cannot be read back, and the thread that needs it cannot "
                       "take SIGBUS");
    return 0;
}

/* Returns true, for the step to return, if `result` lets the thread go on. */
static bool wake_if(const struct fault *fault, long result)
{
    if (result == -EAGAIN)
        dm_wake_after_mmap_change();
    else if (result < 0)
        dm_wake_by(dm_space.now + DM_MILLISECOND);
    else
        dm_uffd_wake(fault->message.range);
    return result >= 0;
}

/* Registered memory that is in no group: what mremap has grown, or the allocator has given up. */
static long serve_stray(const struct dm_message *message)
{
    struct dm_range pages = {message->range.start, dm_round_up(message->range.end, DM_WINDOW)};
    const struct dm_extent *next = dm_tree_next(&dm_space.extents, NULL, pages);

    if (next != NULL)
        pages.end = next->node.start;
    if (message->kind == DM_MESSAGE_PROTECTED)
        return dm_uffd_protect(message->range, false);
    return dm_uffd_fill_some(pages);
}

static long serve_write(const struct dm_message *message, struct dm_extent *extent)
{
    /* Installing an extent finds such a page, and takes it as dirty. */
    if (extent->place != DM_PRESENT)
        return dm_uffd_protect(message->range, false);
    dm_extent_mark_dirty(extent);

    long result = dm_uffd_protect(dm_extent_range(extent), false);

    extent->write_protected &= result < 0;
    return result;
}

static bool is_hole(const struct dm_message *message, const struct dm_extent *extent)
{
    return dm_extent_has_mapped(extent) &&
           !dm_bitmap_has(&extent->missing, dm_extent_page(extent, message->range.start));
}

/*
 * Whether such a page cannot wait for its turn, or needs none: a worker that has the extent may be
 * the one that asks, and a page on record has been discarded, or has arrived meanwhile.
 */
static bool is_served_at_once(const struct dm_message *message, const struct dm_extent *extent)
{
    return extent->queue == DM_QUEUE_WORKER || extent->removals != 0 ||
           dm_bitmap_has(&extent->mapped, dm_extent_page(extent, message->range.start));
}

/* Filling more than the one page would hide that madvise has finished. */
static long serve_hole(const struct dm_message *message, struct dm_extent *extent)
{
    size_t page = dm_extent_page(extent, message->range.start);
    bool met = false;

    if (dm_settle_try(extent))
        return 0;
    if (extent->source != NULL)
        return dm_settle_holes(extent, message->range) ? 0 : -EAGAIN;

    long result = dm_uffd_fill(message->range, 0, false, &met);

    if (result == 0)
        dm_extent_set_pages(extent, dm_bitmap_or(extent->mapped, dm_bitmap_range(page, page + 1)),
                            extent->missing);
    return result;
}

static struct dm_extent *first_look(struct fault *fault, struct dm_extent *extent)
{
    const struct dm_message *message = &fault->message;

    fault->counted = true;
    dm_reclaim_note_fault(message->thread);
    if (message->kind == DM_MESSAGE_MISSING) {
        extent = dm_extent_carve(extent, message->range.start, dm_extent_grain(extent));
        if (extent->place != DM_ABSENT &&
            dm_bitmap_has(&extent->missing, dm_extent_page(extent, message->range.start)))
            fault->refault_since = dm_space.now;
        if (dm_extent_sum(extent, DM_STORED, DM_STORED) != 0 || extent->residency == DM_LEAVING)
            watch_for_stall(message, extent);
    }
    DM_EXTENT_STAT(extent, faults, 1);
    dm_note_access(extent);
    return extent;
}

static bool wait_for_load(struct fault *fault, struct dm_extent *extent)
{
    const struct dm_message *message = &fault->message;

    if (!fault->demand.started && extent->place != DM_PRESENT) {
        extent = dm_extent_carve(extent, message->range.start, dm_extent_grain(extent));
        extent->written |= message->write;
        if (extent->pmd == DM_PMD_NONE && !extent->own && !dm_pager.settings.unmodified)
            extent->pmd = DM_PMD_FAULTED;
    } else if (extent->place == DM_AWAY && dm_image_in_transfer(extent->image)) {
        dm_install_prepare(extent);
    }
    if (!dm_demand_step(&fault->demand, extent))
        return false;
    if (extent->place != DM_AWAY || extent->unreadable == 0)
        return wake_if(fault, 0);
    extent->maybe_mapped = true;
    return wake_if(fault, dm_fault_fail(message));
}

static bool step(struct dm_task *task)
{
    struct fault *fault = DM_OWNER(task, struct fault, task);
    const struct dm_message *message = &fault->message;
    struct dm_extent *extent = dm_extent_at(message->range.start);

    if (extent == NULL)
        return wake_if(fault, serve_stray(message));
    if (!fault->counted)
        extent = first_look(fault, extent);
    if (message->write && dm_extent_ops(extent) != NULL &&
        dm_extent_ops(extent)->forbid_writes(extent))
        return wake_if(fault, 0);
    if (message->kind == DM_MESSAGE_PROTECTED)
        return wake_if(fault, serve_write(message, extent));
    if (is_hole(message, extent) && is_served_at_once(message, extent) &&
        (extent->queue == DM_QUEUE_WORKER ||
         (!fault->demand.started && !dm_is_arriving(extent, message->range.start))))
        return wake_if(fault, serve_hole(message, extent));
    return wait_for_load(fault, extent);
}

static void dispose(struct dm_task *task)
{
    struct fault *fault = DM_OWNER(task, struct fault, task);

    if (fault->refault_since != 0)
        dm_idle_note_refault(fault->refault_since);
    DM_DELETE(fault);
}

#define FAULTS_EACH(task)                                     \
    DM_LIST_EACH(task, &dm_pager.tasks, struct dm_task, link) \
        if (task->step == step)

void dm_fault_begin(const struct dm_message *message)
{
    /* A signal makes a waiting thread fault again, and a profiler's would pile them up. */
    FAULTS_EACH(task) {
        const struct dm_message *other = &DM_OWNER(task, struct fault, task)->message;
        if (other->thread == message->thread && other->to == message->to &&
            other->kind == message->kind)
            return;
    }

    struct fault *fault = DM_NEW(struct fault);
    fault->task.step = step;
    fault->task.dispose = dispose;
    fault->message = *message;
    fault->demand = (struct dm_demand){
        .address = message->range.start, .thread = message->thread, .write = message->write};
    dm_list_init(&fault->task.link);
    dm_list_put_last(&dm_pager.tasks, &fault->task.link);
}

void dm_faults_wake_all(void)
{
    FAULTS_EACH(task)
        dm_uffd_wake(DM_OWNER(task, struct fault, task)->message.range);
}
