/* How many holds each page has, whether or not it is in a group. */
#ifndef DM_SPACE_HOLDS_H
#define DM_SPACE_HOLDS_H

#include "space/space.h"

/* These two update the extents as well. Removing returns false if a page has no hold. */
void dm_holds_add(struct dm_range pages);
bool dm_holds_remove(struct dm_range pages);

bool dm_holds_overlap(struct dm_range pages);

/* Pins the held extents of a range. */
void dm_holds_apply(struct dm_range pages);

/* Drops all holds in a range, or with `to` not 0 moves them there, after their extents. */
void dm_holds_carry(struct dm_range pages, uintptr_t to);

#endif
