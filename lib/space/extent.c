#include "space/extent.h"

#include "os/pagemap.h"
#include "os/records.h"
#include "space/group.h"
#include "space/holds.h"
#include "space/image.h"
#include "space/residency.h"

#include <string.h>

static void init_links(struct dm_extent *extent)
{
    dm_list_init(&extent->members);
    dm_list_init(&extent->work);
    dm_list_init(&extent->sibling);
}

struct dm_extent *dm_extent_new(struct dm_range pages, unsigned pool)
{
    struct dm_extent *extent = DM_NEW(struct dm_extent);

    init_links(extent);
    extent->pool = (uint8_t)pool;
    dm_tree_insert(&dm_space.extents, &extent->node, pages);
    return extent;
}

static void forget_history(struct dm_extent *extent)
{
    if (extent->history != NULL)
        DM_DELETE(extent->history);
    extent->history = NULL;
}

void dm_extent_free(struct dm_extent *extent)
{
    dm_extent_uncount(extent);
    DM_MEMBERS_EACH(member, extent)
        dm_member_free(member);
    dm_image_leave(extent);
    forget_history(extent);
    dm_source_release(extent->source);
    dm_list_unlink(&extent->work);
    dm_tree_remove(&dm_space.extents, &extent->node);
    DM_DELETE(extent);
}

static void derive_place(struct dm_extent *extent)
{
    bool mapped = dm_bitmap_any(extent->mapped);

    if (dm_bitmap_any(extent->missing))
        extent->place = mapped ? DM_PARTIAL : DM_AWAY;
    else
        extent->place = mapped ? DM_PRESENT : DM_ABSENT;
    if (!mapped) {
        extent->removals = 0;
        extent->referenced = extent->exposed = extent->write_protected = false;
    }
    if (!dm_bitmap_any(extent->wanted))
        dm_extent_unwant(extent);
}

/* Keeps the pages of its sets from `first` on, as far as it reaches now. */
static void slice_pages(struct dm_extent *extent, size_t first, bool was_vast)
{
    size_t pages = dm_extent_pages(extent);

    extent->mapped = dm_bitmap_slice(extent->mapped, first, pages);
    extent->missing = dm_bitmap_slice(extent->missing, first, pages);
    extent->wanted = dm_bitmap_slice(extent->wanted, was_vast ? 0 : first, pages);
    derive_place(extent);
}

static void split_removal(struct dm_extent *head, struct dm_extent *tail, uint32_t offset)
{
    tail->removed_start = (uint32_t)dm_less(head->removed_start, offset);
    tail->removed_end = (uint32_t)dm_less(head->removed_end, offset);
    head->removed_end = (uint32_t)dm_min(head->removed_end, offset);
    if (tail->removed_start >= tail->removed_end)
        tail->removals = 0;
    if (head->removed_start >= head->removed_end)
        head->removals = 0;
}

void dm_extent_split(struct dm_extent *extent, uintptr_t address)
{
    struct dm_range whole = dm_extent_range(extent);

    if (address <= whole.start || address >= whole.end)
        return;
    dm_extent_uncount(extent);
    forget_history(extent);

    size_t offset = address - whole.start;
    bool vast = whole.end - whole.start > DM_WINDOW;
    struct dm_extent *tail = DM_NEW(struct dm_extent);
    *tail = *extent;
    init_links(tail);
    extent->ends_mapping = false;
    dm_tree_move(&dm_space.extents, &extent->node, (struct dm_range){whole.start, address});
    dm_tree_insert(&dm_space.extents, &tail->node, (struct dm_range){address, whole.end});
    if (extent->queue != DM_QUEUE_NONE)
        dm_list_put_after(&extent->work, &tail->work);
    if (extent->image != NULL) {
        dm_list_put_after(&extent->sibling, &tail->sibling);
        tail->image_page += (uint16_t)(offset / dm_page());
    }
    if (extent->source != NULL) {
        extent->source->users++;
        tail->source_offset += offset;
    }
    if (extent->removals != 0)
        split_removal(extent, tail, (uint32_t)offset);
    DM_MEMBERS_EACH(member, extent)
        dm_member_copy(member, tail);
    if (dm_extent_is_pinned(extent, DM_PIN_HELD)) {
        dm_extent_pin(extent, DM_PIN_HELD, dm_holds_overlap(dm_extent_range(extent)));
        dm_extent_pin(tail, DM_PIN_HELD, dm_holds_overlap(dm_extent_range(tail)));
    }
    slice_pages(extent, 0, vast);
    slice_pages(tail, offset / dm_page(), vast);
    if (extent->image != NULL) {
        dm_image_changed(extent->image);
        return;
    }
    dm_extent_changed(extent);
    dm_extent_changed(tail);
}

bool dm_extent_split_at_run(struct dm_extent *extent, struct dm_bitmap pages)
{
    size_t edge = dm_bitmap_next(&pages, 0, !dm_bitmap_has(&pages, 0));

    if (edge >= dm_extent_pages(extent))
        return false;
    dm_extent_split(extent, extent->node.start + edge * dm_page());
    return true;
}

