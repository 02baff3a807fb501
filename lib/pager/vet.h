/* Finding out, on the caller's thread, whether memory can be paged, and making it so. */
#ifndef DM_PAGER_VET_H
#define DM_PAGER_VET_H

#include "base/error.h"
#include "space/space.h"

/* The part of a block that is in one mapping. */
struct dm_piece {
    struct dm_range pages; /* those that may be paged, if the group's blocks cover them */
    int protection;
    bool whole;               /* they are all of the mapping */
    bool own;                 /* in a mapping of the runtime's */
    bool file_born;           /* replaced by an anonymous copy, of which `source` is the origin */
    struct dm_source *source; /* may be null */
    uint64_t source_offset;
};

#define DM_FEW_BLOCKS 8

/* Blocks and their pieces, both in order of address, in memory that cannot be grouped. */
struct dm_vetted {
    size_t block_count, piece_count, piece_room;
    struct dm_range *blocks;
    struct dm_piece *pieces;
    struct dm_range few_blocks[DM_FEW_BLOCKS];
    struct dm_piece few_pieces[2 * DM_FEW_BLOCKS];
};

/* Call dm_vetted_free afterwards, whatever it returns. */
dmem_result dm_vet(struct dm_vetted *vetted, size_t count, const dmem_block *blocks,
                   struct dm_error *error);
void dm_vetted_free(struct dm_vetted *vetted);

/* The first block that overlaps `bytes`, or null. */
const struct dm_range *dm_vetted_find(const struct dm_vetted *vetted, struct dm_range bytes);

/* Keeps other threads from vetting, for a fork. */
void dm_vet_lock(void);
void dm_vet_unlock(void);

#endif
