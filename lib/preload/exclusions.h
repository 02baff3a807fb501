/* Sets of addresses that must not be paged. They need no malloc and no thread. */
#ifndef DM_PRELOAD_EXCLUSIONS_H
#define DM_PRELOAD_EXCLUSIONS_H

#include "base/common.h"

#include <stdatomic.h>

/* A process cannot have the mappings for more. */
#define DM_EXCLUSIONS_MAX 32768

struct dm_exclusion {
    struct dm_range bytes;
    uintptr_t descriptor; /* of a stack's thread; 0 if that is not known yet, or it is no stack */
};

/* Disjoint ranges in order. Guarded by the gate. */
struct dm_exclusions {
    _Atomic uint32_t version; /* odd during a change */
    size_t count;
    size_t size; /* of all ranges together */
    struct dm_exclusion all[DM_EXCLUSIONS_MAX];
};

/* Whole pages, until they are unmapped; and stacks, while they have a descriptor. */
extern struct dm_exclusions dm_excluded_pages, dm_excluded_stacks;

/* Replaces whatever the set has there. Returns false if the set is full. */
bool dm_exclusions_add(struct dm_exclusions *set, struct dm_exclusion exclusion);

/* A full set keeps a range that would have to be split. */
void dm_exclusions_remove(struct dm_exclusions *set, struct dm_range bytes);

/*
 * Finds the first range that overlaps `bytes`. It needs no gate, and then may find nothing while
 * the set is being changed.
 */
bool dm_exclusions_find(const struct dm_exclusions *set, struct dm_range bytes,
                        struct dm_exclusion *found);

/* Whether one range has all of `bytes`. The same holds. */
bool dm_exclusions_cover(const struct dm_exclusions *set, struct dm_range bytes);

/* Needs no gate, and then errs towards true. */
bool dm_exclusions_may_overlap(const struct dm_exclusions *set, struct dm_range bytes);

/* The whole pages that have `size` bytes at `address`. Empty if they wrap around. */
struct dm_range dm_pages_of(uintptr_t address, size_t size);

#endif
