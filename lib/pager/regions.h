/* Memory of the runtime's own that is paged: the allocator's regions, and maps. */
#ifndef DM_PAGER_REGIONS_H
#define DM_PAGER_REGIONS_H

#include "pager/loop.h"

void dm_regions_init(void);
void dm_regions_stop(void);

/* In a forked child. */
long dm_regions_register(void);

/*
 * Maps and registers memory. On failure it returns null, and the task has its result. An munmap of
 * that address may be unreported still, so it gets no extent until the inbox has been seen calm.
 */
void *dm_map_registered(struct dm_task *task, size_t size, bool huge);

#endif
