#include "pager/io/io.h"

#include "os/aide.h"
#include "os/memory.h"
#include "os/pagemap.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/core/core.h"
#include "pager/filemap/filemap.h"
#include "pager/run/run.h"
#include "pager/stages.h"
#include "pager/uffd/uffd.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

#include <string.h>

/* Copying takes longer than a fast disk does to read, so two threads share it, in such pieces. */
#define PIECE (128 * DM_KIB)
#define COPIES_MAX 128

struct copy {
    struct dm_extent *extent;
    struct dm_range pages;
    uintptr_t from;
    bool guard, met;
    long result;
};

static struct {
    uint32_t count;
    size_t bytes;
    struct copy copies[COPIES_MAX];
} batch;

/* A window that is only ever read, to copy zeros from. */
static void *zeros;

bool dm_install_init(void)
{
    zeros = dm_memory_map(DM_WINDOW, 0);
    return zeros != NULL;
}

void dm_install_stop(void)
{
    dm_memory_unmap(zeros, DM_WINDOW);
    zeros = NULL;
}

/* A huge page moved to a window that has a page table is split, which costs more than a copy. */
static bool takes_huge_page(const struct dm_extent *extent)
{
    return dm_has(DMEM_CAP_MOVE) && dm_has(DMEM_CAP_HUGE_PAGES) && extent->bare &&
           dm_extent_size(extent) == DM_WINDOW && extent->pool != DMEM_POOL_CODE;
}

/*
 * Outside huge-page mappings, the fault itself makes a page table. Asking for huge pages would
 * split the program's mapping for good, so the empty table is moved away instead.
 */
void dm_install_prepare(struct dm_extent *extent)
{
    if (!extent->tabled || !takes_huge_page(extent))
        return;
    extent->tabled = false;
    extent->bare = !extent->maybe_mapped && dm_remap_page_table(dm_extent_range(extent));
}

/* After a short move, some pages are in place and the rest can still be copied. */
static long move_in(struct dm_extent *extent, uintptr_t from, bool *intact)
{
    struct dm_progress progress = dm_uffd_move(extent->node.start, from, dm_extent_size(extent));

    *intact &= progress.done == 0;
    return progress.error;
}

static bool can_move(const struct dm_extent *extent)
{
    enum dm_frame_kind kind = dm_ram_kind(extent->image->ram);

    if (!dm_image_is_sole(extent) || !dm_has(DMEM_CAP_MOVE))
        return false;
    return kind == DM_FRAME_SMALL || (kind == DM_FRAME_HUGE && takes_huge_page(extent));
}

static void arrive(struct dm_extent *extent, bool guarded)
{
    extent->place = DM_PRESENT;
    extent->write_protected = guarded;
    extent->exposed = extent->maybe_mapped = extent->zeroed = extent->written = false;
    extent->bare = extent->tabled = extent->cured = false;
    extent->unreadable = 0;
}

static uintptr_t bytes_of(const struct dm_extent *extent)
{
    return extent->image->ram.address + extent->image_offset;
}

static enum dm_dirt dirt_of(const struct dm_extent *extent)
{
    return dm_image_is_sole(extent) ? extent->image->dirt : DM_DIRTY;
}

/* Whether knowing of the next write would save anything. */
static bool worth_guarding(const struct dm_extent *extent)
{
    if (!dm_has(DMEM_CAP_WRITE_PROTECT))
        return false;
    if (!dm_extent_uses_store(extent) && !dm_extent_writes_back(extent))
        return true;
    if (extent->held || extent->written)
        return false;
    return dm_extent_writes_back(extent) ? !extent->unflushed : dirt_of(extent) != DM_DIRTY;
}

static void quit_image(struct dm_extent *extent)
{
    struct dm_image *image = extent->image;
    bool shared = image->extents.next != image->extents.prev;

    dm_image_leave(extent);
    if (shared)
        dm_image_changed(image);
}

/* The image stays only to keep the slot, for as long as that is of use. */
static void leave_image(struct dm_extent *extent)
{
    struct dm_image *image = extent->image;

    if (!dm_image_is_sole(extent) || image->from_source ||
        (extent->dirt == DM_DIRTY && !dm_slot_can_overwrite(&image->slot)))
        quit_image(extent);
    else
        dm_image_release_ram(image, true);
}

/* Its pages are in place. `met` says that some were there before. */
static void note_installed(struct dm_extent *extent, bool moved, bool guard, bool met)
{
    enum dm_dirt dirt = dirt_of(extent);

    /* Without write protection, the checksum always decides. */
    bool watched = guard || (!dm_has(DMEM_CAP_WRITE_PROTECT) && !extent->written);
    bool unseen = moved || !guard;
    extent->dirt = dirt;
    if (unseen && dirt == DM_CLEAN)
        extent->dirt = DM_SUSPECT;
    if (met || !watched) {
        dm_extent_mark_dirty(extent);
    } else if (unseen && dm_extent_writes_back(extent)) {
        extent->unflushed = true;
        dm_space.unflushed = true;
    }
    /* An earlier attempt may have protected the pages that were met. */
    arrive(extent, guard || (met && dm_has(DMEM_CAP_WRITE_PROTECT)));
    leave_image(extent);
    dm_extent_changed(extent);
    dm_map_open_gates(extent);
}

