/* Putting wanted pages in their place: by moving them where that can be done, or else as copies. */
#include "pager/io/io.h"

#include "os/io.h"
#include "os/memory.h"
#include "os/pagemap.h"
#include "os/uffd.h"
#include "pager/core/core.h"
#include "pager/uffd/uffd.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>

/* Copying takes longer than a fast disk does to read, so threads share it, in such pieces. */
#define PIECE (128 * DM_KIB)
#define SHARED_MIN (2 * PIECE)
/* What a call costs beside its bytes. */
#define CALL_BYTES (8 * DM_KIB)
#define COPIES_AN_EXTENT (DM_WINDOW_PAGES / 2 + DM_WINDOW / PIECE)
#define EXTENTS_MAX 128
/* A fault may have to wait for as long as it takes to copy this, and the rest of an extent. */
#define BACKGROUND_EFFORT (4 * PIECE)

struct copy {
    struct dm_range pages;
    uintptr_t from;
    bool protect, met;
    long result;
};

/* One extent's copies. */
struct install {
    struct dm_extent *extent;
    struct dm_bitmap pages;
    uint32_t end; /* of its copies */
    bool protect, met;
};

static struct {
    uint32_t count, extents;
    size_t effort;
    struct copy copies[2 * COPIES_AN_EXTENT];
    struct install installs[EXTENTS_MAX];
} batch;

/* A window that can only be read, to copy zeros from. */
static void *zeros;

bool dm_install_init(void)
{
    zeros = dm_memory_map(DM_WINDOW, 0);
    if (zeros != NULL)
        (void)dm_sys(mprotect, zeros, DM_WINDOW, PROT_READ);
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
    return dm_has(DMEM_CAP_MOVE) && dm_has(DMEM_CAP_HUGE_PAGES) && extent->pmd != DM_PMD_TABLE &&
           dm_extent_size(extent) == DM_WINDOW && extent->pool != DMEM_POOL_CODE &&
           !dm_extent_has_mapped(extent) &&
           !dm_bitmap_any(dm_bitmap_minus(extent->missing, extent->wanted));
}

/*
 * Outside huge-page mappings, the fault itself makes a page table. Asking for huge pages would
 * split the program's mapping for good, so the empty table is moved away instead.
 */
void dm_install_prepare(struct dm_extent *extent)
{
    if (extent->pmd != DM_PMD_FAULTED || !takes_huge_page(extent))
        return;
    extent->pmd = DM_PMD_TABLE;
    if (!extent->maybe_mapped && !extent->interrupted &&
        !dm_bitmap_any(dm_pages_guarded(dm_extent_range(extent))) &&
        dm_remap_page_table(dm_extent_range(extent)))
        extent->pmd = DM_PMD_NONE;
}

/* Only a map's writes are watched. The store finds changes by their fingerprints. */
static bool worth_protecting(const struct dm_extent *extent)
{
    if (!dm_has(DMEM_CAP_WRITE_PROTECT) || dm_extent_ops(extent) == NULL)
        return false;
    return !dm_extent_writes_back(extent) ||
           !(dm_extent_is_pinned(extent, DM_PIN_HELD) || extent->written || extent->unflushed);
}

/* `unseen` says that they may have been written to before they were protected. */
static void note_installed(struct dm_extent *extent, struct dm_bitmap pages, bool protect,
                           bool unseen)
{
    if (unseen || !protect)
        dm_extent_mark_dirty(extent);
    /* An earlier attempt may have protected the pages that were met. */
    extent->write_protected =
        protect || (unseen && dm_extent_ops(extent) != NULL && dm_has(DMEM_CAP_WRITE_PROTECT));
    extent->interrupted = false;
    extent->unshared_after = 0;
    dm_extent_note_mapped(extent, pages);
    if (dm_extent_ops(extent) != NULL)
        dm_extent_ops(extent)->installed(extent);
}

void dm_install_note_found(struct dm_extent *extent)
{
    dm_image_leave(extent);
    dm_extent_mark_dirty(extent);
    dm_extent_note_mapped(extent, dm_extent_all(extent));
}

/* Returns false if the extent stays at the head of its queue. */
static bool note_interrupted(struct dm_extent *extent, long result)
{
    extent->interrupted = true;
    extent->pmd = DM_PMD_TABLE;
    /* The program can write to the pages that have arrived, and a sync must wait for the rest. */
    if (dm_extent_writes_back(extent)) {
        dm_extent_mark_dirty(extent);
        dm_extent_changed(extent);
    }
    if (result == -EAGAIN) {
        dm_wake_after_mmap_change();
        return false;
    }
    dm_defer(extent);
    return true;
}

