/* The group allocator's part in the life of groups and of the runtime. */
#ifndef DM_HEAP_HEAP_H
#define DM_HEAP_HEAP_H

#include <directmemory/group.h>

/*
 * Frees all of the group's allocations, without touching or loading them. The group may live on,
 * or have just been destroyed. The runtime must not stop meanwhile.
 */
void dm_heap_release(dmem_group group);

/* After the last group has gone, and before the pager stops. */
void dm_heap_stop(void);

/* The first runs before the pager freezes, the others after it is back. */
void dm_heap_fork_prepare(void);
void dm_heap_fork_parent(void);
void dm_heap_fork_child(void);

#endif
