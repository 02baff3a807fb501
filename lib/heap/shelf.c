#include "heap/shelf.h"

#include "os/memory.h"

#define SLAB_MIN (256 * DM_KIB)
#define SLAB_MAX (256 * DM_MIB)

struct dm_shelf_slab {
    struct dm_shelf_slab *older;
    size_t size;
};

static bool add_slab(struct dm_shelf *shelf, size_t room)
{
    size_t size = dm_min(dm_max(shelf->mapped / 4, SLAB_MIN), SLAB_MAX);

    size = dm_max(size, room + DM_CACHE_LINE);
    struct dm_shelf_slab *slab = dm_memory_map(size, 0);
    if (slab == NULL)
        return false;
    *slab = (struct dm_shelf_slab){.older = shelf->newest, .size = size};
    *shelf =
        (struct dm_shelf){.newest = slab, .used = DM_CACHE_LINE, .mapped = shelf->mapped + size};
    return true;
}

void *dm_shelf_take(struct dm_shelf *shelf, size_t size)
{
    size = dm_round_up(size, DM_CACHE_LINE);
    bool fits = shelf->newest != NULL && size <= shelf->newest->size - shelf->used;
    if (!fits && !add_slab(shelf, size))
        return NULL;
    shelf->used += size;
    return (char *)shelf->newest + shelf->used - size;
}

void dm_shelf_clear(struct dm_shelf *shelf)
{
    while (shelf->newest != NULL) {
        struct dm_shelf_slab *slab = shelf->newest;
        shelf->newest = slab->older;
        dm_memory_unmap(slab, slab->size);
    }
    shelf->mapped = 0;
}
