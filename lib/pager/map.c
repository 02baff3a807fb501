#include "pager/map.h"

#include "os/descriptors.h"
#include "os/memory.h"
#include "os/records.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/calls.h"
#include "pager/chore.h"
#include "pager/demand.h"
#include "pager/events.h"
#include "pager/flush.h"
#include "pager/inbox.h"
#include "pager/load.h"
#include "pager/regions.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/holds.h"
#include "space/tally.h"

#include <fcntl.h>
#include <string.h>

#define WRITE_BACK_PERIOD (5 * DM_SECOND)

static struct {
    struct dm_list all;
    uint64_t write_back_at;
} maps;

#define MAPS_EACH(map) DM_LIST_EACH(map, &maps.all, struct dm_paged_map, link)
#define EXTENTS_EACH(extent, range) DM_TREE_EACH(extent, &dm_space.extents, range, struct dm_extent)

void dm_paged_maps_init(void)
{
    dm_list_init(&maps.all);
    maps.write_back_at = DM_NEVER;
}

static struct dm_paged_map *map_of(const struct dm_extent *extent)
{
    return extent->source != NULL ? extent->source->map : NULL;
}

static size_t gates_size(const struct dm_paged_map *map)
{
    return ((map->pages.end - map->pages.start) / DM_MAP_GRAIN + 1) * sizeof *map->gates;
}

static _Atomic uint32_t *gate_at(const struct dm_paged_map *map, uint64_t offset)
{
    return &map->gates[offset / DM_MAP_GRAIN];
}

size_t dm_map_grain(const struct dm_extent *extent)
{
    return map_of(extent) != NULL ? DM_MAP_GRAIN : DM_WINDOW;
}

struct dm_group *dm_map_group(const struct dm_extent *extent)
{
    return map_of(extent) != NULL ? map_of(extent)->group : NULL;
}

/* Huge pages can be moved only into writable memory, so until then protection stands in. */
static bool forbid_writes(struct dm_paged_map *map)
{
    map->forbidden =
        dm_sys(mprotect, map->pages.start, map->pages.end - map->pages.start, PROT_READ) == 0;
    return map->forbidden;
}

bool dm_map_forbid_writes(const struct dm_extent *extent)
{
    if (map_of(extent) == NULL || dm_extent_writes_back(extent))
        return false;
    (void)forbid_writes(map_of(extent));
    return true;
}

bool dm_map_close_gates(const struct dm_extent *extent)
{
    const struct dm_paged_map *map = map_of(extent);
    bool closed = true;

    if (map == NULL)
        return true;
    uint64_t start = extent->source_offset - map->source->start;
    _Atomic uint32_t *last = gate_at(map, start + dm_extent_size(extent) - 1);
    for (_Atomic uint32_t *gate = gate_at(map, start); gate <= last; gate++)
        closed &= (atomic_fetch_and(gate, ~DM_GATE_OPEN) & ~DM_GATE_OPEN) == 0;
    return closed;
}

void dm_pager_map_open_gates(struct dm_paged_map *map, struct dm_range pages)
{
    struct dm_visit visit;

    dm_visit_begin(&visit);
    for (uintptr_t at = dm_round_down(pages.start, DM_MAP_GRAIN); at < pages.end;
         at += DM_MAP_GRAIN) {
        struct dm_range grain = {at, dm_min(at + DM_MAP_GRAIN, map->pages.end)};
        bool kept = dm_space_covers(grain);
        EXTENTS_EACH(extent, grain)
        kept &= extent->tally == DM_KEPT;
        if (kept)
            atomic_fetch_or(gate_at(map, at - map->pages.start), DM_GATE_OPEN);
    }
    dm_visit_end(&visit);
}

/* The threads that were inside gates do not exist here. */
void dm_paged_maps_after_fork(void)
{
    MAPS_EACH(map)
    {
        (void)dm_memory_drop((uintptr_t)map->gates, dm_round_up(gates_size(map), dm_page()));
        map->source->error = 0;
    }
}