/* A copy would take the place of the marker that MADV_GUARD_INSTALL has left in a page's stead. */
static struct dm_bitmap without_guards(const struct dm_extent *extent, struct dm_bitmap pages)
{
    size_t first = dm_bitmap_next(&pages, 0, true);
    size_t end = first;

    if (!dm_uffd_overwrites_guards())
        return pages;
    DM_RUNS_EACH(run, &pages)
        end = run.end;
    return dm_bitmap_minus(
        pages, dm_bitmap_shift(
                   dm_pages_guarded(dm_extent_run(extent, (struct dm_range){first, end})), first));
}

/* ---- Pages with no content ---- */

static long move_zeros_in(const struct dm_extent *extent)
{
    bool is_new = dm_frames_spare() == 0;
    struct dm_ram ram = dm_ram_take_staging(DM_FRAME_HUGE, DM_WINDOW);

    if (ram.frame == NULL)
        return -ENOMEM;
    /* The kernel clears a new one. */
    if (!is_new || dm_sys(madvise, ram.address, DM_WINDOW, DM_MADV_POPULATE_WRITE) < 0)
        memset((void *)ram.address, 0, DM_WINDOW);

    struct dm_progress progress = dm_uffd_move(extent->node.start, ram.address, DM_WINDOW);

    dm_ram_release(&ram, DM_WINDOW, progress.error == -EAGAIN && progress.done == 0);
    return progress.error;
}

bool dm_install_zeros(struct dm_extent *extent)
{
    bool private = extent->fill == DM_FILL_PRIVATE;
    struct dm_bitmap pages = extent->wanted;
    long result = -EINVAL;
    bool met = false;

    if (private && extent->pmd == DM_PMD_NONE && dm_bitmap_count(pages) * dm_page() == DM_WINDOW &&
        takes_huge_page(extent))
        result = move_zeros_in(extent);
    if (result < 0 && result != -EAGAIN) {
        struct dm_bitmap holes = without_guards(extent, pages);

        result = 0;
        DM_RUNS_EACH(run, &holes) {
            if (result == 0)
                result = dm_uffd_fill(dm_extent_run(extent, run), private ? (uintptr_t)zeros : 0,
                                      false, &met);
        }
    }
    if (result < 0)
        return note_interrupted(extent, result);
    note_installed(extent, pages, false, false);
    return true;
}

bool dm_install_fill_holes(struct dm_extent *extent)
{
    struct dm_bitmap holes =
        without_guards(extent, dm_bitmap_minus(dm_extent_all(extent), extent->mapped));
    bool met = false;

    DM_RUNS_EACH(run, &holes) {
        if (dm_uffd_fill(dm_extent_run(extent, run), (uintptr_t)zeros, false, &met) < 0)
            return false;
    }
    dm_extent_set_pages(extent, dm_bitmap_or(extent->mapped, holes), extent->missing);
    return dm_bitmap_any(holes);
}

/* ---- Moving ---- */

static struct dm_frame_pages **frame_to_install(const struct dm_extent *extent)
{
    return extent->image->staged != NULL ? &extent->image->staged : &extent->image->isolated;
}

/* The frame may have held other pages before, or pages that have been discarded since. */
static void clear_gaps(const struct dm_frame_pages *frame, struct dm_bitmap gaps)
{
    DM_RUNS_EACH(run, &gaps)
        memset((void *)dm_frame_pages_at(frame, run.start), 0, (run.end - run.start) * dm_page());
}

/* Returns -EINVAL if the pages have to be copied. After a short move, the rest still can be. */
static long move_in(struct dm_extent *extent, struct dm_bitmap pages)
{
    struct dm_frame_pages *frame = *frame_to_install(extent);
    /* The frame's holes may come along only in the place of zeros: mlockall fills them. */
    bool last = !dm_bitmap_any(dm_bitmap_minus(extent->missing, pages));
    bool huge = last && dm_ram_kind(frame->ram) == DM_FRAME_HUGE && frame->intact &&
                takes_huge_page(extent);
    bool all = huge || (last && !dm_extent_has_mapped(extent) &&
                        !dm_bitmap_any(dm_bitmap_minus(frame->pages, pages)));
    struct dm_bitmap moved = all ? dm_extent_all(extent) : pages;

    if (!dm_has(DMEM_CAP_MOVE) || (!huge && dm_ram_kind(frame->ram) != DM_FRAME_SMALL) ||
        extent->interrupted)
        return -EINVAL;
    if (huge)
        clear_gaps(frame, dm_bitmap_minus(moved, pages));
    DM_RUNS_EACH(run, &moved) {
        struct dm_range to = dm_extent_run(extent, run);
        struct dm_progress progress =
            dm_uffd_move(to.start, dm_frame_pages_at(frame, run.start), to.end - to.start);

        if (progress.error == -EAGAIN && progress.done == 0 && frame->intact)
            return -EAGAIN;
        frame->intact = false;
        if (progress.error < 0)
            return -EINVAL;
    }
    if (frame == extent->image->isolated)
        dm_frame_pages_remove(extent->pool, &extent->image->isolated, pages, false);
    note_installed(extent, huge ? moved : pages,
                   worth_protecting(extent) && dm_uffd_protect(dm_extent_range(extent), true) == 0,
                   true);
    return 0;
}

