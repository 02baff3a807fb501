/* Cached positioned reads and writes, served from a file map. */
#ifndef DIRECTMEMORY_FILE_H
#define DIRECTMEMORY_FILE_H

#include <directmemory/map.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

typedef struct dmem_file dmem_file;

/*
 * Starts to cache a regular file. `mode` has DMEM_MAP_ bits, and the rules and results are those of
 * dmem_map_create for the whole file. It may grow by 64 GiB while it is open.
 */
dmem_result dmem_file_open(dmem_file **file, int fd, unsigned mode);

/*
 * Writes changes back and frees the handle. No other call on it may be under way.
 * Returns DMEM_ERR_IO as dmem_file_sync does, and then the handle stays valid.
 */
dmem_result dmem_file_close(dmem_file *file);

/*
 * Reads up to `size` bytes at `offset`. `*done`, if `done` is not null, gets their number, which is
 * less only at the end of the file or with DMEM_ERR_IO.
 */
dmem_result dmem_file_read(dmem_file *file, void *buffer, size_t size, uint64_t offset,
                           size_t *done);

/*
 * Writes `size` bytes at `offset`, to the cache. Past the end it lengthens the file, and a gap
 * reads as zeros. Returns DMEM_ERR_IO if the bytes around them cannot be read.
 */
dmem_result dmem_file_write(dmem_file *file, const void *buffer, size_t size, uint64_t offset);

/* Returns the file's length, with the writes that have not reached it yet; 0 for a null handle. */
uint64_t dmem_file_size(const dmem_file *file);

/*
 * Writes all changes to the file, durably.
 * Returns DMEM_ERR_IO if this or an unreported earlier write-back failed; the data stays dirty.
 */
dmem_result dmem_file_sync(dmem_file *file);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
