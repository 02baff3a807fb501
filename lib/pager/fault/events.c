/*
 * The kernel queues an UNMAP or REMAP event only after it has made the change and dropped its lock.
 * So another thread can move memory into a freed range, and report that first. Two things keep the
 * late event from being applied to the newcomer, until mmap_changing is next seen clear:
 *  - What a REMAP lands on is set aside at a shadow address, for the late event to find there.
 *  - An UNMAP of a range that has just arrived is believed only if the kernel agrees.
 */
#include "pager/fault/fault.h"

#include "os/records.h"
#include "os/sys.h"
#include "os/thread.h"
#include "pager/core/core.h"
#include "pager/reclaim/reclaim.h"
#include "pager/uffd/uffd.h"
#include "space/block.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/holds.h"
#include "space/residency.h"

#include <signal.h>

#define SHADOW ((uintptr_t)1 << 62)
#define REGISTER_TRIES 250

struct arrival {
    struct dm_node node;
    bool doubted; /* an UNMAP has been disbelieved: the range may have been mapped over */
};

static struct dm_tree arrivals;
static struct dm_range unregistered; /* around all that has been while mmap_changing was set */

void dm_events_init(void)
{
    arrivals = (struct dm_tree){0};
    unregistered = (struct dm_range){0, 0};
}

static struct dm_extent *first_in(struct dm_range pages)
{
    return dm_tree_next(&dm_space.extents, NULL, pages);
}

static bool is_occupied(struct dm_range pages)
{
    return first_in(pages) != NULL;
}

void dm_forget_range(struct dm_range pages)
{
    dm_locks_carry(pages, 0);
    dm_holds_carry(pages, 0);
    dm_space_cut(pages);
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent)
        dm_extent_free(extent);
    dm_blocks_cut(pages);
    DM_TREE_EACH(block, &dm_space.blocks, pages, struct dm_block) {
        struct dm_group *group = block->group;
        dm_block_free(block);
        dm_locks_group_changed(group);
    }
    dm_mappings_note_release();
}

/* The two ranges of an mremap never overlap. */
static void carry(struct dm_range from, uintptr_t to)
{
    dm_space_cut(from);
    for (struct dm_extent *extent; (extent = first_in(from)) != NULL;) {
        /* Whether protection survives the move depends on the kernel. */
        if (extent->place == DM_PRESENT)
            dm_extent_mark_dirty(extent);
        dm_extent_move(extent, to + (extent->node.start - from.start));
    }
    dm_blocks_cut(from);
    for (struct dm_block *block; (block = dm_tree_next(&dm_space.blocks, NULL, from)) != NULL;)
        dm_block_move(block, to + (block->node.start - from.start));
    dm_holds_carry(from, to);
    dm_locks_carry(from, to);
}

static void clear_arrivals(struct dm_range pages)
{
    DM_TREE_EACH(arrival, &arrivals, pages, struct arrival) {
        dm_tree_remove(&arrivals, &arrival->node);
        DM_DELETE(arrival);
    }
}

/* Unregistered, its evicted pages would read as zeros. Other errors mean that it has gone. */
static void register_again(struct dm_range pages)
{
    for (int tries = 1; dm_uffd_register(pages) == -ENOMEM; tries++) {
        if (tries == REGISTER_TRIES)
            dm_die(SIGBUS, "out of memory or mappings to go on paging what mremap has moved");
        dm_sleep(DM_MILLISECOND);
    }
}

static void record_remap(struct dm_range from, uintptr_t start)
{
    struct dm_range to = dm_shifted(from, start);
    struct dm_range shadow = dm_shifted(from, from.start | SHADOW);

    DM_TREE_EACH(arrival, &arrivals, to, struct arrival) {
        if (arrival->doubted)
            dm_forget_range(dm_common(to, dm_node_range(&arrival->node)));
    }
    if (is_occupied(to)) {
        dm_forget_range(dm_shifted(to, to.start | SHADOW));
        carry(to, to.start | SHADOW);
    }
    dm_forget_range(to);
    carry(is_occupied(shadow) ? shadow : from, to.start);
    if (dm_overlap(unregistered, to) && is_occupied(to))
        register_again(to);
    clear_arrivals(to);
    dm_tree_insert(&arrivals, &DM_NEW(struct arrival)->node, to);
}

