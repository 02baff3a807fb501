/* The monitor's first job: giving memory back when the machine or the cgroup runs short. */
#ifndef DM_CLIENT_PRESSURE_H
#define DM_CLIENT_PRESSURE_H

#include "pager/pager.h"
#include "policy/shortage.h"

struct dm_pressure {
    struct dm_machine machine;
    struct dm_shortage shortage;
    uint64_t faults; /* as of the last reading */
    uint64_t due;    /* when to read again ahead of the next tick, or DM_NEVER */
};

/* For tests, before the runtime starts: a folder that stands for the root of /proc and /sys. */
void dm_pressure_set_root(const char *root);

void dm_pressure_start(struct dm_pressure *pressure);

/* Takes a reading at a tick, when one is due and when demand has passed the alarm. */
void dm_pressure_update(struct dm_pressure *pressure, const struct dm_status *status, uint64_t now,
                        bool tick);

#endif
