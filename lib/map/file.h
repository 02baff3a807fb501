/* Cached reads and writes: copies through the gates of one map of the whole file. */
#ifndef DM_MAP_FILE_H
#define DM_MAP_FILE_H

#include "pager/filemap/filemap.h"

#include <directmemory/file.h>

struct dmem_file {
    struct dm_paged_map *map;
    _Atomic uint64_t size; /* raised once the bytes can be read */
    size_t capacity;       /* 0 if it is read-only */
};

/* `spec` describes the whole file. */
dmem_result dm_cached_open(struct dm_map_spec spec, dmem_file **file, struct dm_error *error);

dmem_result dm_cached_read(dmem_file *file, char *buffer, size_t size, uint64_t offset,
                           size_t *done, struct dm_error *error);

/* The range is within the capacity. */
dmem_result dm_cached_write(dmem_file *file, const char *buffer, size_t size, uint64_t offset,
                            struct dm_error *error);

#endif