bool dm_paged_maps_write_back(void)
{
    if (dm_space.unflushed && maps.write_back_at == DM_NEVER)
        maps.write_back_at = dm_space.now + WRITE_BACK_PERIOD;
    if (dm_space.now < maps.write_back_at) {
        dm_wake_by(maps.write_back_at);
        return false;
    }
    maps.write_back_at = DM_NEVER;
    dm_space.unflushed = false;
    MAPS_EACH(map)
    {
        EXTENTS_EACH(extent, map->pages)
        dm_flush_ask(extent);
    }
    return true;
}

/* ---- Creating ---- */

struct creation {
    struct dm_task task;
    const struct dm_map_spec *spec;
    struct dm_handover handover;
    int socket; /* in the runtime's table */
    struct dm_paged_map *map;
};

static dmem_result handover_failed(long code, struct dm_error *error)
{
    return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot pass the descriptor to the runtime: %s",
                   dm_errno_text(code));
}

static bool step_connect(struct dm_task *task)
{
    struct creation *creation = DM_OWNER(task, struct creation, task);

    creation->socket = dm_handover_connect(&creation->handover);
    return creation->socket >= 0 ||
           dm_task_end(task, handover_failed(creation->socket, task->error));
}

static void free_map(struct dm_paged_map *map)
{
    map->source->map = NULL;
    dm_source_release(map->source);
    dm_memory_unmap((void *)map->gates, gates_size(map));
    dm_list_unlink(&map->link);
    DM_DELETE(map);
}

static void fill_in(struct dm_paged_map *map)
{
    struct dm_extent *extent = dm_extent_new(map->pages, DMEM_POOL_FILE);

    map->group = dm_group_new(0, true);
    dm_list_put_last(&maps.all, &map->link);
    extent->own = extent->bare = extent->file_born = true;
    extent->source = map->source;
    extent->source->users++;
    extent->source_offset = map->source->start;
    (void)dm_member_new(map->group, extent);
    dm_extent_changed(extent);
    dm_holds_carry(map->pages, 0);
}

static struct dm_paged_map *new_map(struct dm_task *task, const struct dm_map_spec *spec, int fd)
{
    struct dm_paged_map *map = DM_NEW(struct dm_paged_map);
    size_t size = dm_round_up(spec->length, dm_page());
    struct dm_source *source =
        dm_source_new(fd, spec->writable ? O_RDWR : O_RDONLY,
                      (dm_pager.settings.disabled & DMEM_CAP_DIRECT_IO) == 0);

    dm_list_init(&map->link);
    map->source = source;
    map->pages.end = size;
    source->map = map;
    source->grows = spec->grows;
    source->start = spec->offset;
    source->end = source->solid = dm_min(spec->offset + spec->length, spec->file_size);
    map->gates = dm_memory_map(gates_size(map), 0);
    if (map->gates == NULL || (spec->writable && !dm_source_track(source, size)))
        task->result = dm_fail(task->error, DMEM_ERR_OUT_OF_MEMORY,
                               "no address space for the records of a map of %zu bytes", size);
    else
        map->pages.start = (uintptr_t)dm_map_registered(task, size, true);
    if (map->pages.start == 0) {
        free_map(map);
        return NULL;
    }
    map->pages.end += map->pages.start;
    if (!spec->writable && !dm_has(DMEM_CAP_WRITE_PROTECT))
        (void)forbid_writes(map);
    fill_in(map);
    return map;
}

static bool step_create(struct dm_task *task)
{
    struct creation *creation = DM_OWNER(task, struct creation, task);
    int fd = -1;

    if (!dm_inbox_is_calm())
        return false;
    long result = dm_handover_receive(creation->socket, &fd, 1);
    dm_close(&creation->socket);
    if (result < 0)
        return dm_task_end(task, handover_failed(result, task->error));
    if (dm_task_reserve(task, 1))
        creation->map = new_map(task, creation->spec, fd);
    else
        dm_close(&fd);
    return true;
}

dmem_result dm_pager_map_create(const struct dm_map_spec *spec, struct dm_paged_map **map,
                                struct dm_error *error)
{
    struct creation creation = {.spec = spec};
    long listening = dm_handover_listen(&creation.handover);
    dmem_result result = listening < 0 ? handover_failed(listening, error)
                                       : dm_call(&creation.task, step_connect, error);

