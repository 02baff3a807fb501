/* How much managed memory the machine and the cgroup can spare. */
#ifndef DM_POLICY_SHORTAGE_H
#define DM_POLICY_SHORTAGE_H

#include "os/machine.h"

/* With less than this, a program would do little but wait for its pages. */
#define DM_SHORTAGE_FLOOR (2 * DM_WINDOW)

/* Stalls must have been over for so long before what was given up for them is taken back. */
#define DM_SHORTAGE_CALM (3 * DM_SECOND)

/* This process's managed memory, at the time of a reading. */
struct dm_usage {
    size_t resident;
    size_t demand; /* resident, or on its way in */
    size_t filled; /* what would be resident had nothing been evicted */
};

struct dm_shortage {
    size_t ceiling; /* SIZE_MAX while a shortage is far off */
    size_t alarm;   /* the demand at which to read again */

    uint64_t sampled_at; /* when `stalled` was noted; 0 at first */
    uint64_t stalled[2]; /* of the system and of the cgroup */
    size_t squeeze;      /* what stalls hold the ceiling to, until `calm_at` */
    uint64_t calm_at;
};

#define DM_SHORTAGE_NONE ((struct dm_shortage){.ceiling = SIZE_MAX, .squeeze = SIZE_MAX})

/* What is left available in a machine or a cgroup of `size` bytes. */
size_t dm_shortage_reserve(size_t size);

/* Returns what follows from a new reading. The ceiling stays unless the change matters. */
struct dm_shortage dm_shortage_judge(struct dm_shortage last, const struct dm_reading *reading,
                                     struct dm_usage usage, uint64_t now);

#endif
