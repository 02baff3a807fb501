/* The rival that needs no code: anonymous memory, swapped by the kernel. */
#include "backing.h"
#include "data.h"
#include "observe.h"

#include <sys/mman.h>

static void swap_open(struct region *region)
{
    need_swap(region->size);
    region_fill(region);
}

static void swap_evict(struct region *region)
{
    /* Starts all the writes first, so that they overlap and lie together. */
    for (size_t i = 0; i < region->count; i++)
        MUST_SYS(madvise(region->blocks[i].addr, region->blocks[i].size, MADV_PAGEOUT) == 0);
    for (size_t i = 0; i < region->count; i++)
        swap_out(region->blocks[i].addr, region->blocks[i].size);
}

static void swap_fetch(struct region *region)
{
    for (size_t i = 0; i < region->count; i++)
        MUST_SYS(madvise(region->blocks[i].addr, region->blocks[i].size, MADV_WILLNEED) == 0);
    for (size_t i = 0; i < region->count; i++)
        populate(region->blocks[i].addr, region->blocks[i].size);
}

const struct backing backing_swap = {.name = "swap", .open = swap_open, .evict = swap_evict};

const struct backing backing_swap_populated = {
    .name = "swap-populated",
    .open = swap_open,
    .evict = swap_evict,
    .fetch = swap_fetch,
};
