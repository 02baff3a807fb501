/* Telling that paging is getting nowhere. It decides only: no clock, lock or system call. */
#ifndef DM_POLICY_PROGRESS_H
#define DM_POLICY_PROGRESS_H

#include "base/common.h"

/* Whether a group is loaded again almost as soon as the budget has pushed it out. */
struct dm_thrash {
    uint64_t started, finished; /* its last load */
    uint64_t last_fault;
    unsigned strikes;
};

/* Notes a fault that needs the store. */
void dm_thrash_note(struct dm_thrash *thrash, bool pushed_out, uint64_t now);

/* True after a few such loads in a row, and until it has been calm for a while. */
bool dm_thrash_goes_on(const struct dm_thrash *thrash, uint64_t now);

#define DM_STALL_HISTORY 32

/* The faults of one thread at a time, to find an instruction that needs more than there is room
 * for. */
struct dm_stall {
    uint32_t thread;
    size_t count;
    uint64_t last_fault;
    uintptr_t addresses[DM_STALL_HISTORY];
};

/* A thread that has not faulted for this long is running. */
#define DM_STALL_TIME (100 * DM_MILLISECOND)

/* Notes a fault that needs the store. Returns whether the thread keeps coming back to it. */
bool dm_stall_note(struct dm_stall *stall, uint32_t thread, uintptr_t address, uint64_t now);

#endif
