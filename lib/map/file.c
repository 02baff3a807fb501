#include "map/file.h"

#include "map/open.h"

#include <string.h>

/* Address space for a file to grow into. Where that is limited, it makes do with less. */
#define GROWTH (64 * DM_GIB)
#define GROWTH_MIN (16 * DM_MIB)

/*
 * Bytes pass through the stack. The caller's buffer may be evicted, and a fault on it inside a gate
 * could wait for the very eviction that the gate holds up, or end in a handler that never returns.
 */
#define PIECE (4 * DM_KIB)

/* A reader that is among cached grains starts to read ahead this far from one that is not. */
#define LOOKOUT (16 * DM_MAP_GRAIN)

dmem_result dm_cached_open(struct dm_map_spec spec, dmem_file **file, struct dm_error *error)
{
    size_t size = dm_max(spec.length, 1);
    size_t growth = spec.writable ? dm_min(GROWTH, dm_less(DM_MAP_MAX, size)) : 0;
    struct dm_paged_map *map = NULL;
    void *handle = NULL;
    dmem_result result;

    spec.grows = spec.writable;
    do {
        spec.length = size + growth;
        result = dm_map_open(&spec, &map, sizeof **file, &handle, error);
        growth /= 4;
    } while (result == DMEM_ERR_OUT_OF_MEMORY && growth >= GROWTH_MIN);
    if (result != DMEM_OK)
        return result;
    *file = handle;
    **file = (dmem_file){map, spec.file_size, spec.writable ? spec.length : 0};
    return DMEM_OK;
}

static bool nears_the_cold(const dmem_file *file, size_t offset)
{
    size_t ahead = offset + LOOKOUT;

    return ahead < file->size && (*dm_gate_at(file->map, ahead) & DM_GATE_OPEN) == 0;
}

/* `rest` is how much the call has still to copy. */
static inline dmem_result enter(const dmem_file *file, size_t offset, size_t rest,
                                struct dm_error *error)
{
    if (!dm_gate_enter(dm_gate_at(file->map, offset)))
        return dm_pager_map_enter(file->map, offset, rest, error);
    return DMEM_OK;
}

static inline void leave(const dmem_file *file, size_t offset)
{
    if (dm_gate_leave(dm_gate_at(file->map, offset)) ||
        (offset % DM_MAP_GRAIN == 0 && nears_the_cold(file, offset)))
        dm_pager_map_pass(file->map, offset);
}

/* Hiding its bound keeps the compiler from copying with `rep movs`, which is slow to start. */
static inline size_t piece_at(size_t offset, size_t rest)
{
    size_t size = dm_min(dm_min(rest, PIECE), DM_MAP_GRAIN - offset % DM_MAP_GRAIN);

    __asm__("" : "+r"(size));
    return size;
}

dmem_result dm_cached_read(dmem_file *file, char *buffer, size_t size, uint64_t offset,
                           size_t *done, struct dm_error *error)
{
    const char *base = (const char *)file->map->pages.start;
    _Alignas(64) char piece[PIECE];

    size = dm_min(size, dm_less(file->size, offset));
    for (*done = 0; *done < size;) {
        size_t at = offset + *done;
        size_t count = piece_at(at, size - *done);
        /* The gate's atomic operations would otherwise put the cache misses one after another. */
        __builtin_prefetch(base + at);
        __builtin_prefetch(base + at + count - 1);
        dmem_result result = enter(file, at, size - *done, error);
        if (result != DMEM_OK)
            return result;
        memcpy(piece, base + at, count);
        leave(file, at);
        memcpy(buffer + *done, piece, count);
        *done += count;
    }
    return DMEM_OK;
}

dmem_result dm_cached_write(dmem_file *file, const char *buffer, size_t size, uint64_t offset,
                            struct dm_error *error)
{
    char *base = (char *)file->map->pages.start;
    _Alignas(64) char piece[PIECE];

    for (size_t done = 0; done < size;) {
        size_t at = offset + done;
        size_t count = piece_at(at, size - done);
        memcpy(piece, buffer + done, count);
        dmem_result result = enter(file, at, size - done, error);
        if (result != DMEM_OK)
            return result;
        /* First, or a write-back could see the bytes, and take them as written when it cut them. */
        dm_raise(&file->map->source->end, at + count);
        memcpy(base + at, piece, count);
        leave(file, at);
        dm_raise(&file->size, at + count);
        done += count;
    }
    return DMEM_OK;
}
