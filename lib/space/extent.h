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

/* Splits it where the first run of `pages` starts or ends. Returns false if that changes nothing.
 */
bool dm_extent_split_at_run(struct dm_extent *extent, struct dm_bitmap pages);

/*
 * Every change of place goes through here. It frees what the image no longer needs, and calls
 * dm_extent_changed. The three that follow are its common cases.
 */
void dm_extent_set_pages(struct dm_extent *extent, struct dm_bitmap mapped,
                         struct dm_bitmap missing);

/* These pages are in place now. */
void dm_extent_note_mapped(struct dm_extent *extent, struct dm_bitmap pages);
/* Its first `size` bytes have been moved aside to `ram`, which it takes over. */
void dm_extent_note_isolated(struct dm_extent *extent, struct dm_ram ram, size_t size);
/* Makes it ABSENT: its bytes are zeros, or its source's, from now on. */
void dm_extent_forget_bytes(struct dm_extent *extent);

/* Asks for pages to be mapped. Returns whether that is news. */
bool dm_extent_want(struct dm_extent *extent, struct dm_bitmap pages, enum dm_urgency urgency);
/* Takes that back. The caller calls dm_extent_changed. */
void dm_extent_unwant(struct dm_extent *extent);

/* Notes that a map's pages may have been written to, and may be again without a fault. */
void dm_extent_mark_dirty(struct dm_extent *extent);

/* Whether extents cover all of a range. */
bool dm_space_covers(struct dm_range pages);

/* Moves `*run` on to the next run of adjacent extents. */
bool dm_space_next_run(struct dm_range *run);

/* The first run of pages of `*rest` that is in no extent, which `*rest` then starts after. */
bool dm_space_next_gap(struct dm_range *rest, struct dm_range *gap);

#endif
