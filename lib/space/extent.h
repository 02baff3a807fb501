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

/* Splits the ABSENT ones, which may be vast, where the grains around a range end. */
void dm_space_cut_absent(struct dm_range pages, size_t grain);

/* Does that for one address of an extent, and returns the part that has it. */
struct dm_extent *dm_extent_carve(struct dm_extent *extent, uintptr_t address, size_t grain);

/* Joins it with the neighbours that are like it. Returns the extent that results. */
struct dm_extent *dm_extent_join_around(struct dm_extent *extent);

/* Gives it another address. */
void dm_extent_move(struct dm_extent *extent, uintptr_t address);

/* Notes that its first `size` bytes have been moved aside to `ram`, which it takes over. */
void dm_extent_depart(struct dm_extent *extent, struct dm_ram ram, size_t size);

/* Makes it ABSENT: its bytes are zeros, or its source's, from now on. */
void dm_extent_forget_bytes(struct dm_extent *extent);

/* Notes that the program may have written to it, and may again without a fault. */
void dm_extent_mark_dirty(struct dm_extent *extent);

/* Whether extents cover all of a range. */
bool dm_space_covers(struct dm_range pages);

/* Moves `*run` on to the next run of adjacent extents. */
bool dm_space_next_run(struct dm_range *run);

/* The first run of pages of `*rest` that is in no extent, which `*rest` then starts after. */
bool dm_space_next_gap(struct dm_range *rest, struct dm_range *gap);

#endif