    if (result == DMEM_OK) {
        int socket = dm_handover_accept(&creation.handover);
        (void)dm_handover_send(socket, &spec->fd, 1);
        dm_close(&socket);
        result = dm_call(&creation.task, step_create, error);
    }
    dm_close(&creation.handover.listener);
    *map = creation.map;
    return result;
}

/* ---- Loading ---- */

static void carve_ends(struct dm_range pages)
{
    uintptr_t ends[] = {pages.start, pages.end - 1};

    for (size_t i = 0; i < DM_COUNT(ends); i++) {
        struct dm_extent *extent = dm_extent_at(ends[i]);
        struct dm_range grain = dm_pages_around(dm_point(ends[i]), DM_MAP_GRAIN);
        if (extent != NULL && extent->place == DM_ABSENT)
            dm_extent_split(extent, i == 0 ? grain.start : grain.end);
    }
}

static size_t pool_limit(void)
{
    return dm_min(dm_budget_limit(&dm_pager.budget), dm_pager.budget.pool_max[DMEM_POOL_FILE]);
}

struct declaration {
    struct dm_task task;
    struct dm_range pages; /* that are still to be seen to */
    uintptr_t asked;       /* up to here they have been asked for */
    bool write;
};

static bool ask_for_batch(struct declaration *declaration)
{
    size_t size = declaration->pages.end - declaration->pages.start;

    if (size > pool_limit())
        size = dm_round_up(pool_limit() / 2 + 1, dm_page());
    if (!dm_demand_admit(size))
        return false;

    struct dm_range batch = {declaration->pages.start, declaration->pages.start + size};
    carve_ends(batch);
    EXTENTS_EACH(extent, batch)
    dm_extent_load(extent, DM_URGENT);
    declaration->asked = batch.end;
    return true;
}

/* A write-back that is under way is using the fingerprints. */
static bool mark_written(struct dm_extent *extent, struct dm_range pages)
{
    struct dm_range part = dm_common(pages, dm_extent_range(extent));

    if (dm_flush_is_pending(extent))
        return false;
    if (extent->guarded && dm_uffd_protect(dm_extent_range(extent), false) == 0)
        extent->guarded = false;
    dm_source_mark(extent->source, extent->source_offset + (part.start - extent->node.start),
                   part.end - part.start);
    dm_extent_soil(extent);
    return true;
}

static bool step_declare(struct dm_task *task)
{
    struct declaration *declaration = DM_OWNER(task, struct declaration, task);
    struct dm_range *pages = &declaration->pages;

    for (struct dm_extent *extent; (extent = dm_tree_next(&dm_space.extents, NULL, *pages)) != NULL;
         pages->start = extent->node.end) {
        if (pages->start >= declaration->asked) {
            if (ask_for_batch(declaration))
                dm_wake_by(0);
            return false;
        }
        if (extent->unreadable != 0)
            return dm_task_end(task, dm_load_error(extent, task->error));
        if (extent->place != DM_PRESENT && extent->urgency == DM_UNWANTED)
            dm_extent_load(extent, DM_URGENT);
        if (extent->place != DM_PRESENT || (declaration->write && !mark_written(extent, *pages)))
            return false;
    }
    return true;
}

dmem_result dm_pager_map_declare(struct dm_paged_map *map, struct dm_range pages, bool write,
                                 struct dm_error *error)
{
    struct declaration declaration = {.pages = dm_common(pages, map->pages), .write = write};

    return dm_call(&declaration.task, step_declare, error);
}

void dm_pager_map_read_ahead(struct dm_range pages)
{
    struct dm_visit visit;

    dm_visit_begin(&visit);
    pages.end = dm_min(pages.end, pages.start + dm_round_up(pool_limit() / 4 + 1, dm_page()));
    carve_ends(pages);
    EXTENTS_EACH(extent, pages)
    {
        struct dm_member *member = dm_member_find(dm_map_group(extent), extent);
        if (member != NULL && member->unit.tier == DM_TIER_PLAIN)
            dm_unit_set_tier(&member->unit, DM_TIER_RECENT);
        if (member != NULL)
            dm_extent_load(extent, DM_BACKGROUND);
    }
    dm_visit_end(&visit);
    dm_nudge();
}

