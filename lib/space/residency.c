#include "space/residency.h"

#include "space/extent.h"
#include "space/group.h"
#include "space/image.h"

#include <string.h>

/* After this many madvise calls with no moment of rest, nobody waits for the extent to leave. */
#define REMOVALS_CONTENDED 16

struct dm_space dm_space;

void dm_space_init(enum dm_eviction eviction)
{
    memset(&dm_space, 0, sizeof dm_space);
    for (int queue = 0; queue < DM_QUEUES; queue++)
        dm_list_init(&dm_space.queues[queue]);
    dm_order_init(&dm_space.order, eviction, dm_unit_weight);
    dm_trace_init();
}

enum dm_level dm_extent_level(const struct dm_extent *extent)
{
    unsigned level = DM_LEVEL_ACTIVE;

    if (extent->pins != 0)
        return DM_LEVEL_ACTIVE;
    while (level > DM_LEVEL_OUT && extent->keepers[level] == 0)
        level--;
    return (enum dm_level)level;
}

struct dm_bitmap dm_extent_missing(const struct dm_extent *extent)
{
    return extent->place == DM_ABSENT && extent->source != NULL ? dm_extent_all(extent)
                                                                : extent->missing;
}

bool dm_extent_is_missing(const struct dm_extent *extent)
{
    return extent->place == DM_ABSENT ? extent->source != NULL : extent->place != DM_PRESENT;
}

bool dm_extent_writes_back(const struct dm_extent *extent)
{
    return extent->source != NULL && extent->source->prints != NULL;
}

/* While it waits for other pages, it can neither cool nor leave. */
static enum dm_residency residency_in_ram(const struct dm_extent *extent, bool mapped)
{
    enum dm_level level = dm_extent_level(extent);

    if (level == DM_LEVEL_ACTIVE || extent->urgency != DM_UNWANTED ||
        (mapped && extent->referenced))
        return mapped ? DM_KEPT : DM_ISOLATED;
    if (extent->trouble != 0 || extent->removals >= REMOVALS_CONTENDED)
        return DM_STUCK;
    if (level == DM_LEVEL_OUT)
        return DM_LEAVING;
    if (level == DM_LEVEL_CLEANING)
        return DM_CLEANING;
    return mapped ? DM_TO_COOL : DM_COOL;
}

static bool has_isolated(const struct dm_extent *extent)
{
    return dm_bitmap_any(dm_extent_isolated(extent));
}

enum dm_residency dm_extent_residency(const struct dm_extent *extent)
{
    if (extent->urgency != DM_UNWANTED)
        return DM_COMING;
    if (has_isolated(extent) || dm_extent_has_mapped(extent))
        return residency_in_ram(extent, !has_isolated(extent));
    return dm_extent_is_missing(extent) ? DM_STORED : DM_UNTOUCHED;
}

static struct dm_count count_pages(const struct dm_extent *extent, enum dm_residency residency)
{
    struct dm_bitmap unwanted = dm_bitmap_minus(extent->missing, extent->wanted);
    size_t isolated = dm_bitmap_count(dm_bitmap_and(dm_extent_isolated(extent), unwanted));

    return (struct dm_count){
        .stored = (uint16_t)(dm_bitmap_count(unwanted) - isolated),
        .coming = (uint16_t)dm_bitmap_count(dm_bitmap_minus(extent->wanted, extent->mapped)),
        .isolated = (uint16_t)isolated,
        .mapped = (uint16_t)dm_bitmap_count(extent->mapped),
        .isolated_as = residency_in_ram(extent, false),
        .mapped_as = residency_in_ram(extent, true),
        .soft = extent->soft_keepers != 0 && residency >= DM_COMING};
}

/* The sets of a vast extent have room for only the first of its pages, which are all alike. */
static void spread(const struct dm_extent *extent, size_t bytes[DM_RESIDENCIES])
{
    const struct dm_count *count = &extent->counted;
    size_t known =
        (size_t)(count->stored + count->coming + count->isolated + count->mapped) * dm_page();
    bool alike = dm_extent_size(extent) > DM_WINDOW || known == 0;

    memset(bytes, 0, DM_RESIDENCIES * sizeof *bytes);
    bytes[alike ? extent->residency : DM_UNTOUCHED] = dm_extent_size(extent) - known;
    bytes[DM_STORED] += count->stored * dm_page();
    bytes[DM_COMING] += count->coming * dm_page();
    bytes[count->isolated_as] += count->isolated * dm_page();
    bytes[count->mapped_as] += count->mapped * dm_page();
}

size_t dm_extent_sum(const struct dm_extent *extent, enum dm_residency first,
                     enum dm_residency last)
{
    size_t bytes[DM_RESIDENCIES];

    if (extent->residency == DM_UNCOUNTED)
        return 0;
    spread(extent, bytes);
    return dm_residency_sum(bytes, first, last);
}

