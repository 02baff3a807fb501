/* Blocks: the ranges of bytes that the user put in each group. */
#ifndef DM_SPACE_BLOCK_H
#define DM_SPACE_BLOCK_H

#include "space/space.h"

/* Returns null if it would overlap another block of the group. */
struct dm_block *dm_block_new(struct dm_group *group, struct dm_range bytes);
void dm_block_free(struct dm_block *block);

/* The first block of a group that overlaps `bytes` and follows `after`, if that is not null. */
struct dm_block *dm_block_next(const struct dm_group *group, const struct dm_block *after,
                               struct dm_range bytes);

/* The pages that it overlaps and that its group's blocks cover wholly. May be empty. */
struct dm_range dm_block_pages(const struct dm_block *block);

/* Cuts whatever blocks cross the ends of a range in two. */
void dm_blocks_cut(struct dm_range bytes);

void dm_block_move(struct dm_block *block, uintptr_t address);

uint64_t dm_block_references(const struct dm_block *block);

#endif
