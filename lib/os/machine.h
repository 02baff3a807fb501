/* How much memory the machine and this process's cgroups have. Nothing here calls malloc. */
#ifndef DM_OS_MACHINE_H
#define DM_OS_MACHINE_H

#include "base/common.h"

/* Where to look. Finding that is dearer than a reading, so it is done once. */
struct dm_machine {
    const char *root;    /* what precedes /proc and /sys: "" but in tests */
    int cgroup_version;  /* of the hierarchy that has the memory controller; 0 if none is mounted */
    char mount[256];     /* where that hierarchy is mounted */
    char mount_top[256]; /* the cgroup that appears there, "" for the root */
};

/* The memory of the machine, or of a cgroup. */
struct dm_supply {
    size_t size;      /* SIZE_MAX, as are the next two, if there is no limit or none is known */
    size_t free;      /* used for nothing */
    size_t available; /* that, and the caches that the kernel can drop */
    uint64_t stalled; /* for how long, ever, some task has waited for memory; 0 without PSI */
};

struct dm_reading {
    struct dm_supply system;
    struct dm_supply cgroup; /* of this process's cgroup and those above it, the least available */
    size_t anonymous; /* the RAM that this process's anonymous memory takes; SIZE_MAX if unknown */
    size_t limit;     /* the least of RAM and all those cgroups' limits */
};

/* `root` must outlast `machine`. */
void dm_machine_locate(struct dm_machine *machine, const char *root);

/* Follows a process that has been moved to another cgroup. */
void dm_machine_read(const struct dm_machine *machine, struct dm_reading *reading);

/* The least of RAM and the limits of this process's cgroups. */
size_t dm_machine_memory(void);

#endif
