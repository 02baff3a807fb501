/* The process's mappings, as /proc tells them. */
#ifndef DM_OS_MAPS_H
#define DM_OS_MAPS_H

#include "base/common.h"

struct dm_mapping {
    struct dm_range range;
    int protection; /* PROT_ bits */
    bool shared;
    uint64_t inode; /* 0 if it is anonymous */
    uint64_t offset;
    char name[1024]; /* cut short if need be */
};

/* Whether it is private, anonymous and writable, and neither code nor the main thread's stack. */
bool dm_mapping_is_plain(const struct dm_mapping *mapping);

struct dm_maps {
    int fd;
    bool query;        /* by ioctl, in logarithmic time; otherwise by reading the text */
    uintptr_t passed;  /* the text has been read up to this address */
    size_t start, end; /* of the unread text */
    char text[8192];
    struct dm_mapping last;

    /* If not null, it finds mappings in place of `fd`. */
    long (*proxy)(uintptr_t address, struct dm_mapping *mapping);
};

long dm_maps_open(struct dm_maps *maps, bool query);
void dm_maps_close(struct dm_maps *maps);

/* Forgets what has been read, which may be stale. */
void dm_maps_refresh(struct dm_maps *maps, bool query);

/*
 * Sets `maps->last` to the first mapping that ends above `address`. Returns -ENOENT if there is
 * none. Rising addresses are the fastest.
 */
long dm_maps_find(struct dm_maps *maps, uintptr_t address);

/* How many more mappings the process may have, or a negative errno. Slow. */
long dm_maps_room(void);

#endif
