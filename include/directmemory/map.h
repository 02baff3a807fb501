/* File maps: a range of a file as memory, paged within the working set. */
#ifndef DIRECTMEMORY_MAP_H
#define DIRECTMEMORY_MAP_H

#include <directmemory/result.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

typedef struct dmem_map dmem_map;

enum { DMEM_MAP_READ = 1, DMEM_MAP_WRITE = 2 /* implies reading, and needs O_RDWR */ };

/*
 * Maps `length` bytes, at most 16 TiB, of a regular file from a page-aligned `offset`. The map
 * outlives `fd`, and does not see later changes made by other means.
 * Returns DMEM_ERR_INVALID if the range is empty or past the end of the file, or if `fd` does not
 * suit `mode` or has O_APPEND; and DMEM_ERR_BUSY if the range overlaps another map of the file in
 * this process and either is writable.
 */
dmem_result dmem_map_create(dmem_map **map, int fd, unsigned mode, uint64_t offset, size_t length);

/*
 * Writes changes back and frees the map. Its ranges leave their groups.
 * Returns DMEM_ERR_BUSY until the last put, and DMEM_ERR_IO as dmem_map_sync does; the map stays.
 */
dmem_result dmem_map_destroy(dmem_map *map);

/* Returns the map's address, which is valid until the matching put. They nest, and do not pin. */
void *dmem_map_get(dmem_map *map);
void dmem_map_put(dmem_map *map);

/*
 * Loads a range in one batch, ahead of use. `offset` counts from the start of the map.
 * Returns DMEM_ERR_IO where a plain access would raise SIGBUS.
 */
dmem_result dmem_map_read(dmem_map *map, size_t offset, size_t length);

/* The same, and has the range's pages written back even if they do not change. */
dmem_result dmem_map_write(dmem_map *map, size_t offset, size_t length);

/*
 * Writes a range's changes to the file, durably. A `length` of 0 reaches to the end of the map.
 * Returns DMEM_ERR_IO if this or an unreported earlier write-back failed; the data stays dirty.
 */
dmem_result dmem_map_sync(dmem_map *map, size_t offset, size_t length);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