static void record_unmap(struct dm_range pages)
{
    uintptr_t done = pages.start;

    dm_forget_range(dm_shifted(pages, pages.start | SHADOW));
    DM_TREE_EACH(arrival, &arrivals, pages, struct arrival) {
        struct dm_range common = dm_common(pages, dm_node_range(&arrival->node));
        if (!dm_uffd_is_registered(common, true))
            continue;
        arrival->doubted = true;
        dm_forget_range((struct dm_range){done, common.start});
        done = common.end;
    }
    dm_forget_range((struct dm_range){done, pages.end});
}

/* Returns the part that is in the range. */
static struct dm_extent *cut_to(struct dm_extent *extent, struct dm_range pages)
{
    dm_extent_split(extent, pages.end);
    dm_extent_split(extent, pages.start);
    return first_in(pages);
}

/* Pages that are not in place become zeros at once, which MADV_FREE allows too. */
static void discard_missing(struct dm_extent *extent, struct dm_range pages)
{
    pages = dm_common(pages, dm_extent_range(extent));

    struct dm_bitmap gone =
        dm_bitmap_and(extent->missing, dm_bitmap_range(dm_extent_page(extent, pages.start),
                                                       dm_extent_page(extent, pages.end)));

    if (!dm_bitmap_any(gone))
        return;
    extent->wanted = dm_bitmap_minus(extent->wanted, gone);
    dm_extent_set_pages(extent, extent->mapped, dm_bitmap_minus(extent->missing, gone));
}

static void record_remove(struct dm_range pages)
{
    for (struct dm_extent *extent; (extent = first_in(pages)) != NULL;) {
        /* A change that is in swap, between two ranges that are dropped, must not go with them. */
        if (extent->place == DM_PRESENT && dm_extent_writes_back(extent))
            extent = cut_to(extent, pages);
        if (dm_extent_has_mapped(extent) && dm_settle_begin(extent, pages))
            continue;
        if (extent->place == DM_AWAY && (extent->source != NULL || extent->unreadable != 0)) {
            extent = cut_to(extent, pages);
            dm_extent_forget_bytes(extent);
        } else if (extent->place != DM_ABSENT) {
            discard_missing(extent, pages);
        }
        pages.start = extent->node.end;
    }
}

static void trust_arrivals(void)
{
    if (arrivals.count == 0)
        return;
    clear_arrivals(DM_EVERYWHERE);
    dm_forget_range((struct dm_range){SHADOW, SHADOW + SHADOW});
}

void dm_event_record(const struct dm_message *event)
{
    if (event->after_calm)
        trust_arrivals();
    if (event->kind == DM_MESSAGE_REMOVE)
        record_remove(event->range);
    else if (event->kind == DM_MESSAGE_UNMAP)
        record_unmap(event->range);
    else if (event->kind == DM_MESSAGE_REMAP && event->range.start < event->range.end)
        record_remap(event->range, event->to);
}

void dm_events_note_unregistered(struct dm_range pages)
{
    if (!dm_uffd_mmap_changing())
        return;
    if (unregistered.end != 0)
        pages.start = dm_min(pages.start, unregistered.start);
    unregistered = (struct dm_range){pages.start, dm_max(pages.end, unregistered.end)};
}

bool dm_events_in_doubt(void)
{
    return arrivals.count != 0 || unregistered.end != 0;
}

void dm_events_all_in(void)
{
    trust_arrivals();
    unregistered = (struct dm_range){0, 0};
}
