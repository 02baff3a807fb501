#include "map/open.h"

#include "os/memory.h"
#include "os/sys.h"

#include <directmemory/map.h>

#include <fcntl.h>
#include <sys/stat.h>

static const char *unsuitable(long flags, const struct stat *status, bool writable)
{
    if (flags < 0)
        return "is not open";
    if (!S_ISREG(status->st_mode))
        return "is not a regular file";
    if ((flags & O_APPEND) != 0)
        return "has O_APPEND";
    if ((flags & O_PATH) == 0 && (flags & O_ACCMODE) == O_RDWR)
        return NULL;
    if (writable)
        return "needs O_RDWR, since pages are read before they are written";
    return (flags & (O_PATH | O_ACCMODE)) == O_RDONLY ? NULL : "is not open for reading";
}

dmem_result dm_map_describe(struct dm_map_spec *spec, int fd, unsigned mode, struct dm_error *error)
{
    bool writable = (mode & DMEM_MAP_WRITE) != 0;
    struct stat status = {0};

    if (mode == 0 || (mode & ~(unsigned)(DMEM_MAP_READ | DMEM_MAP_WRITE)) != 0)
        return dm_fail(error, DMEM_ERR_INVALID,
                       "mode 0x%x is not DMEM_MAP_READ, DMEM_MAP_WRITE or both", mode);

    long flags = dm_sys(fcntl, fd, F_GETFL);
    long result = flags < 0 ? 0 : dm_sys(fstat, fd, &status);
    if (result < 0)
        return dm_fail(error, DMEM_ERR_IO, "cannot examine descriptor %d: %s", fd,
                       dm_errno_text(result));
    const char *objection = unsuitable(flags, &status, writable);
    if (objection != NULL)
        return dm_fail(error, DMEM_ERR_INVALID, "descriptor %d %s", fd, objection);
    *spec = (struct dm_map_spec){.fd = fd,
                                 .device = status.st_dev,
                                 .inode = status.st_ino,
                                 .writable = writable,
                                 .length = (size_t)status.st_size,
                                 .file_size = (uint64_t)status.st_size};
    return DMEM_OK;
}

dmem_result dm_map_narrow(struct dm_map_spec *spec, uint64_t offset, size_t length,
                          struct dm_error *error)
{
    if (offset % dm_page() != 0)
        return dm_fail(error, DMEM_ERR_INVALID, "offset %ju is not a multiple of the page size",
                       (uintmax_t)offset);
    if (length == 0)
        return dm_fail(error, DMEM_ERR_INVALID, "the range is empty");
    if (length > dm_less(spec->file_size, offset))
        return dm_fail(error, DMEM_ERR_INVALID,
                       "%zu bytes at offset %ju are past the end of the file, which has %ju",
                       length, (uintmax_t)offset, (uintmax_t)spec->file_size);
    spec->offset = offset;
    spec->length = length;
    return DMEM_OK;
}

dmem_result dm_map_open(const struct dm_map_spec *spec, struct dm_paged_map **map, size_t size,
                        void **handle, struct dm_error *error)
{
    if (spec->length > DM_MAP_MAX)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY,
                       "%zu bytes are more than the 16 TiB that a map may have", spec->length);
    *handle = dm_memory_map(size, 0);
    if (*handle == NULL)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "no memory for a map's handle");

    dmem_result result = dm_pager_map_create(spec, map, error);
    if (result != DMEM_OK)
        dm_memory_unmap(*handle, size);
    return result;
}

dmem_result dm_map_close(struct dm_paged_map *map, void *handle, size_t size,
                         struct dm_error *error)
{
    dmem_result result = dm_pager_map_destroy(map, error);

    if (result == DMEM_OK)
        dm_memory_unmap(handle, size);
    return result;
}
