/* Which pages a fault brings, where that is not all of a group: lib/policy's decisions, applied. */
#include "os/records.h"
#include "pager/reclaim/reclaim.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/image.h"
#include "space/residency.h"

/* Of small objects, at most this share of a group is mapped before it is touched. */
#define AHEAD_SHARE 32
#define AHEAD_MIN 8

bool dm_extent_is_by_page(const struct dm_extent *extent)
{
    DM_MEMBERS_EACH(member, extent) {
        if (!member->group->by_page || member->unit.tier != DM_TIER_PLAIN)
            return false;
    }
    return extent->source == NULL;
}

/* ---- Stays ---- */

static uint32_t seed_of(const struct dm_extent *extent, uint32_t stay)
{
    return (uint32_t)(extent->node.start / DM_WINDOW) * 8191 + stay;
}

static void learn(struct dm_group *group)
{
    const struct dm_adaptive *adaptive = &group->adaptive;
    struct dm_samples samples = {0};

    DM_GROUP_EACH(member, group) {
        if (member->extent->history != NULL)
            dm_history_count(member->extent->history, seed_of(member->extent, adaptive->stays),
                             &samples);
    }
    DM_GROUP_EACH(member, group) {
        if (member->extent->history != NULL)
            dm_history_judge(member->extent->history, seed_of(member->extent, adaptive->stays),
                             &samples, !adaptive->by_page);
    }
}

static void load_learned(struct dm_group *group)
{
    DM_GROUP_EACH(member, group) {
        struct dm_extent *extent = member->extent;

        if (extent->history == NULL)
            continue;

        struct dm_bitmap pages =
            dm_bitmap_and(dm_history_batch(extent->history, seed_of(extent, group->adaptive.stays)),
                          extent->missing);

        if (!dm_bitmap_any(pages) || !dm_demand_admit(dm_bitmap_count(pages) * dm_page()))
            continue;
        group->adaptive.touched += dm_bitmap_count(pages);
        dm_unit_use(&member->unit);
        (void)dm_extent_want(extent, pages, DM_URGENT);
        dm_reclaim_note_growth();
    }
}

static void trace_last_stay(struct dm_group *group)
{
    const struct dm_adaptive *adaptive = &group->adaptive;

    if (adaptive->stays != 0)
        dm_trace_stay(group,
                      adaptive->by_page ? adaptive->touched * dm_page() : dm_group_filled(group),
                      group->stats.bytes_read - adaptive->read);
}

bool dm_paging_begin_stay(struct dm_group *group)
{
    struct dm_adaptive *adaptive = &group->adaptive;

    if (group->bytes[DM_STORED] == 0 || dm_residency_sum(group->bytes, DM_COMING, DM_STUCK) != 0)
        return false;
    trace_last_stay(group);
    learn(group);
    dm_adaptive_begin_stay(adaptive, &dm_space.precedent);
    adaptive->read = group->stats.bytes_read;
    if (adaptive->by_page) {
        dm_group_set_piecewise(group, true);
        group->by_page = true;
        load_learned(group);
    }
    return true;
}

/* The extent that it takes them from is copied, and not moved, so it takes them from one. */
void dm_paging_probe(struct dm_group *group, uintptr_t touched)
{
    size_t skip = (group->adaptive.stays * (size_t)2654435761U * dm_page()) %
                  dm_max(group->bytes[DM_COMING], 1);

    group->adaptive.probing = false;
    DM_GROUP_EACH(member, group) {
        struct dm_extent *extent = member->extent;
        size_t coming = dm_extent_sum(extent, DM_COMING, DM_COMING);

        if (skip >= coming) {
            skip -= coming;
            continue;
        }
        if (extent->queue != DM_QUEUE_READ_URGENT || extent->source != NULL ||
            !dm_member_is_only(member) || coming < DM_FAULT_COST * dm_page())
            return;

        size_t page = dm_min(dm_extent_page(extent, touched), DM_WINDOW_PAGES);
        struct dm_bitmap left_out = dm_adaptive_probe(
            &group->adaptive, dm_bitmap_minus(extent->missing, dm_bitmap_range(page, page + 1)));

        extent->wanted = dm_bitmap_minus(extent->wanted, left_out);
        dm_extent_changed(extent);
        group->adaptive.probing = true;
        return;
    }
}

/* ---- Faults ---- */

static struct dm_group *first_group(const struct dm_extent *extent)
{
    return DM_OWNER(extent->members.next, struct dm_member, in_extent)->group;
}

