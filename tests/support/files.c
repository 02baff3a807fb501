#include "support/files.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/stat.h>

int make_file(size_t size, uint64_t seed)
{
    static atomic_int made;
    char name[32];

    (void)snprintf(name, sizeof name, "file-%d-%d", getpid(), made++);
    int fd = open(test_path(name), O_RDWR | O_CREAT | O_EXCL, 0600);
    CHECK(fd >= 0 && ftruncate(fd, (off_t)size) == 0);
    if (seed != 0)
        fill_file(fd, 0, size, seed);
    return fd;
}

void fill_file(int fd, size_t offset, size_t size, uint64_t seed)
{
    char *bytes = map_memory(offset + size);

    fill_part(bytes, offset, size, seed);
    CHECK(pwrite(fd, bytes + offset, size, (off_t)offset) == (ssize_t)size);
    CHECK(munmap(bytes, offset + size) == 0);
}

int reopen_file(int fd, int flags)
{
    char path[32];

    (void)snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    int other = open(path, flags);
    CHECK(other >= 0);
    return other;
}

size_t file_length(int fd)
{
    struct stat status;

    CHECK(fstat(fd, &status) == 0);
    return (size_t)status.st_size;
}

const char *file_bytes(int fd)
{
    static char *bytes;
    static size_t room;
    size_t size = file_length(fd);

    if (size >= room) {
        room = size + MIB;
        bytes = map_memory(room);
    }
    CHECK(pread(fd, bytes, size, 0) == (ssize_t)size);
    return bytes;
}

struct mapped map_file(int fd, unsigned mode)
{
    struct mapped mapped = {.fd = fd, .size = file_length(fd)};

    CHECK_OK(dmem_map_create(&mapped.map, fd, mode, 0, mapped.size));
    mapped.memory = dmem_map_get(mapped.map);
    return mapped;
}

void unmap_file(const struct mapped *mapped)
{
    dmem_map_put(mapped->map);
    CHECK_WRITTEN(dmem_map_destroy(mapped->map));
}

dmem_file *open_cached(int fd, unsigned mode)
{
    dmem_file *file = NULL;

    CHECK_OK(dmem_file_open(&file, fd, mode));
    return file;
}

void set_file_pool(size_t bytes)
{
    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_FILE, bytes, bytes));
}
