/* How much stays in RAM, and what: the working set, locks, focus and pools. */
#ifndef DIRECTMEMORY_RESIDENCY_H
#define DIRECTMEMORY_RESIDENCY_H

#include <directmemory/result.h>

#include <stdbool.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

enum { DMEM_MODE_EXCLUSIVE = 1 /* with the focus */, DMEM_MODE_SHARED = 2 /* without it */ };

/*
 * Keeps managed memory within `bytes` of RAM in one mode or both, and returns once it is. With 0,
 * nothing is evicted until memory is short.
 * Returns DMEM_ERR_OUT_OF_MEMORY beyond dmem_get_max_physical_memory.
 */
dmem_result dmem_set_working_set_size(unsigned modes, size_t bytes);

/* Gives the size set for one mode, or 0. */
dmem_result dmem_get_working_set_size(unsigned mode, size_t *bytes);

/* Gives the largest working set that RAM, the cgroup's limit and the user's limit allow. */
dmem_result dmem_get_max_physical_memory(unsigned mode, size_t *bytes);

enum {
    DMEM_LOCK_SOFT = 1,              /* resident while the process has the focus */
    DMEM_LOCK_SHARED_SOFT = 2,       /* and without it, up to a quarter of the shared size */
    DMEM_LOCK_MOST_RECENTLY_USED = 4 /* comes back with the focus; ranks below soft locks */
};

/*
 * Locks the pages of a range, and the whole of each group that they are in, and loads them. Locks
 * give way, last of all, when the system needs the memory, and are restored later.
 * Returns DMEM_ERR_BUSY if a lock is already named by `addr`, DMEM_ERR_BAD_ADDRESS if the range
 * is not mapped, and DMEM_ERR_OUT_OF_MEMORY past the allowance.
 */
dmem_result dmem_lock(unsigned flags, void *addr, size_t size);

/* Removes the lock named by `addr`. Returns DMEM_ERR_NOT_LOCKED if there is none. */
dmem_result dmem_unlock(void *addr);

enum {
    DMEM_COOP_EXCLUSIVE = 1,     /* without the focus, all memory is unused and no lock holds */
    DMEM_COOP_SHARED = 2,        /* without the focus, shared soft locks hold: the default */
    DMEM_COOP_PRESERVE_STATE = 4 /* what was resident comes back with the focus */
};

/*
 * Says what losing the focus means, and which X11 window's focus the daemon follows (0: none).
 * Returns DMEM_ERR_BAD_WINDOW if the window does not exist or nothing can track it.
 */
dmem_result dmem_set_cooperative_level(uint64_t window, unsigned flags);

/*
 * Reports that the process gained or lost the focus. On gaining it, returns once locked groups,
 * and with DMEM_COOP_PRESERVE_STATE all that was resident, are back.
 */
dmem_result dmem_set_focus(bool focused);

typedef enum dmem_pool {
    DMEM_POOL_DATA,
    DMEM_POOL_CODE,
    DMEM_POOL_FILE,
    DMEM_POOL_CACHE
} dmem_pool;

/*
 * A pool is sure of `target` bytes, may grow to `max`, and is trimmed in the background to just
 * under `target` unless the two are equal. SIZE_MAX means no limit.
 * Returns DMEM_ERR_INVALID if `target` exceeds `max`.
 */
dmem_result dmem_set_pool_limits(dmem_pool pool, size_t target, size_t max);

/* Gives a pool's limits. */
dmem_result dmem_get_pool_limits(dmem_pool pool, size_t *target, size_t *max);

/* Fills `stats` with one pool's counters. `size` is sizeof *stats. */
dmem_result dmem_get_pool_stats(dmem_pool pool, dmem_stats *stats, size_t size);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
