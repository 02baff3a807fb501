/* Making, splitting, joining and dropping extents. */
#ifndef DM_SPACE_EXTENT_H
#define DM_SPACE_EXTENT_H

#include "space/space.h"

/* An ABSENT extent in no group. */
struct dm_extent *dm_extent_new(struct dm_range pages, unsigned pool);
void dm_extent_free(struct dm_extent *extent);

/* Ends it at `address`, if that is inside it, and makes a like extent of the rest. */
void dm_extent_split(struct dm_extent *extent, uintptr_t address);

/* Splits whatever extents cross the ends of a range. */
void dm_space_cut(struct dm_range pages);

/* Splits off the part of an ABSENT extent around `address` that is loaded at once, and returns it.
 */
struct dm_extent *dm_extent_carve(struct dm_extent *extent, uintptr_t address, size_t grain);

/* Joins it with the neighbours that are like it. Returns the extent that results. */
struct dm_extent *dm_extent_join_around(struct dm_extent *extent);

/* Gives it another address. */
void dm_extent_move(struct dm_extent *extent, uintptr_t address);

/* Makes it ABSENT: its bytes are zeros, or its source's, from now on. */
void dm_extent_forget_bytes(struct dm_extent *extent);

/* Notes that the program may have written to it, and may again without a fault. */
void dm_extent_soil(struct dm_extent *extent);

/* Whether extents cover all of a range. */
bool dm_space_covers(struct dm_range pages);

#endif