static void cut_at(uintptr_t address)
{
    struct dm_extent *extent = dm_extent_at(address);

    if (extent != NULL)
        dm_extent_split(extent, address);
}

void dm_space_cut(struct dm_range pages)
{
    cut_at(pages.start);
    cut_at(pages.end);
}

void dm_space_cut_absent(struct dm_range pages, size_t grain)
{
    uintptr_t ends[] = {dm_round_up(pages.end, grain), dm_round_down(pages.start, grain)};

    for (size_t i = 0; i < DM_COUNT(ends); i++) {
        struct dm_extent *extent = dm_extent_at(ends[i]);
        if (extent != NULL && extent->place == DM_ABSENT)
            dm_extent_split(extent, ends[i]);
    }
}

struct dm_extent *dm_extent_carve(struct dm_extent *extent, uintptr_t address, size_t grain)
{
    struct dm_range part = dm_pages_around(dm_point(address), grain);

    if (extent->place != DM_ABSENT)
        return extent;
    dm_extent_split(extent, part.end);
    dm_extent_split(extent, part.start);
    return dm_extent_at(address);
}

static bool same_members(const struct dm_extent *a, const struct dm_extent *b)
{
    const struct dm_list *theirs = b->members.next;

    DM_MEMBERS_EACH(member, a) {
        if (theirs == &b->members)
            return false;
        struct dm_member *other = DM_OWNER(theirs, struct dm_member, in_extent);
        const struct dm_unit *unit = dm_member_unit(member);
        const struct dm_unit *other_unit = dm_member_unit(other);
        if (other->group != member->group || unit->level != other_unit->level ||
            unit->tier != other_unit->tier || unit->preserved != other_unit->preserved)
            return false;
        theirs = theirs->next;
    }
    return theirs == &b->members;
}

static bool is_plain(const struct dm_extent *extent)
{
    return extent->urgency == DM_UNWANTED && extent->pins == 0 && !extent->lock_tried &&
           !extent->deferred && extent->removals == 0 && extent->trouble == 0 &&
           extent->unreadable == 0 && extent->queue != DM_QUEUE_WORKER &&
           !dm_extent_in_transfer(extent);
}

static bool alike(const struct dm_extent *a, const struct dm_extent *b)
{
    if (a->ends_mapping || a->place != b->place || a->pool != b->pool || a->own != b->own ||
        a->file_born != b->file_born || a->source != b->source || !is_plain(a) || !is_plain(b))
        return false;
    if (a->source != NULL && a->source_offset + dm_extent_size(a) != b->source_offset)
        return false;
    if (a->place == DM_ABSENT)
        return same_members(a, b);
    /* Joining costs them their copies. For the allocator's chunks, filling a window is worth that.
     */
    return a->place == DM_PRESENT && a->source == NULL && b->node.start % DM_WINDOW != 0 &&
           (a->own || (a->image == NULL && b->image == NULL)) && same_members(a, b);
}

static bool join_next(struct dm_extent *extent)
{
    struct dm_extent *next = dm_extent_at(extent->node.end);

    if (next == NULL || !alike(extent, next))
        return false;

    struct dm_range both = {extent->node.start, next->node.end};
    dm_extent_uncount(extent);
    dm_image_leave(extent);
    forget_history(extent);
    if (extent->place == DM_PRESENT)
        extent->mapped =
            dm_bitmap_or(extent->mapped, dm_bitmap_shift(next->mapped, dm_extent_pages(extent)));
    extent->maybe_mapped |= next->maybe_mapped;
    extent->pmd = extent->pmd == next->pmd ? extent->pmd : DM_PMD_TABLE;
    extent->unshared_after =
        extent->unshared_after == next->unshared_after ? next->unshared_after : 0;
    extent->ends_mapping = next->ends_mapping;
    extent->exposed = false;
    dm_tree_move(&dm_space.extents, &extent->node, both);
    dm_extent_changed(extent);
    dm_extent_free(next);
    return true;
}

struct dm_extent *dm_extent_join_around(struct dm_extent *extent)
{
    for (struct dm_extent *before;
         (before = dm_extent_at(extent->node.start - 1)) != NULL && join_next(before);)
        extent = before;
    while (join_next(extent))
        ;
    return extent;
}

void dm_extent_move(struct dm_extent *extent, uintptr_t address)
{
    dm_tree_move(&dm_space.extents, &extent->node,
                 (struct dm_range){address, address + dm_extent_size(extent)});
    extent->pmd = DM_PMD_TABLE;
    if (extent->place != DM_ABSENT)
        dm_extent_split(extent, dm_round_up(address + 1, DM_WINDOW));
}

void dm_extent_set_pages(struct dm_extent *extent, struct dm_bitmap mapped,
                         struct dm_bitmap missing)
{
    extent->mapped = mapped;
    extent->missing = missing;
    derive_place(extent);
    if (extent->place == DM_PRESENT)
        extent->maybe_mapped = false;
    if (extent->image != NULL)
        dm_image_changed(extent->image);
    else
        dm_extent_changed(extent);
}

