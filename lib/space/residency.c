#include "space/residency.h"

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

    if (extent->held || extent->releasing || extent->needed)
        return DM_LEVEL_ACTIVE;
    while (level > DM_LEVEL_OUT && extent->keepers[level] == 0)
        level--;
    return (enum dm_level)level;
}

bool dm_extent_is_missing(const struct dm_extent *extent)
{
    return extent->place == DM_AWAY ||
           (extent->place == DM_ABSENT && (extent->source != NULL || extent->zeroed));
}

bool dm_extent_writes_back(const struct dm_extent *extent)
{
    return extent->source != NULL && extent->source->prints != NULL;
}

static bool is_aside(const struct dm_extent *extent)
{
    return extent->place == DM_AWAY && extent->image->ram.frame != NULL && !extent->image->reading;
}

enum dm_residency dm_extent_residency(const struct dm_extent *extent)
{
    bool present = extent->place == DM_PRESENT;

    if (extent->urgency != DM_UNWANTED)
        return DM_COMING;
    if (!present && !is_aside(extent))
        return dm_extent_is_missing(extent) ? DM_STORED : DM_UNTOUCHED;

    enum dm_level level = dm_extent_level(extent);
    if (level == DM_LEVEL_ACTIVE)
        return present ? DM_KEPT : DM_ISOLATED;
    if (extent->trouble != 0 || extent->removals >= REMOVALS_CONTENDED)
        return DM_STUCK;
    if (level == DM_LEVEL_OUT)
        return DM_LEAVING;
    if (level == DM_LEVEL_CLEANING)
        return DM_CLEANING;
    return present ? DM_TO_COOL : DM_COOL;
}

static enum dm_queue queue_in_place(const struct dm_extent *extent, enum dm_level level)
{
    if (extent->removals != 0)
        return DM_QUEUE_SETTLE;
    if ((extent->held && !extent->exposed) || extent->lock_tried != (extent->soft_keepers != 0))
        return DM_QUEUE_PIN;
    if (extent->flushing)
        return DM_QUEUE_WRITEBACK;
    if (level == DM_LEVEL_ACTIVE)
        return DM_QUEUE_NONE;
    if (extent->trouble != 0)
        return DM_QUEUE_RETRY;
    return level == DM_LEVEL_OUT ? DM_QUEUE_ISOLATE_OUT : DM_QUEUE_ISOLATE_COOL;
}

static enum dm_queue queue_aside(const struct dm_extent *extent, enum dm_level level)
{
    bool saved = dm_image_is_saved(extent->image);

    if (extent->flushing)
        return DM_QUEUE_WRITEBACK;
    if (level == DM_LEVEL_OUT)
        return saved ? DM_QUEUE_DROP : DM_QUEUE_WRITE_OUT;
    return level == DM_LEVEL_CLEANING && !saved ? DM_QUEUE_WRITE_AHEAD : DM_QUEUE_NONE;
}

enum dm_queue dm_extent_queue(const struct dm_extent *extent)
{
    if (extent->place == DM_AWAY && dm_image_in_transfer(extent->image))
        return DM_QUEUE_NONE;
    if (extent->deferred)
        return DM_QUEUE_DEFERRED;
    if (extent->urgency != DM_UNWANTED && is_aside(extent))
        return DM_QUEUE_INSTALL;
    if (extent->urgency != DM_UNWANTED)
        return extent->urgency == DM_URGENT ? DM_QUEUE_READ_URGENT : DM_QUEUE_READ_BACKGROUND;
    if (extent->place == DM_PRESENT)
        return queue_in_place(extent, dm_extent_level(extent));
    return is_aside(extent) ? queue_aside(extent, dm_extent_level(extent)) : DM_QUEUE_NONE;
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

/* It wraps around when negative, as the sums that it is added to then do too. */
static size_t signed_size(const struct dm_extent *extent, int sign)
{
    return sign > 0 ? dm_extent_size(extent) : 0 - dm_extent_size(extent);
}

void dm_group_count(struct dm_group *group, const struct dm_extent *extent, int sign)
{
    if (extent->residency == DM_UNCOUNTED)
        return;
    dm_trace_change(group);
    group->bytes[extent->residency] += signed_size(extent, sign);
    group->pool_bytes[extent->pool] += signed_size(extent, sign);

    size_t coming = group->bytes[DM_COMING];
    dm_space.claimed -= group->claim;
    group->claim = coming == 0 || group->piecewise ? coming : dm_group_filled(group);
    dm_space.claimed += group->claim;
}

static void count(struct dm_extent *extent, int sign)
{
    if (extent->residency == DM_UNCOUNTED)
        return;
    dm_space.bytes[extent->pool][extent->residency] += signed_size(extent, sign);
    dm_space.ram[extent->pool] += extent->counted_ram ? signed_size(extent, sign) : 0;
    dm_space.soft_bytes += extent->counted_soft ? signed_size(extent, sign) : 0;
    DM_MEMBERS_EACH(member, extent)
        dm_group_count(member->group, extent, sign);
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

static void recount(struct dm_extent *extent)
{
    enum dm_residency residency = dm_extent_residency(extent);
    bool ram = extent->place == DM_PRESENT;
    bool soft = extent->soft_keepers != 0 && residency >= DM_COMING;

    if (residency == extent->residency && ram == extent->counted_ram &&
        soft == extent->counted_soft)
        return;
    if (residency == DM_STORED && extent->residency == DM_LEAVING)
        note_departure(extent);
    count(extent, -1);
    extent->residency = residency;
    extent->counted_ram = ram;
    extent->counted_soft = soft;
    dm_space.recounted = true;
    count(extent, 1);
}

void dm_extent_changed(struct dm_extent *extent)
{
    bool must_return =
        extent->held || (extent->releasing && !extent->zeroed && dm_extent_is_missing(extent));

    if (extent->place == DM_PRESENT)
        extent->urgency = DM_UNWANTED;
    else if (must_return && extent->unreadable == 0)
        extent->urgency = DM_URGENT;
    recount(extent);
    dm_space.unlocked |= extent->mlocked && extent->soft_keepers == 0;

    enum dm_queue queue = dm_extent_queue(extent);
    if (queue == extent->queue || (extent->queue == DM_QUEUE_WORKER && extent->place == DM_PRESENT))
        return;
    extent->queue = queue;
    if (queue == DM_QUEUE_NONE)
        dm_list_unlink(&extent->work);
    else
        dm_list_put_last(&dm_space.queues[queue], &extent->work);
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
