#include "pager/core/core.h"

#include "space/space.h"

/* Half for the program, and half for pages that are moved aside. */
#define RESERVE 8192

/* Counting reads them all, so the count is trusted for this many, or this long if it says no. */
#define TRUSTED 2048
#define REFUSAL_TIME DM_SECOND

static struct {
    size_t allowance;
    uint64_t refuse_until;
    struct dm_maps maps;
} mappings;

void dm_mappings_init(void)
{
    mappings.allowance = 0;
    mappings.refuse_until = 0;
    mappings.maps.fd = -1;
}

const struct dm_mapping *dm_mapping_at(uintptr_t address)
{
    struct dm_maps *maps = &mappings.maps;

    if (maps->fd < 0 && dm_maps_open(maps, dm_has(DMEM_CAP_MAP_QUERY)) < 0)
        return NULL;
    maps->passed = UINTPTR_MAX; /* what has been read of the text is stale */
    if (dm_maps_find(maps, address) < 0 || maps->last.range.start > address)
        return NULL;
    return &maps->last;
}

bool dm_mappings_take(size_t count)
{
    if (count > mappings.allowance && dm_space.now >= mappings.refuse_until) {
        long room = dm_maps_room();
        size_t spare = room < 0 ? count : dm_less((size_t)room, RESERVE);
        mappings.allowance = dm_min(spare, dm_max(TRUSTED, count));
        if (spare < 2)
            mappings.refuse_until = dm_space.now + REFUSAL_TIME;
    }
    if (count > mappings.allowance)
        return false;
    mappings.allowance -= count;
    return true;
}

void dm_mappings_note_release(void)
{
    mappings.refuse_until = 0;
}

dmem_result dm_mappings_refuse(struct dm_error *error)
{
    return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY,
                   "the process is near its limit of mappings, and each separate range takes two. "
                   "Use adjacent blocks or dmem_group_alloc, or raise vm.max_map_count");
}