static enum dm_queue queue_in_place(const struct dm_extent *extent, enum dm_level level)
{
    if (extent->removals != 0)
        return DM_QUEUE_SETTLE;
    if ((dm_extent_is_pinned(extent, DM_PIN_HELD) && !extent->exposed &&
         extent->place == DM_PRESENT) ||
        extent->lock_tried != (extent->soft_keepers != 0))
        return DM_QUEUE_PIN;
    if (extent->flushing)
        return DM_QUEUE_WRITEBACK;
    if (level == DM_LEVEL_ACTIVE || has_isolated(extent))
        return DM_QUEUE_NONE;
    if (extent->referenced)
        return DM_QUEUE_ACTIVATE;
    if (extent->trouble != 0)
        return DM_QUEUE_RETRY;
    return level == DM_LEVEL_OUT ? DM_QUEUE_ISOLATE_OUT : DM_QUEUE_ISOLATE_COOL;
}

static enum dm_queue queue_aside(const struct dm_extent *extent, enum dm_level level)
{
    bool saved = !extent->unflushed && (extent->image->saved || !dm_extent_uses_store(extent));

    if (extent->flushing)
        return DM_QUEUE_WRITEBACK;
    if (level == DM_LEVEL_OUT)
        return saved ? DM_QUEUE_DROP : DM_QUEUE_WRITE_OUT;
    return level == DM_LEVEL_CLEANING && !saved ? DM_QUEUE_WRITE_AHEAD : DM_QUEUE_NONE;
}

enum dm_queue dm_extent_queue(const struct dm_extent *extent)
{
    const struct dm_image *image = extent->image;
    enum dm_queue queue = DM_QUEUE_NONE;

    if (dm_extent_in_transfer(extent))
        return DM_QUEUE_NONE;
    if (extent->deferred)
        return DM_QUEUE_DEFERRED;
    if (extent->urgency != DM_UNWANTED) {
        bool urgent = extent->urgency == DM_URGENT;
        if (image != NULL &&
            (image->staged != NULL ||
             dm_bitmap_any(dm_bitmap_and(dm_extent_isolated(extent), extent->wanted))))
            return urgent ? DM_QUEUE_INSTALL_URGENT : DM_QUEUE_INSTALL_BACKGROUND;
        return urgent ? DM_QUEUE_READ_URGENT : DM_QUEUE_READ_BACKGROUND;
    }
    if (image != NULL && has_isolated(extent))
        queue = queue_aside(extent, dm_extent_level(extent));
    if (queue == DM_QUEUE_NONE && dm_extent_has_mapped(extent))
        queue = queue_in_place(extent, dm_extent_level(extent));
    return queue == DM_QUEUE_NONE && image != NULL && image->compacting ? DM_QUEUE_WRITE_AHEAD
                                                                        : queue;
}

size_t dm_residency_sum(const size_t bytes[DM_RESIDENCIES], enum dm_residency first,
                        enum dm_residency last)
{
    size_t sum = 0;

    for (unsigned residency = first; residency <= last; residency++)
        sum += bytes[residency];
    return sum;
}

size_t dm_space_sum(unsigned pools, enum dm_residency first, enum dm_residency last)
{
    size_t sum = 0;

    for (unsigned pool = 0; pool < DM_PAGED_POOLS; pool++)
        sum += pools & 1U << pool ? dm_residency_sum(dm_space.bytes[pool], first, last) : 0;
    return sum;
}

size_t dm_space_ram(unsigned pools)
{
    size_t sum = 0;

    for (unsigned pool = 0; pool < DM_PAGED_POOLS; pool++)
        sum += pools & 1U << pool ? dm_space.ram[pool] : 0;
    return sum;
}

size_t dm_group_filled(const struct dm_group *group)
{
    return dm_residency_sum(group->bytes, DM_STORED, DM_STUCK);
}

/* With a `sign` of -1 the product wraps around, as the sum that it is added to then does too. */
static void add_bytes(size_t sums[DM_RESIDENCIES], const size_t bytes[DM_RESIDENCIES], int sign)
{
    for (size_t i = 0; i < DM_RESIDENCIES; i++)
        sums[i] += bytes[i] * (size_t)sign;
}

static void count_in_group(struct dm_group *group, const struct dm_extent *extent,
                           const size_t bytes[DM_RESIDENCIES], int sign)
{
    dm_trace_change(group);
    add_bytes(group->bytes, bytes, sign);
    group->pool_bytes[extent->pool] += dm_extent_size(extent) * (size_t)sign;

    size_t coming = group->bytes[DM_COMING];

    dm_space.claimed -= group->claim;
    group->claim = coming == 0 || group->piecewise ? coming : dm_group_filled(group);
    dm_space.claimed += group->claim;
}

void dm_group_count(struct dm_group *group, const struct dm_extent *extent, int sign)
{
    size_t bytes[DM_RESIDENCIES];

    if (extent->residency == DM_UNCOUNTED)
        return;
    spread(extent, bytes);
    count_in_group(group, extent, bytes, sign);
}