static void note_used(struct dm_extent *extent, struct dm_bitmap pages)
{
    if (extent->history == NULL)
        extent->history = DM_NEW(struct dm_history);
    extent->history->used = dm_bitmap_or(extent->history->used, pages);
}

/* Pages that need no fault do not break a run. */
static struct dm_bitmap next_in_order(struct dm_extent *extent, size_t page, size_t *count)
{
    struct dm_sequences *sequences = &first_group(extent)->sequences;
    uintptr_t base = extent->node.start / dm_page();

    *count = dm_sequences_note(sequences, base + page, DM_WINDOW / dm_page());

    size_t end = *count >= DM_WINDOW_PAGES ? DM_WINDOW_PAGES : page + *count;
    size_t next = dm_min(dm_bitmap_next(&extent->missing, end, true), dm_extent_pages(extent));

    if (*count > 1)
        sequences->each[0].next = base + next;
    return dm_bitmap_and(extent->missing,
                         dm_bitmap_range(*count >= DM_WINDOW_PAGES ? 0 : page, end));
}

struct dm_fault_plan dm_paging_plan(struct dm_extent *extent, uintptr_t address)
{
    struct dm_group *group = first_group(extent);
    struct dm_bitmap isolated = dm_extent_isolated(extent);
    size_t page = dm_extent_page(extent, address);
    size_t count;
    struct dm_fault_plan plan = {.pages = next_in_order(extent, page, &count)};

    plan.in_order = group->sequences.each[0].size >= DM_WINDOW_PAGES;
    if (dm_bitmap_has(&isolated, page)) {
        bool is_short = dm_reclaim_is_short(1U << extent->pool);

        bool by_page_so_far = extent->refaults.count != 0;

        if (plan.in_order ||
            dm_refaults_note(&extent->refaults, is_short, !is_short && dm_process_is_quiet())) {
            plan.pages = isolated;
            if (by_page_so_far && is_short && group->bytes[DM_STORED] == 0)
                dm_adaptive_note_dense(&group->adaptive);
        }
        plan.pages = dm_bitmap_and(plan.pages, isolated);
        plan.in_order = false;
        return plan;
    }
    if (!dm_group_is_adaptive(group))
        return plan;

    size_t rest = (group->bytes[DM_STORED] + group->bytes[DM_COMING]) / dm_page();
    bool fits = dm_group_fits(group, 0) && !dm_thrash_goes_on(&group->thrash, dm_space.now);

    if (count < DM_WINDOW_PAGES)
        note_used(extent, plan.pages);
    plan.rest = dm_adaptive_note_fault(&group->adaptive, dm_bitmap_count(plan.pages),
                                       fits ? rest : SIZE_MAX, dm_space.now, &dm_space.precedent);
    return plan;
}

/* ---- First touches ---- */

static bool has_content(const struct dm_group *group, uintptr_t address)
{
    const struct dm_extent *extent = dm_extent_at(address);

    if (extent == NULL || extent->place == DM_ABSENT || dm_member_find(group, extent) == NULL)
        return false;

    struct dm_bitmap content = dm_bitmap_or(extent->mapped, extent->missing);

    return dm_bitmap_has(&content, dm_extent_page(extent, address)) &&
           2 * dm_bitmap_count(content) > dm_extent_pages(extent);
}

struct dm_bitmap dm_paging_first_touch(struct dm_extent *extent, uintptr_t address, bool write)
{
    struct dm_group *group = first_group(extent);
    struct dm_first_touch touch = {
        .content = dm_bitmap_or(extent->mapped, extent->missing),
        .page = dm_extent_page(extent, address),
        .pages = dm_extent_pages(extent),
        .after_full = has_content(group, extent->node.start - 1),
        .before_full = has_content(group, extent->node.end),
        .is_window = dm_extent_size(extent) == DM_WINDOW,
        .most = extent->large
                    ? DM_WINDOW_PAGES
                    : dm_max(dm_group_filled(group) / AHEAD_SHARE / dm_page(), AHEAD_MIN)};
    bool scattered;
    struct dm_bitmap pages = dm_first_touch_pages(&touch, &group->credit, &scattered);

    if (!scattered && (write || extent->own))
        extent->fill = DM_FILL_PRIVATE;
    /* It may be on record, and have been discarded since. */
    dm_bitmap_add(&pages, touch.page);
    return pages;
}
