#include "pager/calls/calls.h"

#include "os/maps.h"
#include "os/memory.h"
#include "os/sys.h"
#include "os/tasks.h"
#include "pager/core/core.h"

#include <stdlib.h>
#include <string.h>

/* To look at more in a turn would hold faults up. */
#define FEW_THREADS 64

/* Two threads must not both replace the same pages of a file. */
static pthread_mutex_t validation = PTHREAD_MUTEX_INITIALIZER;

/* Kept open in the runtime's table, and guarded by the pager's lock. */
static struct {
    struct dm_maps maps;
    int tasks;
} kept;

/* Whether the last inspection was brief enough for a turn. */
static _Atomic bool was_brief;

void dm_validate_init(void)
{
    kept.maps.fd = kept.tasks = -1;
    was_brief = false;
}

void dm_validate_lock(void)
{
    (void)pthread_mutex_lock(&validation);
}

void dm_validate_unlock(void)
{
    (void)pthread_mutex_unlock(&validation);
}

static void free_lists(struct dm_validated *validated)
{
    if (validated->blocks != validated->few_blocks)
        dm_memory_unmap(validated->blocks, validated->block_count * sizeof *validated->blocks);
    if (validated->pieces != validated->few_pieces)
        dm_memory_unmap(validated->pieces, validated->piece_room * sizeof *validated->pieces);
}

const struct dm_range *dm_validated_find(const struct dm_validated *validated,
                                         struct dm_range bytes)
{
    size_t low = 0;

    for (size_t high = validated->block_count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (validated->blocks[middle].end <= bytes.start)
            low = middle + 1;
        else
            high = middle;
    }
    return low < validated->block_count && dm_overlap(validated->blocks[low], bytes)
               ? &validated->blocks[low]
               : NULL;
}

static dmem_result no_memory(struct dm_error *error)
{
    return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "no memory for the list of blocks");
}

static int by_start(const void *a, const void *b)
{
    uintptr_t x = ((const struct dm_range *)a)->start;
    uintptr_t y = ((const struct dm_range *)b)->start;

    return (x > y) - (x < y);
}

static dmem_result copy_blocks(struct dm_validated *validated, const dmem_block *blocks,
                               struct dm_error *error)
{
    size_t count = validated->block_count;

    if (count > DM_FEW_BLOCKS)
        validated->blocks = dm_memory_map(count * sizeof *validated->blocks, 0);
    if (validated->blocks == NULL)
        return no_memory(error);
    for (size_t i = 0; i < count; i++) {
        uintptr_t start = (uintptr_t)blocks[i].addr;
        size_t size = blocks[i].size;
        if (start == 0 || start > INTPTR_MAX || size > INTPTR_MAX - start)
            return dm_fail(error, DMEM_ERR_BAD_ADDRESS, "block %zu (%zu bytes at %p) %s", i, size,
                           (void *)start, start == 0 ? "is null" : "wraps around");
        if (size == 0)
            return dm_fail(error, DMEM_ERR_INVALID, "block %zu (at %p) is empty", i, (void *)start);
        validated->blocks[i] = (struct dm_range){start, start + size};
    }
    qsort(validated->blocks, count, sizeof *validated->blocks, by_start);
    for (size_t i = 1; i < count; i++) {
        if (validated->blocks[i].start < validated->blocks[i - 1].end)
            return dm_fail(error, DMEM_ERR_INVALID, "the blocks at %p and %p overlap",
                           (void *)validated->blocks[i - 1].start,
                           (void *)validated->blocks[i].start);
    }
    return DMEM_OK;
}