/* ---- Copying ---- */

/*
 * Pages that an earlier attempt has copied are left out. A thread that loops on madvise lets only a
 * few calls through at a time, and starting over would never get past them. The last page never is:
 * the survey may have seen another mapping, and only a call that the kernel can refuse shows that.
 */
static struct dm_bitmap copied_before(const struct dm_extent *extent, struct dm_bitmap pages)
{
    struct dm_survey survey;
    size_t last = 0;

    if (!extent->interrupted || dm_survey_take_quickly(&survey, dm_extent_range(extent)) < 0)
        return DM_NO_PAGES;
    DM_RUNS_EACH(run, &pages)
        last = run.end - 1;
    return dm_bitmap_and(dm_bitmap_and(pages, dm_survey_pages(&survey)), dm_bitmap_range(0, last));
}

static void plan_copies(struct dm_extent *extent, struct dm_bitmap pages)
{
    const struct dm_frame_pages *frame = *frame_to_install(extent);
    struct dm_bitmap needed = without_guards(extent, pages);
    struct dm_bitmap there = copied_before(extent, needed);
    bool protect = worth_protecting(extent);

    needed = dm_bitmap_minus(needed, there);
    DM_RUNS_EACH(run, &needed) {
        for (size_t first = run.start, end; first < run.end; first = end) {
            end = dm_min(run.end, dm_round_up(first + 1, PIECE / dm_page()));
            batch.copies[batch.count++] =
                (struct copy){.pages = dm_extent_run(extent, (struct dm_range){first, end}),
                              .from = dm_frame_pages_at(frame, first),
                              .protect = protect};
            batch.effort += (end - first) * dm_page() + CALL_BYTES;
        }
    }
    batch.installs[batch.extents++] =
        (struct install){extent, pages, batch.count, protect, dm_bitmap_any(there)};
}

static void make_copy(size_t index)
{
    struct copy *copy = &batch.copies[index];

    copy->result = dm_uffd_fill(copy->pages, copy->from, copy->protect, &copy->met);
}

/* No event is read until all threads are done, so none can go unnoticed by a worker. */
static void make_copies(void)
{
    if (batch.effort > SHARED_MIN) {
        dm_io_share(batch.count, make_copy);
        return;
    }
    for (size_t i = 0; i < batch.count; i++)
        make_copy(i);
}

/* Returns whether any extent has left its queue. */
static bool conclude_copies(void)
{
    const struct copy *copy = batch.copies;
    bool any = false;

    for (struct install *install = batch.installs; install < batch.installs + batch.extents;
         install++) {
        long result = 0;

        for (; copy < batch.copies + install->end; copy++) {
            install->met |= copy->met;
            result = result < 0 ? result : copy->result;
        }
        if (result == 0)
            note_installed(install->extent, install->pages, install->protect, install->met);
        any |= result == 0 || note_interrupted(install->extent, result);
    }
    return any;
}

bool dm_install_run(enum dm_queue queue)
{
    size_t most = queue == DM_QUEUE_INSTALL_URGENT ? DM_WINDOW : BACKGROUND_EFFORT;
    size_t moved = 0;

    batch.count = batch.extents = 0;
    batch.effort = 0;
    DM_LIST_EACH(extent, &dm_space.queues[queue], struct dm_extent, work) {
        if (moved >= DM_WINDOW || batch.effort >= most || batch.count > COPIES_AN_EXTENT ||
            batch.extents == EXTENTS_MAX)
            break;
        dm_install_prepare(extent);

        struct dm_bitmap pages = dm_bitmap_and((*frame_to_install(extent))->pages,
                                               dm_bitmap_and(extent->wanted, extent->missing));
        long result = move_in(extent, pages);

        if (result == -EAGAIN) {
            dm_wake_after_mmap_change();
            break;
        }
        if (result == 0)
            moved += dm_bitmap_count(pages) * dm_page();
        else
            plan_copies(extent, pages);
    }
    make_copies();
    return conclude_copies() || moved != 0;
}
