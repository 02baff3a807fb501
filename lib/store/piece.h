/* A piece is a page as the store keeps it: packed and sealed, if the settings say so. */
#ifndef DM_STORE_PIECE_H
#define DM_STORE_PIECE_H

#include "store/checksum.h"
#include "store/cipher.h"

/* Places and lengths are multiples of this. */
#define DM_PIECE_UNIT ((size_t)32)

/* What RAM knows of a piece. Without encryption, a copy keeps only the fields before `nonce`. */
struct __attribute__((packed, aligned(4))) dm_entry {
    struct dm_checksum print; /* of the page; zeros while a write to the piece is unconfirmed */
    uint32_t place : 20;      /* in its slot */
    uint32_t length : 12;     /* a whole page means that it is not packed */
    uint64_t nonce;
    uint8_t tag[DM_TAG_SIZE];
};

static inline size_t dm_entry_place(const struct dm_entry *entry)
{
    return entry->place * DM_PIECE_UNIT;
}

static inline size_t dm_entry_length(const struct dm_entry *entry)
{
    return entry->length * DM_PIECE_UNIT;
}

static inline bool dm_entry_is_confirmed(const struct dm_entry *entry)
{
    return (entry->print.low | entry->print.high) != 0;
}

/* These run on any thread. `key` is null without encryption. */

bool dm_page_packs(const void *page);
/* Makes a piece at `to`, which has room for a page, and sets all of `entry` but print and place. */
void dm_piece_encode(struct dm_entry *entry, const struct dm_key *key, bool pack, void *to,
                     const void *page);
/* Returns whether `page` has the bytes that were put. A piece that is not packed may be there. */
bool dm_piece_decode(const struct dm_entry *entry, const struct dm_key *key, void *page,
                     const void *piece);

#endif