static bool add_piece(struct dm_validated *validated, struct dm_piece piece)
{
    if (validated->piece_count == validated->piece_room) {
        size_t room = 2 * validated->piece_room + validated->block_count;
        struct dm_piece *pieces = dm_memory_map(room * sizeof *pieces, 0);
        if (pieces == NULL)
            return false;
        memcpy(pieces, validated->pieces, validated->piece_count * sizeof *pieces);
        if (validated->pieces != validated->few_pieces)
            dm_memory_unmap(validated->pieces, validated->piece_room * sizeof *pieces);
        validated->pieces = pieces;
        validated->piece_room = room;
    }
    validated->pieces[validated->piece_count++] = piece;
    return true;
}

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* Why a mapping cannot be paged, or null. */
static const char *objection(const struct dm_mapping *mapping)
{
    const char *name = mapping->name;

    if (mapping->shared)
        return "it is a shared mapping";
    if (starts_with(name, "[stack"))
        return "it is on a stack";
    if (name[0] == '[' && !starts_with(name, "[heap") && !starts_with(name, "[anon:"))
        return "the kernel provides it";
    if (mapping->inode == 0)
        return NULL;
    if (starts_with(name, "/anon_hugepage") || starts_with(name, "anon_inode:") ||
        (starts_with(name, "/dev/") && !starts_with(name, "/dev/shm/")))
        return "it is a mapping of a device or of hugetlbfs";
    return mapping->protection & PROT_READ ? NULL : "it is a mapping of a file that cannot be read";
}

static struct dm_piece piece_of(const struct dm_mapping *mapping, struct dm_range bytes)
{
    struct dm_piece piece = {.pages = dm_pages_around(bytes, dm_page()),
                             .protection = mapping->protection,
                             .own = dm_memory_is_ours(bytes),
                             .file_born = mapping->inode != 0};

    piece.whole = bytes.start == mapping->range.start && bytes.end == mapping->range.end;
    if (piece.file_born) {
        piece.pages = (struct dm_range){dm_round_up(bytes.start, dm_page()),
                                        dm_round_down(bytes.end, dm_page())};
        piece.source_offset = mapping->offset + (piece.pages.start - mapping->range.start);
    }
    return piece;
}

static dmem_result find_pieces(struct dm_validated *validated, struct dm_maps *maps,
                               struct dm_range block, struct dm_error *error)
{
    const struct dm_mapping *mapping = &maps->last;

    for (uintptr_t at = block.start; at < block.end; at = mapping->range.end) {
        long result = at >= mapping->range.end ? dm_maps_find(maps, at) : 0;
        if (result < 0 && result != -ENOENT)
            return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot read /proc/self/maps: %s",
                           dm_errno_text(result));
        if (result < 0 || mapping->range.start > at)
            return dm_forbid(error, at, "it is not mapped");
        if (objection(mapping) != NULL)
            return dm_forbid(error, at, objection(mapping));

        struct dm_piece piece = piece_of(mapping, dm_common(block, mapping->range));
        if (piece.pages.start < piece.pages.end && !add_piece(validated, piece))
            return no_memory(error);
    }
    return DMEM_OK;
}

static bool may_query(void)
{
    return (dm_pager.settings.disabled & DMEM_CAP_MAP_QUERY) == 0;
}

/* ---- Inspecting, on either side ---- */

struct inspection {
    struct dm_task task;
    struct dm_validated *validated;
    struct dm_forbidden search;

    /* What the same call goes on with, unless there is more for the caller to do first. */
    struct dm_task *sequel;
    bool went_on;
};

static dmem_result inspect(struct inspection *inspection, struct dm_maps *maps, int tasks,
                           struct dm_error *error)
{
    struct dm_validated *validated = inspection->validated;
    dmem_result result = DMEM_OK;

    validated->piece_count = 0;
    for (size_t i = 0; result == DMEM_OK && i < validated->block_count; i++)
        result = find_pieces(validated, maps, validated->blocks[i], error);
    if (result != DMEM_OK)
        return result;
    result = dm_forbidden_finish(&inspection->search, maps, tasks, error);
    if (result == DMEM_OK)
        was_brief = maps->query && inspection->search.threads <= FEW_THREADS;
    return result;
}

static long refresh_kept_maps(void)
{
    if (kept.maps.fd < 0)
        return dm_maps_open(&kept.maps, may_query());
    dm_maps_refresh(&kept.maps, dm_has(DMEM_CAP_MAP_QUERY));
    return 0;
}

static dmem_result inspect_in_turn(struct inspection *inspection, struct dm_error *error)
{
    long opened = refresh_kept_maps();

    if (opened < 0)
        return dm_fail(error, opened == -ENOENT ? DMEM_ERR_UNSUPPORTED : DMEM_ERR_OUT_OF_MEMORY,
                       "cannot open /proc/self/maps: %s", dm_errno_text(opened));
    if (kept.tasks < 0)
        kept.tasks = dm_tasks_open();
    return inspect(inspection, &kept.maps, kept.tasks, error);
}

