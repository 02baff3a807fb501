/* Which pages a copy has, and the entry of each. Private to lib/store. */
#ifndef DM_STORE_COPY_H
#define DM_STORE_COPY_H

#include "store/piece.h"
#include "store/slot.h"

struct dm_copy {
    struct dm_bitmap pages;
    struct dm_slot *slot;
    struct dm_entries *entries; /* in the order of the pages */
    uint32_t count;
    uint32_t bytes; /* of its pieces */
};

/* Each of the pages must then be given its entry, once. Returns null if there are none. */
struct dm_copy *dm_copy_new(struct dm_slot *slot, struct dm_bitmap pages);
void dm_copy_set(struct dm_copy *copy, size_t page, const struct dm_entry *entry);

/* Returns false if it does not have the page. */
bool dm_copy_get(const struct dm_copy *copy, size_t page, struct dm_entry *entry);
/* Before a piece is overwritten: from now on it matches no page. */
void dm_copy_unconfirm(struct dm_copy *copy, size_t page);

#endif
