/* The calls on cached files. An open file keeps the runtime running. */
#include "map/file.h"
#include "api/arguments.h"
#include "api/entry.h"
#include "map/open.h"

static dmem_result open_file(const struct dm_map_spec *spec, dmem_file **file,
                             struct dm_error *error)
{
    dmem_result result = dm_cached_open(*spec, file, error);

    if (result == DMEM_OK)
        dm_api_count_open(1);
    return result;
}

dmem_result dmem_file_open(dmem_file **file, int fd, unsigned mode)
{
    struct dm_map_spec spec;
    struct dm_error refusal;

    if (dm_api_need(file, "file") != DMEM_OK)
        return DMEM_ERR_INVALID;
    dmem_result result = dm_map_describe(&spec, fd, mode, &refusal);
    return result == DMEM_OK ? DM_API_CALL(open_file(&spec, file, &error))
                             : dm_api_report(result, &refusal);
}

dmem_result dmem_file_close(dmem_file *file)
{
    struct dm_error error;

    if (dm_api_need(file, "file") != DMEM_OK)
        return DMEM_ERR_INVALID;
    dmem_result result = dm_map_close(file->map, file, sizeof *file, &error);
    if (result == DMEM_OK)
        dm_api_count_open(-1);
    return dm_api_report(result, &error);
}

dmem_result dmem_file_read(dmem_file *file, void *buffer, size_t size, uint64_t offset,
                           size_t *done)
{
    struct dm_error error;
    size_t count = 0;

    if (file == NULL || (buffer == NULL && size != 0))
        return dm_api_need(NULL, file == NULL ? "file" : "buffer");
    dmem_result result = dm_cached_read(file, buffer, size, offset, &count, &error);
    if (done != NULL)
        *done = count;
    return result == DMEM_OK ? DMEM_OK : dm_api_report(result, &error);
}

dmem_result dmem_file_write(dmem_file *file, const void *buffer, size_t size, uint64_t offset)
{
    struct dm_error error;

    if (file == NULL || (buffer == NULL && size != 0))
        return dm_api_need(NULL, file == NULL ? "file" : "buffer");
    if (file->capacity == 0)
        return dm_api_refuse(DMEM_ERR_INVALID, "the file was opened without DMEM_MAP_WRITE");
    if (size > dm_less(file->capacity, offset))
        return dm_api_refuse(DMEM_ERR_OUT_OF_MEMORY,
                             "%zu bytes at offset %ju are past the %zu that the file may grow to "
                             "while it is open: close it, and open it again",
                             size, (uintmax_t)offset, file->capacity);
    dmem_result result = dm_cached_write(file, buffer, size, offset, &error);
    return result == DMEM_OK ? DMEM_OK : dm_api_report(result, &error);
}

uint64_t dmem_file_size(const dmem_file *file)
{
    return file != NULL ? atomic_load(&file->size) : 0;
}

dmem_result dmem_file_sync(dmem_file *file)
{
    struct dm_error error;

    if (dm_api_need(file, "file") != DMEM_OK)
        return DMEM_ERR_INVALID;
    return dm_api_report(dm_pager_map_sync(file->map, file->map->pages, &error), &error);
}
