/* Memory for the allocator's records. It cannot come from malloc, which may be the allocator. */
#ifndef DM_HEAP_SHELF_H
#define DM_HEAP_SHELF_H

#include "base/common.h"

#define DM_CACHE_LINE 64

/* Starts as all zeros. Its user guards it. */
struct dm_shelf {
    struct dm_shelf_slab *newest;
    size_t used;   /* bytes of the newest slab */
    size_t mapped; /* in all slabs */
};

/* Returns zeros on cache lines of their own, or null. Records are not freed one by one. */
void *dm_shelf_take(struct dm_shelf *shelf, size_t size);

void dm_shelf_clear(struct dm_shelf *shelf);

#endif
