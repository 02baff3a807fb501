/* The pager's side of file maps: extents whose source is the user's file. */
#ifndef DM_PAGER_MAP_H
#define DM_PAGER_MAP_H

#include "pager/pager.h"
#include "space/space.h"

/* What a plain access loads, unless accesses come in order. It is also the span of a gate. */
#define DM_MAP_GRAIN (256 * DM_KIB)

/*
 * A gate lets a thread copy from or to a map with no lock, and with no fault that could end in
 * SIGBUS. The thread adds 1 to the gate's word, copies if the old value had DM_GATE_OPEN, and takes
 * the 1 away. The pager moves pages aside only once it has shut their gates, which it does only
 * while nobody is inside: so stay inside briefly.
 */
#define DM_GATE_OPEN (UINT32_C(1) << 31)

struct dm_paged_map {
    /* Constant, for the front end. */
    struct dm_range pages;
    _Atomic uint32_t *gates;  /* one for each grain */
    struct dm_source *source; /* the front end may raise its `end`, if it grows */

    struct dm_list link;
    struct dm_group *group;
    bool forbidden; /* it has been made read-only */
};

struct dm_map_spec {
    int fd;
    bool writable;
    bool grows;      /* the file may be shorter than the map, and written past its end */
    uint64_t offset; /* of a page */
    size_t length;
    uint64_t file_size;
};

/* ---- For the front end. Ranges are addresses of whole pages of the map. ---- */

dmem_result dm_pager_map_create(const struct dm_map_spec *spec, struct dm_paged_map **map,
                                struct dm_error *error);

/* Writes back first. If that fails, the map stays. No other call on it may be under way. */
dmem_result dm_pager_map_destroy(struct dm_paged_map *map, struct dm_error *error);

/* Loads a range in one batch, or in several if it is large for its pool. `write` marks it dirty. */
dmem_result dm_pager_map_declare(struct dm_paged_map *map, struct dm_range pages, bool write,
                                 struct dm_error *error);

/* Writes changes back, and reports any write-back that has failed since the last report. */
dmem_result dm_pager_map_sync(struct dm_paged_map *map, struct dm_range pages, bool durably,
                              struct dm_error *error);

/* Opens the gates of the grains in a range that are wholly in place. */
void dm_pager_map_open_gates(struct dm_paged_map *map, struct dm_range pages);

/*
 * For a stream; neither waits. What is read ahead is loaded in the background and outranks plain
 * memory until it is retired, which makes it the first to go.
 */
void dm_pager_map_read_ahead(struct dm_range pages);
void dm_pager_map_retire(struct dm_range pages);

/* ---- For the pager ---- */

void dm_paged_maps_init(void);
void dm_paged_maps_after_fork(void);

/* How much of an ABSENT extent one access brings in. */
size_t dm_map_grain(const struct dm_extent *extent);

/* The internal group of the extent's map, or null. */
struct dm_group *dm_map_group(const struct dm_extent *extent);

/* If the extent is in a read-only map, sees to it that a write raises SIGSEGV, and returns true. */
bool dm_map_forbid_writes(const struct dm_extent *extent);

/* Returns false if a thread is inside one. */
bool dm_map_close_gates(const struct dm_extent *extent);

bool dm_paged_maps_write_back(void);

#endif
