/* Loading parts of a map for a call: declared ranges, and the grains behind gates. */
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/calls/calls.h"
#include "pager/filemap/filemap.h"
#include "pager/io/io.h"
#include "pager/reclaim/reclaim.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/residency.h"

/* The most that one read or write through gates asks for ahead of its copying. */
#define WANTED_MAX (8 * DM_WINDOW)

size_t dm_map_room(void)
{
    return dm_min(dm_less(dm_budget_limit(&dm_pager.budget), dm_space.soft_bytes),
                  dm_pager.budget.pool_max[DMEM_POOL_FILE]);
}

/* As a touch would, it brings in the whole of the program's groups that have the extent. */
static void ask_for(struct dm_extent *extent)
{
    DM_MEMBERS_EACH(member, extent) {
        if (member->group->evicting)
            return;
    }
    DM_MEMBERS_EACH(member, extent) {
        struct dm_group *group = member->group;
        if (!group->piecewise && !dm_group_fits(group, 0))
            dm_group_set_piecewise(group, true);
        if (!group->piecewise && extent->place != DM_PRESENT && extent->urgency == DM_UNWANTED)
            dm_unit_load(&group->unit, DM_BACKGROUND, false);
    }
    dm_extent_load(extent, DM_URGENT);
    dm_map_open_gates(extent);
}

void dm_map_ask(struct dm_range pages)
{
    dm_space_cut_absent(pages, DM_MAP_GRAIN);
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent)
        ask_for(extent);
}

/* Returns true once the extent is in place, or the task has failed. It may have left again. */
static bool await(struct dm_task *task, const struct dm_extent *extent, struct dm_range pages)
{
    if (extent->place == DM_PRESENT)
        return true;
    if (extent->unreadable != 0)
        return dm_task_end(task, dm_load_error(extent, task->error));
    if (extent->urgency == DM_UNWANTED)
        dm_map_ask(dm_common(pages, dm_extent_range(extent)));
    return false;
}

/* ---- Declared ranges ---- */

struct declaration {
    struct dm_task task;
    struct dm_paged_map *map;
    struct dm_range pages; /* that are still to be seen to */
    uintptr_t asked;       /* up to here they have been asked for */
    bool write, begun;
};

static bool ask_for_batch(struct declaration *declaration)
{
    struct dm_range batch = declaration->pages;
    size_t room = dm_map_room();

    if (batch.end - batch.start > room) {
        size_t unit = room >= 4 * DM_WINDOW ? DM_WINDOW : DM_MAP_GRAIN;
        batch.end =
            dm_max(dm_round_down(batch.start + room / 2, unit), dm_round_up(batch.start + 1, unit));
        batch.end = dm_min(batch.end, declaration->pages.end);
    }
    if (!dm_demand_admit(batch.end - batch.start))
        return false;
    dm_map_ask(batch);
    declaration->asked = batch.end;
    return true;
}

/* A write-back that is under way is using the fingerprints. */
static bool mark_written(struct dm_extent *extent, struct dm_range pages)
{
    struct dm_range part = dm_common(pages, dm_extent_range(extent));

    if (!dm_extent_writes_back(extent))
        return true;
    if (dm_writeback_is_pending(extent))
        return false;
    if (extent->write_protected && dm_uffd_protect(dm_extent_range(extent), false) == 0)
        extent->write_protected = false;
    dm_source_mark(extent->source, extent->source_offset + (part.start - extent->node.start),
                   part.end - part.start);
    dm_extent_mark_dirty(extent);
    return true;
}

static bool advance(struct declaration *declaration)
{
    struct dm_range *pages = &declaration->pages;

    while (pages->start < pages->end) {
        if (pages->start >= declaration->asked && !ask_for_batch(declaration))
            return false;

        struct dm_range batch = {pages->start, declaration->asked};
        struct dm_extent *extent = dm_tree_next(&dm_space.extents, NULL, batch);
        if (extent != NULL && !await(&declaration->task, extent, batch))
            return false;
        if (declaration->task.result != DMEM_OK)
            break;
        if (extent != NULL && declaration->write && !mark_written(extent, *pages))
            return false;
        pages->start = extent != NULL ? extent->node.end : batch.end;
    }
    return true;
}

static bool step_declare(struct dm_task *task)
{
    struct declaration *declaration = DM_OWNER(task, struct declaration, task);

    declaration->map->calls += !declaration->begun;
    declaration->begun = true;
    bool over = advance(declaration);
    declaration->map->calls -= over;
    return over;
}

