/* Files as a source of pages. */
#ifndef DM_PAGER_FILEMAP_H
#define DM_PAGER_FILEMAP_H

#include "pager/pager.h"
#include "space/space.h"

/* ---- map.c ---- */

/*
 * The pager's side of file maps: extents whose source is the user's file. map.c has their life,
 * map_load.c declared ranges and gates, map_stream.c read-ahead, and map_sync.c write-back.
 */

/* What a plain access loads, unless accesses come in order. It is also the span of a gate. */
#define DM_MAP_GRAIN (256 * DM_KIB)

#define DM_MAP_STREAMS 8
#define DM_MAP_PASSES 16

/* A reader or writer that may be going through a map in order. */
struct dm_stream {
    struct dm_list link;  /* among those whose read-ahead outranks plain memory */
    size_t favoured;      /* how much of it does */
    uintptr_t start;      /* the grain where it was first seen */
    uintptr_t at;         /* and last */
    struct dm_range kept; /* from what it has finished with to the end of the read-ahead */
    uint64_t worth_until; /* the one with the least is replaced */
};

struct dm_paged_map {
    /* Constant, for the front end. */
    struct dm_range pages;
    _Atomic uint32_t *gates;  /* one for each grain */
    struct dm_source *source; /* the front end may raise its `end`, if it grows */

    /* Grains that threads have passed, or 0. A ring with no lock: losing one costs only time. */
    _Atomic uintptr_t passed[DM_MAP_PASSES];
    _Atomic size_t passes;

    struct dm_list link;
    struct dm_group *group;
    uint64_t device, inode;
    uintptr_t covered; /* extents reach this far; the rest is room to grow */
    size_t calls;      /* that are under way, and keep it from being destroyed */
    bool gated;        /* its gates are in use */
    struct dm_stream streams[DM_MAP_STREAMS];
};

struct dm_map_spec {
    int fd;
    uint64_t device, inode;
    bool writable;
    bool grows;      /* the file may be shorter than the map, and written past its end */
    uint64_t offset; /* of a page */
    size_t length;
    uint64_t file_size;
};

/* ---- For the front end. Ranges are of whole pages; offsets count from the first. ---- */

dmem_result dm_pager_map_create(const struct dm_map_spec *spec, struct dm_paged_map **map,
                                struct dm_error *error);

/* Writes back first. If that fails, or a declaration or sync is under way, the map stays. */
dmem_result dm_pager_map_destroy(struct dm_paged_map *map, struct dm_error *error);

/* Loads a range in one batch, or in several if it is large for its pool. `write` marks it dirty. */
dmem_result dm_pager_map_declare(struct dm_paged_map *map, struct dm_range pages, bool write,
                                 struct dm_error *error);

/* Writes changes back durably, and reports any write-back that has failed since the last report. */
dmem_result dm_pager_map_sync(struct dm_paged_map *map, struct dm_range pages,
                              struct dm_error *error);

/* Writes back the changes to all maps. The pager need not be running. */
void dm_pager_maps_at_exit(void);

/*
 * A gate lets a thread copy from or to a map with no lock, and with no fault that could end in
 * SIGBUS. Its word counts the threads inside. The pager moves pages aside only once it has shut
 * their gates and nobody is inside: so stay briefly, and touch no other memory that can be paged.
 */
#define DM_GATE_OPEN (UINT32_C(1) << 31)
#define DM_GATE_MARKED (UINT32_C(1) << 30) /* the next thread through calls dm_pager_map_pass */
#define DM_GATE_COUNT (DM_GATE_MARKED - 1)

static inline _Atomic uint32_t *dm_gate_at(const struct dm_paged_map *map, size_t offset)
{
    return &map->gates[offset / DM_MAP_GRAIN];
}

/* Returns whether the gate is marked. */
static inline bool dm_gate_leave(_Atomic uint32_t *gate)
{
    return (atomic_fetch_sub(gate, 1) & DM_GATE_MARKED) != 0;
}

static inline bool dm_gate_enter(_Atomic uint32_t *gate)
{
    if ((atomic_fetch_add(gate, 1) & DM_GATE_OPEN) != 0)
        return true;
    (void)dm_gate_leave(gate);
    return false;
}

/*
 * For a gate that is shut: loads its grain, and on success returns inside it. It also starts to
 * load the `wanted` bytes from `offset` on, and more if accesses come in order.
 */
dmem_result dm_pager_map_enter(struct dm_paged_map *map, size_t offset, size_t wanted,
                               struct dm_error *error);

/* Tells of an access that may be part of a stream. It never waits for the pager. */
void dm_pager_map_pass(struct dm_paged_map *map, size_t offset);

/* ---- For the pager ---- */

void dm_paged_maps_init(void);
void dm_paged_maps_after_fork(void);

/* The list of all maps; and, for any thread, whether there are some and this process pages them. */
struct dm_list *dm_paged_maps(void);
bool dm_paged_maps_are_ours(void);

static inline struct dm_paged_map *dm_map_of(const struct dm_extent *extent)
{
    return extent->source != NULL ? extent->source->map : NULL;
}

/* Gives a map that grows extents up to `end`, at least. Returns 0 or a negative errno. */
long dm_map_cover(struct dm_paged_map *map, uintptr_t end);

bool dm_map_is_read_only(const struct dm_extent *extent);

/* Opens the gates of the grains that lie wholly in an extent, if it is in place. */
void dm_map_open_gates(const struct dm_extent *extent);

/* Returns false if a thread is inside one. */
bool dm_map_close_gates(const struct dm_extent *extent);

/* The most that maps may have in RAM. */
size_t dm_map_room(void);

/* Asks for the grains of a range, and uses those that are there. */
void dm_map_ask(struct dm_range pages);

void dm_map_streams_init(void);
void dm_map_streams_begin(struct dm_paged_map *map);
void dm_map_streams_end(struct dm_paged_map *map);

/* Notes an access to a grain, and reads ahead if it continues a stream. */
void dm_map_follow(struct dm_paged_map *map, uintptr_t grain);

/* Does that for the accesses that dm_pager_map_pass has told of. */
bool dm_map_streams_run(void);

/* Writes a whole map back, not durably, and reports as dm_pager_map_sync does. Not in a turn. */
dmem_result dm_map_flush(struct dm_paged_map *map, struct dm_error *error);

void dm_map_sync_init(void);

/* The periodic write-back. */
bool dm_paged_maps_write_back(void);

#endif
