/* Files to map. Every helper fails the test if a call does. */
#ifndef TESTS_SUPPORT_FILES_H
#define TESTS_SUPPORT_FILES_H

#include "support/paging.h"

#define READ_WRITE (DMEM_MAP_READ | DMEM_MAP_WRITE)

/* A new file in the test's folder with the pattern of `seed`, open for reading and writing. */
int make_file(size_t size, uint64_t seed);
void fill_file(int fd, size_t offset, size_t size, uint64_t seed);

/* Opens the same file again. */
int reopen_file(int fd, int flags);

size_t file_length(int fd);

/* A copy of the whole file, as pread gives it. It lasts until the next call. */
const char *file_bytes(int fd);

#define CHECK_FILE(fd, size, seed) \
    (CHECK_EQ(file_length(fd), size), CHECK_BYTES(file_bytes(fd), size, seed))

/* A map of the whole of a file, and its address. */
struct mapped {
    int fd;
    dmem_map *map;
    char *memory;
    size_t size;
};

struct mapped map_file(int fd, unsigned mode);
void unmap_file(const struct mapped *mapped);

dmem_file *open_cached(int fd, unsigned mode);
void set_file_pool(size_t bytes);

/* Has the library's system calls of that number give `error`, until it is called with 0. */
void fail_calls(long number, int error);

#endif