void dm_extent_note_mapped(struct dm_extent *extent, struct dm_bitmap pages)
{
    extent->wanted = dm_bitmap_minus(extent->wanted, pages);
    extent->pmd = DM_PMD_TABLE;
    extent->unreadable = 0;
    extent->exposed = extent->written = false;
    dm_extent_set_pages(extent, dm_bitmap_or(extent->mapped, pages),
                        dm_bitmap_minus(extent->missing, pages));
}

/* To assume too many loses nothing: a hole reads as zeros. A source's holes were split off before.
 */
static struct dm_bitmap pages_in_frame(const struct dm_extent *extent, struct dm_ram ram)
{
    struct dm_bitmap all = dm_bitmap_minus(dm_extent_all(extent), extent->missing);
    struct dm_survey survey;

    if (extent->source != NULL || !dm_bitmap_any(dm_bitmap_minus(all, extent->mapped)) ||
        dm_survey_take(&survey, dm_shifted(dm_extent_range(extent), ram.address)) < 0 ||
        !survey.sure)
        return all;
    return dm_bitmap_and(all, dm_bitmap_or(dm_survey_pages(&survey), extent->mapped));
}

void dm_extent_note_isolated(struct dm_extent *extent, struct dm_ram ram, size_t size)
{
    dm_extent_split(extent, extent->node.start + size);

    struct dm_image *image = dm_image_of(extent);
    struct dm_bitmap pages = pages_in_frame(extent, ram);
    enum dm_frame_kind kind = dm_ram_kind(ram);

    DM_ASSERT(image->isolated == NULL && !dm_image_in_transfer(image));
    image->isolated = dm_frame_pages_new(image->pool, ram, size, pages);
    image->isolated->intact = size == DM_WINDOW && kind == DM_FRAME_HUGE;
    image->saved = image->from_source = false;
    extent->pmd = size == DM_WINDOW && kind != DM_FRAME_SMALL ? DM_PMD_NONE : DM_PMD_TABLE;
    extent->unshared_after = 0;
    extent->refaults.count = 0;
    dm_extent_set_pages(extent, DM_NO_PAGES, dm_bitmap_or(extent->missing, pages));
}

void dm_extent_forget_bytes(struct dm_extent *extent)
{
    dm_image_leave(extent);
    dm_extent_unwant(extent);
    extent->trouble = extent->unreadable = 0;
    extent->unflushed = extent->flushing = extent->deferred = false;
    extent->diverged = extent->source != NULL && extent->source->map == NULL;
    dm_extent_set_pages(extent, DM_NO_PAGES, DM_NO_PAGES);
}

bool dm_extent_want(struct dm_extent *extent, struct dm_bitmap pages, enum dm_urgency urgency)
{
    if (!dm_bitmap_any(pages) ||
        (extent->urgency >= urgency && !dm_bitmap_any(dm_bitmap_minus(pages, extent->wanted))))
        return false;
    extent->wanted = dm_bitmap_or(extent->wanted, pages);
    if (urgency == DM_URGENT || extent->urgency == DM_UNWANTED)
        extent->urgency = urgency;
    extent->unreadable = 0;
    dm_extent_changed(extent);
    return true;
}

void dm_extent_unwant(struct dm_extent *extent)
{
    extent->maybe_mapped |= extent->interrupted;
    extent->wanted = DM_NO_PAGES;
    extent->urgency = DM_UNWANTED;
    extent->fill = DM_FILL_SHARED;
    extent->interrupted = false;
}

void dm_extent_mark_dirty(struct dm_extent *extent)
{
    extent->unflushed = dm_extent_writes_back(extent);
    dm_space.unflushed |= extent->unflushed;
}

bool dm_space_covers(struct dm_range pages)
{
    while (pages.start < pages.end) {
        const struct dm_extent *extent = dm_extent_at(pages.start);
        if (extent == NULL)
            return false;
        pages.start = extent->node.end;
    }
    return true;
}

bool dm_space_next_run(struct dm_range *run)
{
    const struct dm_extent *extent =
        dm_tree_next(&dm_space.extents, NULL, (struct dm_range){run->end, UINTPTR_MAX});

    if (extent == NULL)
        return false;
    for (run->start = extent->node.start; extent != NULL; extent = dm_extent_at(run->end))
        run->end = extent->node.end;
    return true;
}

bool dm_space_next_gap(struct dm_range *rest, struct dm_range *gap)
{
    while (rest->start < rest->end) {
        const struct dm_extent *next = dm_tree_next(&dm_space.extents, NULL, *rest);
        *gap = (struct dm_range){rest->start, next != NULL ? next->node.start : rest->end};
        rest->start = next != NULL ? next->node.end : rest->end;
        if (gap->start < gap->end)
            return true;
    }
    return false;
}