void dm_pager_map_retire(struct dm_range pages)
{
    struct dm_visit visit;

    dm_visit_begin(&visit);
    EXTENTS_EACH(extent, pages)
    {
        struct dm_member *member = dm_member_find(dm_map_group(extent), extent);
        if (member == NULL || member->unit.tier == DM_TIER_SOFT || extent->node.end > pages.end)
            continue;
        dm_unit_set_tier(&member->unit, DM_TIER_PLAIN);
        if (member->unit.level == DM_LEVEL_OUT || extent->urgency != DM_UNWANTED)
            continue;
        dm_unit_set_level(&member->unit, DM_LEVEL_CLEANING);
        dm_lru_place_first(&dm_space.lru, &member->unit);
    }
    dm_visit_end(&visit);
    dm_nudge();
}

/* ---- Writing back ---- */

struct syncing {
    struct dm_task task;
    struct dm_paged_map *map;
    struct dm_range pages; /* that may still be on their way */
    bool durably, asked, posted, synced;
};

static void run_sync(struct dm_chore *chore)
{
    chore->result = dm_source_sync(chore->source, chore->offset);
}

static void conclude_sync(struct dm_chore *chore)
{
    if (chore->result < 0)
        chore->source->error = (int)-chore->result;
    ((struct syncing *)chore->context)->synced = true;
}

static dmem_result report(struct dm_source *source, struct dm_error *error)
{
    int code = source->error;

    source->error = 0;
    if (code == 0)
        return DMEM_OK;
    return dm_fail(error, DMEM_ERR_IO, "cannot write the map back to its file: %s",
                   code == ENODATA ? "the file has been truncated" : dm_errno_text(code));
}

static bool step_sync(struct dm_task *task)
{
    struct syncing *syncing = DM_OWNER(task, struct syncing, task);
    struct dm_source *source = syncing->map->source;

    EXTENTS_EACH(extent, syncing->pages)
    {
        if (syncing->asked)
            break;
        dm_flush_ask(extent);
    }
    syncing->asked = true;
    EXTENTS_EACH(extent, syncing->pages)
    {
        if (dm_flush_is_pending(extent))
            return false;
        syncing->pages.start = extent->node.end;
    }
    if (!syncing->posted && source->prints != NULL && (syncing->durably || source->grows)) {
        struct dm_chore *chore = dm_chore_for_source(source);
        chore->offset = source->end;
        chore->context = syncing;
        dm_chore_post(chore, run_sync, conclude_sync);
        syncing->posted = true;
    }
    return syncing->posted == syncing->synced && dm_task_end(task, report(source, task->error));
}

dmem_result dm_pager_map_sync(struct dm_paged_map *map, struct dm_range pages, bool durably,
                              struct dm_error *error)
{
    struct syncing syncing = {
        .map = map, .pages = dm_common(pages, map->pages), .durably = durably};

    return dm_call(&syncing.task, step_sync, error);
}

/* A periodic write-back may have started since, and reads the map's memory. */
static bool step_destroy(struct dm_task *task)
{
    struct dm_paged_map *map = DM_OWNER(task, struct syncing, task)->map;

    EXTENTS_EACH(extent, map->pages)
    {
        if (extent->queue == DM_QUEUE_CHORE)
            return false;
    }
    dm_forget_range(map->pages);
    /* What the program has moved away with mremap goes too. */
    while (!dm_list_empty(&map->group->members))
        dm_forget_range(dm_extent_range(
            DM_OWNER(map->group->members.next, struct dm_member, in_group)->extent));
    dm_group_free(map->group);
    free_map(map);
    return true;
}

dmem_result dm_pager_map_destroy(struct dm_paged_map *map, struct dm_error *error)
{
    struct syncing syncing = {.map = map};
    struct dm_range pages = map->pages;
    dmem_result result = dm_pager_map_sync(map, pages, false, error);

    if (result == DMEM_OK)
        result = dm_call(&syncing.task, step_destroy, error);
    if (result == DMEM_OK)
        dm_memory_unmap((void *)pages.start, pages.end - pages.start);
    return result;
}
