/* The calls on file maps. An open map keeps the runtime running. */
#include "api/arguments.h"
#include "api/entry.h"
#include "map/open.h"
#include "os/sys.h"

#include <directmemory/map.h>

struct dmem_map {
    struct dm_paged_map *paged;
    size_t length;
    bool writable;
    _Atomic uint64_t gets; /* that have had no put */
};

static dmem_result create(const struct dm_map_spec *spec, dmem_map **map, struct dm_error *error)
{
    struct dm_paged_map *paged = NULL;
    void *handle = NULL;
    dmem_result result = dm_map_open(spec, &paged, sizeof **map, &handle, error);

    if (result != DMEM_OK)
        return result;
    *(dmem_map *)handle = (dmem_map){paged, spec->length, spec->writable, 0};
    dm_api_count_open(1);
    *map = handle;
    return DMEM_OK;
}

dmem_result dmem_map_create(dmem_map **map, int fd, unsigned mode, uint64_t offset, size_t length)
{
    struct dm_map_spec spec;
    struct dm_error refusal;

    if (dm_api_need(map, "map") != DMEM_OK)
        return DMEM_ERR_INVALID;
    dmem_result result = dm_map_describe(&spec, fd, mode, &refusal);
    if (result == DMEM_OK)
        result = dm_map_narrow(&spec, offset, length, &refusal);
    return result == DMEM_OK ? DM_API_CALL(create(&spec, map, &error))
                             : dm_api_report(result, &refusal);
}

dmem_result dmem_map_destroy(dmem_map *map)
{
    struct dm_error error;

    if (dm_api_need(map, "map") != DMEM_OK)
        return DMEM_ERR_INVALID;
    if (map->gets != 0)
        return dm_api_refuse(DMEM_ERR_BUSY, "the map is in use: each get needs its put");

    dmem_result result = dm_map_close(map->paged, map, sizeof *map, &error);
    if (result == DMEM_OK)
        dm_api_count_open(-1);
    return dm_api_report(result, &error);
}

void *dmem_map_get(dmem_map *map)
{
    if (dm_api_need(map, "map") != DMEM_OK)
        return NULL;
    map->gets++;
    return (void *)map->paged->pages.start;
}

void dmem_map_put(dmem_map *map)
{
    uint64_t gets = map != NULL ? atomic_load(&map->gets) : 0;

    while (gets != 0 && !atomic_compare_exchange_weak(&map->gets, &gets, gets - 1))
        ;
}

static dmem_result need_range(const dmem_map *map, size_t offset, size_t length)
{
    if (dm_api_need(map, "map") != DMEM_OK)
        return DMEM_ERR_INVALID;
    if (offset > map->length || length > map->length - offset)
        return dm_api_refuse(DMEM_ERR_INVALID,
                             "%zu bytes at offset %zu are past the end of the map, which has %zu",
                             length, offset, map->length);
    return DMEM_OK;
}

static struct dm_range pages_of(const dmem_map *map, size_t offset, size_t length)
{
    uintptr_t start = map->paged->pages.start + offset;

    return dm_pages_around((struct dm_range){start, start + length}, dm_page());
}

static dmem_result declare(dmem_map *map, size_t offset, size_t length, bool write)
{
    struct dm_error error;
    dmem_result result = need_range(map, offset, length);

    if (result == DMEM_OK && write && !map->writable)
        result = dm_api_refuse(DMEM_ERR_INVALID, "the map was made without DMEM_MAP_WRITE");
    if (result != DMEM_OK || length == 0)
        return result;
    result = dm_pager_map_declare(map->paged, pages_of(map, offset, length), write, &error);
    return dm_api_report(result, &error);
}

dmem_result dmem_map_read(dmem_map *map, size_t offset, size_t length)
{
    return declare(map, offset, length, false);
}

dmem_result dmem_map_write(dmem_map *map, size_t offset, size_t length)
{
    return declare(map, offset, length, true);
}

dmem_result dmem_map_sync(dmem_map *map, size_t offset, size_t length)
{
    struct dm_error error;
    dmem_result result = need_range(map, offset, length);

    if (result != DMEM_OK)
        return result;
    struct dm_range pages = pages_of(map, offset, length != 0 ? length : map->length - offset);
    return dm_api_report(dm_pager_map_sync(map->paged, pages, &error), &error);
}

/* The last of the destructors, which all run after the program's atexit handlers. */
__attribute__((destructor(101))) static void write_back_at_exit(void)
{
    dm_pager_maps_at_exit();
}