dmem_result dm_pager_map_declare(struct dm_paged_map *map, struct dm_range pages, bool write,
                                 struct dm_error *error)
{
    struct declaration declaration = {.map = map, .pages = pages, .write = write};

    return dm_call(&declaration.task, step_declare, error);
}

/* ---- Gates ---- */

void dm_map_open_gates(const struct dm_extent *extent)
{
    const struct dm_paged_map *map = dm_map_of(extent);

    if (map == NULL || !map->gated || extent->place != DM_PRESENT)
        return;
    for (uintptr_t at = dm_round_up(extent->node.start, DM_MAP_GRAIN);
         at < extent->node.end && dm_min(at + DM_MAP_GRAIN, map->pages.end) <= extent->node.end;
         at += DM_MAP_GRAIN)
        atomic_fetch_or(dm_gate_at(map, at - map->pages.start), DM_GATE_OPEN);
}

bool dm_map_close_gates(const struct dm_extent *extent)
{
    const struct dm_paged_map *map = dm_map_of(extent);
    bool closed = true;

    if (map == NULL)
        return true;
    uint64_t start = extent->source_offset - map->source->start;
    _Atomic uint32_t *last = dm_gate_at(map, start + dm_extent_size(extent) - 1);
    for (_Atomic uint32_t *gate = dm_gate_at(map, start); gate <= last; gate++)
        closed &= *gate == 0 || (atomic_fetch_and(gate, ~DM_GATE_OPEN) & DM_GATE_COUNT) == 0;
    return closed;
}

struct entry {
    struct dm_task task;
    struct dm_paged_map *map;
    struct dm_range grain;
    uintptr_t wanted_end;
    bool asked;
};

/* Entering on the caller's behalf means that it gets to copy, however scarce memory is. */
static bool admit(const struct entry *entry)
{
    _Atomic uint32_t *gate = dm_gate_at(entry->map, entry->grain.start - entry->map->pages.start);

    DM_TREE_EACH(extent, &dm_space.extents, entry->grain, struct dm_extent) {
        if (extent->place != DM_PRESENT)
            return false;
    }
    dm_map_ask(entry->grain);
    atomic_fetch_add(gate, 1);
    atomic_fetch_or(gate, DM_GATE_OPEN);
    return true;
}

static bool begin_entry(struct entry *entry)
{
    struct dm_range wanted = entry->grain;
    uintptr_t most = wanted.start + dm_min(WANTED_MAX, dm_map_room() / 4);

    wanted.end = dm_max(wanted.end, dm_min(entry->wanted_end, dm_round_down(most, DM_MAP_GRAIN)));
    if (!dm_demand_admit(wanted.end - wanted.start))
        return false;
    long result = dm_map_cover(entry->map, wanted.end);
    if (result < 0) {
        entry->task.result = dm_fail(entry->task.error, DMEM_ERR_OUT_OF_MEMORY,
                                     "cannot enlarge the file's map: %s", dm_errno_text(result));
        return true;
    }
    dm_map_follow(entry->map, wanted.start);
    dm_map_ask(wanted);
    return true;
}

static bool step_enter(struct dm_task *task)
{
    struct entry *entry = DM_OWNER(task, struct entry, task);

    entry->asked = entry->asked || begin_entry(entry);
    if (!entry->asked || task->result != DMEM_OK)
        return entry->asked;
    DM_TREE_EACH(extent, &dm_space.extents, entry->grain, struct dm_extent) {
        if (!await(task, extent, entry->grain))
            return false;
    }
    return task->result != DMEM_OK || admit(entry);
}

dmem_result dm_pager_map_enter(struct dm_paged_map *map, size_t offset, size_t wanted,
                               struct dm_error *error)
{
    uintptr_t at = map->pages.start + offset;
    struct entry entry = {.map = map,
                          .grain =
                              dm_common(map->pages, dm_pages_around(dm_point(at), DM_MAP_GRAIN)),
                          .wanted_end = at + wanted};
    sigset_t signals;

    dm_lock_sigsave(&signals);
    map->gated = true;
    bool inside = entry.grain.end <= map->covered && !dm_pager.dead && admit(&entry);
    if (inside)
        dm_map_follow(map, entry.grain.start);
    dm_unlock_sigrestore(&signals);
    return inside ? DMEM_OK : dm_call(&entry.task, step_enter, error);
}
