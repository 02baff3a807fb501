/* The requests of the public interface, which pager/pager.h declares. */
#ifndef DM_PAGER_CALLS_H
#define DM_PAGER_CALLS_H

#include "base/common.h"
#include "base/error.h"
#include "os/maps.h"
#include "pager/core/core.h"
#include "pager/reclaim/reclaim.h"
#include "space/space.h"

/* ---- calls.c ---- */

/* What the calls on groups have in common. */

/* The task's group, or null, and then the task has its result. */
struct dm_group *dm_task_group(struct dm_task *task, dmem_group handle);

dmem_result dm_no_group(struct dm_error *error, dmem_group handle);

/* Makes sure of records for `extents` more. If it cannot, the task has its result. */
bool dm_task_reserve(struct dm_task *task, size_t extents);

/* What a call that brought memory in waits for last: eviction, and cooling. Start it zeroed. */
struct dm_reclaim_wait {
    struct dm_patience patience;
    uint64_t cool_by;
};

bool dm_reclaim_wait_is_over(struct dm_reclaim_wait *reclaim_wait);

/* The error of the first extent of a group that could not be loaded, if there is one. */
dmem_result dm_group_load_result(const struct dm_group *group, struct dm_error *error);

/* ---- focus.c ---- */

/* Gaining and losing the focus, and getting memory back when there is room again. */

void dm_focus_init(void);

/* The limit may have changed. If it has risen, brings back what is locked or preserved. */
void dm_focus_review_limit(void);

/* ---- validate.c ---- */

/* Finding out whether memory can be paged, and making it so. */

/* The part of a block that is in one mapping. */
struct dm_piece {
    struct dm_range pages; /* those that may be paged, if the group's blocks cover them */
    int protection;
    bool whole;               /* they are all of the mapping */
    bool own;                 /* in a mapping of the runtime's */
    bool file_born;           /* replaced by an anonymous copy, of which `source` is the origin */
    struct dm_source *source; /* may be null */
    uint64_t source_offset;
};

#define DM_FEW_BLOCKS 8

/* Blocks and their pieces, both in order of address, in memory that cannot be grouped. */
struct dm_validated {
    size_t block_count, piece_count, piece_room;
    struct dm_range *blocks;
    struct dm_piece *pieces;
    struct dm_range few_blocks[DM_FEW_BLOCKS];
    struct dm_piece few_pieces[2 * DM_FEW_BLOCKS];
};

/* Also in a forked child. */
void dm_validate_init(void);

/*
 * Fills `validated` in, and if the blocks can be paged, does as dm_call. Then it frees the lists.
 * `step` may run as a part of another task, so it must not use `task->link`.
 */
dmem_result dm_validate_and_call(struct dm_validated *validated, size_t count,
                                 const dmem_block *blocks, struct dm_task *task,
                                 bool (*step)(struct dm_task *), struct dm_error *error);

/* For the program's threads. If they cannot reach /proc, the pager will look mappings up for them.
 */
void dm_maps_open_for_caller(struct dm_maps *maps);

/* The first block that overlaps `bytes`, or null. */
const struct dm_range *dm_validated_find(const struct dm_validated *validated,
                                         struct dm_range bytes);

/* Keeps other threads from validation, for a fork. */
void dm_validate_lock(void);
void dm_validate_unlock(void);

/* ---- residency.c ---- */

/* At the end of a turn: tells the monitor and the cache what has changed. */
void dm_report_news(void);

/* ---- join.c ---- */

/* Memory joining groups. */

/* Puts an extent in a group. One that is in place makes the group resident. */
void dm_group_add_extent(struct dm_group *group, struct dm_extent *extent);

/* Makes extents for plain pages that have just been registered. */
void dm_group_add_pages(struct dm_group *group, struct dm_range pages);

/* ---- leave.c ---- */

/* Memory leaving groups. */

/* Frees a block, and takes its pages out of its group. None that is in no other may be missing. */
void dm_block_remove(struct dm_block *block);

/* Unregisters whatever is registered in a range that has no extents. */
void dm_unregister_strays(struct dm_range gap);

/* ---- regions.c ---- */

/* Memory of the runtime's own that is paged: the allocator's regions, and maps. */

void dm_regions_init(void);
void dm_regions_stop(void);

/* In a forked child. */
long dm_regions_register(void);

/*
 * Maps and registers memory. On failure it returns null, and the task has its result. An munmap of
 * that address may be unreported still, so it gets no extent until the inbox has been seen calm.
 */
void *dm_map_registered(struct dm_task *task, size_t size, bool huge);

/* ---- origin.c ---- */

/*
 * Code, data and other private mappings of files. userfaultfd cannot register them, so they are
 * replaced by anonymous copies. The file stays their source, which MADV_DONTNEED brings back.
 */

void dm_origins_init(void);
void dm_origins_stop(void);

/* On the caller's thread. Other threads may run or read the pages meanwhile, but not write them. */
dmem_result dm_origin_replace(struct dm_piece *piece, struct dm_error *error);

/* ---- forbidden.c ---- */

/*
 * Ordinary-looking memory that must never be evicted: what the pager's threads, the dynamic linker
 * or the kernel would touch when nobody can serve the fault.
 */

struct dm_forbidden {
    const struct dm_validated *validated;
    struct dm_maps *maps;
    uintptr_t found;
    const char *reason;

    uintptr_t control_block; /* the caller's */
    size_t storage_size;     /* of the objects so far */
    size_t below, above;     /* the static thread-local storage, from a control block */
    size_t threads;          /* so far */
};

/* On the caller's thread, with the validation lock: it takes the dynamic linker's. */
void dm_forbidden_begin(struct dm_forbidden *search, const struct dm_validated *validated);

/* On any thread. `tasks` is from dm_tasks_open. */
dmem_result dm_forbidden_finish(struct dm_forbidden *search, struct dm_maps *maps, int tasks,
                                struct dm_error *error);

/* Returns DMEM_ERR_BAD_ADDRESS. */
dmem_result dm_forbid(struct dm_error *error, uintptr_t address, const char *reason);

#endif