void dm_install_note_found(struct dm_extent *extent)
{
    if (extent->image != NULL)
        quit_image(extent);
    dm_extent_mark_dirty(extent);
    arrive(extent, false);
    dm_extent_changed(extent);
}

/* Returns false if the extent stays at the head of its queue. */
static bool handle(struct dm_extent *extent, long result)
{
    extent->maybe_mapped |= result < 0;
    /* The program can write to the pages that have arrived, and a sync must wait for the rest. */
    if (result < 0 && dm_extent_writes_back(extent)) {
        dm_extent_mark_dirty(extent);
        dm_image_changed(extent->image);
    }
    if (result == -EAGAIN) {
        dm_wake_after_mmap_change();
        return false;
    }
    if (result < 0)
        dm_defer(extent);
    return true;
}

static long move_zeros_in(struct dm_extent *extent)
{
    struct dm_ram ram = dm_ram_take_staging(DM_FRAME_HUGE, DM_WINDOW);
    bool intact = true;

    if (ram.frame == NULL)
        return -ENOMEM;
    memset((void *)ram.address, 0, DM_WINDOW);
    long result = move_in(extent, ram.address, &intact);
    dm_ram_release(&ram, DM_WINDOW, intact);
    return result;
}

bool dm_install_zeros(struct dm_extent *extent)
{
    bool solid = extent->solid || extent->own || extent->held;
    long result = -EINVAL;
    bool met = false;

    if (solid && !extent->tabled && takes_huge_page(extent))
        result = move_zeros_in(extent);
    if (result < 0 && result != -EAGAIN)
        result = dm_uffd_fill(dm_extent_range(extent), solid ? (uintptr_t)zeros : 0, false, &met);
    if (result == 0) {
        arrive(extent, false);
        dm_extent_changed(extent);
    }
    return handle(extent, result);
}

/* Returns -EINVAL if the extent has to be copied. */
static long install_by_move(struct dm_extent *extent)
{
    struct dm_image *image = extent->image;
    long result = can_move(extent) ? move_in(extent, bytes_of(extent), &image->huge) : -EINVAL;

    if (result < 0)
        return result == -EAGAIN && image->huge ? result : -EINVAL;
    image->huge = false;
    note_installed(extent, true,
                   worth_guarding(extent) && dm_uffd_protect(dm_extent_range(extent), true) == 0,
                   false);
    return 0;
}

/*
 * Pages that an earlier attempt has copied are left out. A thread that loops on madvise lets only a
 * few calls through at a time, and starting over would never get past them. The last page never is:
 * mincore may have seen another mapping, and only a call that the guard can refuse shows that.
 */
static void plan_copies(struct dm_extent *extent)
{
    struct dm_survey survey;
    size_t size = dm_extent_size(extent);
    bool known =
        extent->maybe_mapped && dm_survey_take_quickly(&survey, dm_extent_range(extent)) == 0;

    for (size_t piece = 0; piece < size; piece += PIECE) {
        size_t end = dm_min(piece + PIECE, size);
        size_t start = piece;

        while (known && start < dm_min(end, size - dm_page()) &&
               dm_survey_has(&survey, extent->node.start + start))
            start += dm_page();
        batch.copies[batch.count++] =
            (struct copy){.extent = extent,
                          .pages = {extent->node.start + start, extent->node.start + end},
                          .from = bytes_of(extent) + start,
                          .guard = worth_guarding(extent),
                          .met = start != piece};
    }
    batch.bytes += size;
}

static void make_copy(size_t index)
{
    struct copy *copy = &batch.copies[index];

    copy->result = dm_uffd_fill(copy->pages, copy->from, copy->guard, &copy->met);
}

/* No event is read until both threads are done, so the guard covers both. */
static void make_copies(void)
{
    if (batch.bytes > 2 * PIECE) {
        dm_aide_share(batch.count, make_copy);
        return;
    }
    for (size_t i = 0; i < batch.count; i++)
        make_copy(i);
}

/* Returns whether any extent has left its queue. */
static bool conclude_copies(void)
{
    bool any = false;

    for (const struct copy *copy = batch.copies; copy < batch.copies + batch.count;) {
        struct copy all = *copy;

        while (++copy < batch.copies + batch.count && copy->extent == all.extent) {
            all.met |= copy->met;
            all.result = all.result < 0 ? all.result : copy->result;
        }
        if (all.result == 0)
            note_installed(all.extent, false, all.guard, all.met);
        any |= handle(all.extent, all.result);
    }
    return any;
}

bool dm_install_run(void)
{
    size_t moved = 0;

    batch.count = 0;
    batch.bytes = 0;
    DM_LIST_EACH(extent, &dm_space.queues[DM_QUEUE_INSTALL], struct dm_extent, work) {
        if (moved + batch.bytes >= DM_WINDOW || batch.count + DM_WINDOW / PIECE > COPIES_MAX)
            break;
        dm_install_prepare(extent);
        long result = install_by_move(extent);
        if (result == -EINVAL)
            plan_copies(extent);
        else if (handle(extent, result))
            moved += dm_extent_size(extent);
        else
            break;
    }
    make_copies();
    return conclude_copies() || moved != 0;
}