static void count(struct dm_extent *extent, int sign)
{
    size_t bytes[DM_RESIDENCIES];

    if (extent->residency == DM_UNCOUNTED)
        return;
    spread(extent, bytes);
    add_bytes(dm_space.bytes[extent->pool], bytes, sign);
    dm_space.ram[extent->pool] += extent->counted.mapped * dm_page() * (size_t)sign;
    if (extent->counted.soft)
        dm_space.soft_bytes += dm_residency_sum(bytes, DM_COMING, DM_STUCK) * (size_t)sign;
    DM_MEMBERS_EACH(member, extent)
        count_in_group(member->group, extent, bytes, sign);
}

void dm_extent_uncount(struct dm_extent *extent)
{
    count(extent, -1);
    extent->residency = DM_UNCOUNTED;
}

/* A unit's eviction counts once the first of its RAM has gone. */
static void note_departure(const struct dm_extent *extent)
{
    DM_MEMBERS_EACH(member, extent) {
        struct dm_unit *unit = dm_member_unit(member);
        if (unit->departing)
            dm_trace_unit(DM_RECORD_EVICT, unit);
        member->group->stats.evictions += unit->departing;
        dm_space.stats[extent->pool].evictions += unit->departing;
        unit->departing = false;
    }
}

static bool same_count(const struct dm_count *a, const struct dm_count *b)
{
    return a->stored == b->stored && a->coming == b->coming && a->isolated == b->isolated &&
           a->mapped == b->mapped && a->isolated_as == b->isolated_as &&
           a->mapped_as == b->mapped_as && a->soft == b->soft;
}

static void recount(struct dm_extent *extent)
{
    enum dm_residency residency = dm_extent_residency(extent);
    struct dm_count counted = count_pages(extent, residency);

    if (residency == extent->residency && same_count(&counted, &extent->counted))
        return;
    if (residency <= DM_STORED && extent->residency == DM_LEAVING)
        note_departure(extent);
    count(extent, -1);
    extent->residency = residency;
    extent->counted = counted;
    dm_space.recounted = true;
    count(extent, 1);
}

/* A hold has the holes filled later, when all else is in place. */
static void want_for_pins(struct dm_extent *extent)
{
    struct dm_bitmap pages = dm_extent_missing(extent);

    if (dm_extent_is_pinned(extent, DM_PIN_HELD) && extent->place == DM_ABSENT) {
        pages = dm_extent_all(extent);
        extent->fill = DM_FILL_PRIVATE;
    }
    if (!dm_bitmap_any(pages))
        return;
    extent->wanted = dm_bitmap_or(extent->wanted, pages);
    extent->urgency = DM_URGENT;
}

void dm_extent_changed(struct dm_extent *extent)
{
    if (dm_extent_is_pinned(extent, DM_PIN_HELD | DM_PIN_RELEASING) && extent->unreadable == 0)
        want_for_pins(extent);
    recount(extent);
    dm_space.unlocked |= extent->mlocked && extent->soft_keepers == 0;

    enum dm_queue queue = dm_extent_queue(extent);
    if (queue == extent->queue ||
        (extent->queue == DM_QUEUE_WORKER && dm_extent_has_mapped(extent)))
        return;
    extent->queue = queue;
    if (queue == DM_QUEUE_NONE)
        dm_list_unlink(&extent->work);
    else
        dm_list_put_last(&dm_space.queues[queue], &extent->work);
}

void dm_defer(struct dm_extent *extent)
{
    extent->deferred = true;
    dm_extent_changed(extent);
}

void dm_retry_later(struct dm_extent *extent, int code)
{
    extent->trouble = (uint8_t)code;
    extent->unshared_after = 0;
    dm_extent_changed(extent);
}

struct dm_extent *dm_queue_first(enum dm_queue queue)
{
    const struct dm_list *list = &dm_space.queues[queue];

    return dm_list_empty(list) ? NULL : DM_OWNER(list->next, struct dm_extent, work);
}

void dm_extent_lend(struct dm_extent *extent, struct dm_list *work)
{
    extent->queue = DM_QUEUE_WORKER;
    dm_list_put_last(work, &extent->work);
}

void dm_extents_take_back(struct dm_list *work)
{
    DM_LIST_EACH(extent, work, struct dm_extent, work) {
        dm_list_unlink(&extent->work);
        extent->queue = DM_QUEUE_NONE;
        dm_extent_changed(extent);
    }
}

static void add_to(dmem_stats *stats, size_t counter, uint64_t amount)
{
    *(uint64_t *)(void *)((char *)stats + counter) += amount;
}

void dm_extent_stat(const struct dm_extent *extent, size_t counter, uint64_t amount)
{
    add_to(&dm_space.stats[extent->pool], counter, amount);
    DM_MEMBERS_EACH(member, extent)
        add_to(&member->group->stats, counter, amount);
}
