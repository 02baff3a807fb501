/* Turning the program's descriptor into a map. */
#ifndef DM_MAP_OPEN_H
#define DM_MAP_OPEN_H

#include "pager/filemap/filemap.h"

#define DM_MAP_MAX (16384 * DM_GIB)

/* Checks `fd` against `mode`, and describes a map of the whole file. It needs no runtime. */
dmem_result dm_map_describe(struct dm_map_spec *spec, int fd, unsigned mode,
                            struct dm_error *error);

/* Narrows it to a range. */
dmem_result dm_map_narrow(struct dm_map_spec *spec, uint64_t offset, size_t length,
                          struct dm_error *error);

/*
 * Creates the map, and a zeroed handle of `size` bytes for it. Handles cannot be grouped, so using
 * one never faults.
 */
dmem_result dm_map_open(const struct dm_map_spec *spec, struct dm_paged_map **map, size_t size,
                        void **handle, struct dm_error *error);

/* Undoes that, unless changes cannot be written back. */
dmem_result dm_map_close(struct dm_paged_map *map, void *handle, size_t size,
                         struct dm_error *error);

#endif