static bool has_file_pages(const struct dm_validated *validated)
{
    for (size_t i = 0; i < validated->piece_count; i++) {
        if (validated->pieces[i].file_born)
            return true;
    }
    return false;
}

static bool step_inspect(struct dm_task *task)
{
    struct inspection *inspection = DM_OWNER(task, struct inspection, task);
    struct dm_task *sequel = inspection->sequel;

    if (!inspection->went_on) {
        task->result = inspect_in_turn(inspection, task->error);
        if (task->result != DMEM_OK || sequel == NULL || has_file_pages(inspection->validated))
            return true;
        inspection->went_on = true;
    }
    return sequel->step(sequel) && dm_task_end(task, sequel->result);
}

/* ---- On the caller's thread ---- */

/* A thread that is confined, or has no descriptor to spare, leaves the looking to the pager. */
static dmem_result inspect_and_replace(struct inspection *inspection, struct dm_error *error)
{
    struct dm_validated *validated = inspection->validated;
    struct dm_maps maps;
    int tasks = dm_maps_open(&maps, may_query()) == 0 ? dm_tasks_open() : -1;

    inspection->sequel = NULL;
    dmem_result result = tasks >= 0 ? inspect(inspection, &maps, tasks, error)
                                    : dm_call(&inspection->task, step_inspect, error);
    dm_close(&tasks);
    dm_maps_close(&maps);
    for (size_t i = 0; result == DMEM_OK && i < validated->piece_count; i++) {
        if (validated->pieces[i].file_born)
            result = dm_origin_replace(&validated->pieces[i], error);
    }
    return result;
}

static dmem_result validate_and_call(struct dm_validated *validated, struct dm_task *task,
                                     bool (*step)(struct dm_task *), struct dm_error *error)
{
    struct inspection inspection = {.validated = validated, .sequel = task};
    dmem_result result;

    dm_validate_lock();
    dm_forbidden_begin(&inspection.search, validated);
    dm_validate_unlock();
    if (was_brief && validated->block_count <= DM_FEW_BLOCKS) {
        *task = (struct dm_task){.step = step, .error = error};
        result = dm_call(&inspection.task, step_inspect, error);
        if (result != DMEM_OK || inspection.went_on)
            return result;
    }
    dm_validate_lock();
    result = inspect_and_replace(&inspection, error);
    dm_validate_unlock();
    return result == DMEM_OK ? dm_call(task, step, error) : result;
}

dmem_result dm_validate_and_call(struct dm_validated *validated, size_t count,
                                 const dmem_block *blocks, struct dm_task *task,
                                 bool (*step)(struct dm_task *), struct dm_error *error)
{
    validated->block_count = count;
    validated->blocks = validated->few_blocks;
    validated->piece_count = 0;
    validated->piece_room = DM_COUNT(validated->few_pieces);
    validated->pieces = validated->few_pieces;

    dmem_result result = copy_blocks(validated, blocks, error);
    if (result == DMEM_OK)
        result = count == 0 ? dm_call(task, step, error)
                            : validate_and_call(validated, task, step, error);
    free_lists(validated);
    return result;
}

/* ---- Single mappings ---- */

struct lookup {
    struct dm_task task;
    struct dm_mapping *mapping;
    uintptr_t address;
    long result;
};

static bool step_look_up(struct dm_task *task)
{
    struct lookup *lookup = DM_OWNER(task, struct lookup, task);

    lookup->result = refresh_kept_maps();
    if (lookup->result == 0)
        lookup->result = dm_maps_find(&kept.maps, lookup->address);
    *lookup->mapping = kept.maps.last;
    return true;
}

static long ask_the_pager(uintptr_t address, struct dm_mapping *mapping)
{
    struct lookup lookup = {.mapping = mapping, .address = address, .result = -ENOTSUP};
    struct dm_error ignored;

    (void)dm_call(&lookup.task, step_look_up, &ignored);
    return lookup.result;
}

void dm_maps_open_for_caller(struct dm_maps *maps)
{
    if (dm_maps_open(maps, may_query()) < 0)
        maps->proxy = ask_the_pager;
}
