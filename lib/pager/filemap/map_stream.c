/*
 * Streams through a cached file. What is read ahead outranks plain memory, so that it is still
 * there when its reader arrives; what the reader has finished with is the first to go.
 */
#include "pager/core/core.h"
#include "pager/filemap/filemap.h"
#include "pager/reclaim/reclaim.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/residency.h"

#define AHEAD_MAX (8 * DM_WINDOW)

/* Read-ahead is at most this many times what a stream has covered, in case it was chance. */
#define RAMP 4

/* For this long, a stream's place is safe from accesses that are not in order. */
#define TENURE (5 * DM_SECOND)

static _Atomic bool any_passed;

/* The streams whose read-ahead has its rank, from the one that has stood still for longest. */
static struct {
    struct dm_list streams;
    size_t bytes;
} favour;

void dm_map_streams_init(void)
{
    dm_list_init(&favour.streams);
    favour.bytes = 0;
}

/* No address of a cached file is known to the program, so none is in a group or a lock. */
static void set_tier(struct dm_range pages, enum dm_tier tier)
{
    if (pages.start >= pages.end)
        return;
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent)
        dm_unit_set_tier(dm_map_unit(extent), tier);
}

static void count_favoured(struct dm_stream *stream, size_t bytes)
{
    favour.bytes += bytes - stream->favoured;
    stream->favoured = bytes;
}

static void forsake(struct dm_stream *stream)
{
    set_tier(stream->kept, DM_TIER_PLAIN);
    count_favoured(stream, 0);
    dm_list_unlink(&stream->link);
}

/* Nothing tells a slow reader from one that has stopped, so together they get half of the room. */
static void favour_stream(struct dm_stream *stream)
{
    struct dm_range ahead = {stream->at, dm_max(stream->kept.end, stream->at)};

    dm_space_cut_absent(ahead, DM_MAP_GRAIN);
    set_tier(ahead, DM_TIER_RECENT);
    count_favoured(stream, ahead.end - ahead.start);
    dm_list_put_last(&favour.streams, &stream->link);
    while (favour.bytes > dm_map_room() / 2 && favour.streams.next != &stream->link)
        forsake(DM_OWNER(favour.streams.next, struct dm_stream, link));
}

void dm_map_streams_begin(struct dm_paged_map *map)
{
    for (size_t i = 0; i < DM_MAP_STREAMS; i++)
        dm_list_init(&map->streams[i].link);
}

void dm_map_streams_end(struct dm_paged_map *map)
{
    for (size_t i = 0; i < DM_MAP_STREAMS; i++)
        forsake(&map->streams[i]);
}

/* While there is room, pages stay in place, and reading them again costs nothing. */
static void retire(struct dm_stream *stream)
{
    struct dm_range behind = {stream->kept.start, stream->at};

    if (behind.start >= behind.end)
        return;
    DM_TREE_EACH(extent, &dm_space.extents, behind, struct dm_extent) {
        struct dm_unit *unit = dm_map_unit(extent);
        if (extent->node.end > behind.end)
            break;
        stream->kept.start = extent->node.end;
        dm_unit_set_tier(unit, DM_TIER_PLAIN);
        if (unit->level == DM_LEVEL_OUT || extent->urgency != DM_UNWANTED)
            continue;
        if (dm_reclaim_is_short(1U << DMEM_POOL_FILE)) {
            dm_unit_set_level(unit, DM_LEVEL_CLEANING);
            dm_nudge();
        }
        dm_order_place_first(&dm_space.order, unit);
    }
}

static bool is_last(const struct dm_paged_map *map, uintptr_t grain)
{
    return grain + DM_MAP_GRAIN - map->pages.start >= map->source->end;
}

/* In whole windows if it can, since those arrive as huge pages. */
static void read_ahead(const struct dm_paged_map *map, struct dm_stream *stream)
{
    size_t depth =
        dm_min(dm_min(AHEAD_MAX, dm_map_room() / 4), RAMP * (stream->at - stream->start));
    size_t unit = depth >= 2 * DM_WINDOW ? DM_WINDOW : DM_MAP_GRAIN;
    struct dm_range more = {dm_max(stream->kept.end, stream->at),
                            dm_min(dm_round_down(stream->at + depth, unit), map->covered)};

    if (more.start >= more.end)
        return;
    dm_map_ask(more);
    stream->kept.end = more.end;
    for (uintptr_t at = dm_max(more.start, stream->at + DM_MAP_GRAIN); at < more.end;
         at += DM_MAP_GRAIN) {
        if (at % unit == 0 || is_last(map, at))
            atomic_fetch_or(dm_gate_at(map, at - map->pages.start), DM_GATE_MARKED);
    }
    dm_nudge();
}

static struct dm_stream *stream_near(struct dm_paged_map *map, uintptr_t grain)
{
    struct dm_stream *least = &map->streams[0];

    for (struct dm_stream *stream = least; stream < map->streams + DM_MAP_STREAMS; stream++) {
        if (grain >= stream->kept.start &&
            grain <= dm_max(stream->at + DM_MAP_GRAIN, stream->kept.end))
            return stream;
        if (stream->worth_until < least->worth_until)
            least = stream;
    }
    forsake(least);
    least->start = least->at = grain;
    least->kept = (struct dm_range){grain, grain};
    least->worth_until = dm_space.now;
    return least;
}

static void follow(struct dm_paged_map *map, uintptr_t grain)
{
    struct dm_stream *stream = stream_near(map, grain);

    if (grain <= stream->at)
        return;
    stream->at = grain;
    stream->worth_until = dm_space.now + TENURE;
    retire(stream);
    read_ahead(map, stream);
    if (is_last(map, grain))
        forsake(stream);
    else
        favour_stream(stream);
}

static void follow_passes(struct dm_paged_map *map)
{
    size_t oldest = map->passes;

    for (size_t i = 0; i < DM_MAP_PASSES; i++) {
        _Atomic uintptr_t *slot = &map->passed[(oldest + i) % DM_MAP_PASSES];
        uintptr_t grain = *slot != 0 ? atomic_exchange(slot, 0) : 0;
        if (grain != 0)
            follow(map, grain);
    }
}

void dm_map_follow(struct dm_paged_map *map, uintptr_t grain)
{
    follow_passes(map);
    follow(map, grain);
}

void dm_pager_map_pass(struct dm_paged_map *map, size_t offset)
{
    atomic_fetch_and(dm_gate_at(map, offset), ~DM_GATE_MARKED);
    map->passed[map->passes++ % DM_MAP_PASSES] =
        map->pages.start + dm_round_down(offset, DM_MAP_GRAIN);
    any_passed = true;
    dm_nudge();
}

bool dm_map_streams_run(void)
{
    if (!any_passed || !atomic_exchange(&any_passed, false))
        return false;
    DM_LIST_EACH(map, dm_paged_maps(), struct dm_paged_map, link)
        follow_passes(map);
    return true;
}
