/* Slots: the runs of the file, or of the RAM store, that hold pieces. Private to lib/store. */
#ifndef DM_STORE_SLOT_H
#define DM_STORE_SLOT_H

#include "store/cipher.h"
#include "store/files.h"
#include "store/store.h"

extern struct dm_store_settings dm_store_settings;

struct dm_location {
    struct dm_file *file; /* null in the RAM store */
    uint64_t offset;      /* there, an address */
    uint64_t epoch;       /* the number of forks before it was taken */
};

/*
 * One copy has it, or the parts of one that was split. Pieces are appended in whole blocks of a
 * page's size. They are overwritten only in a plain slot, where each has a block to itself.
 */
struct dm_slot {
    struct dm_list link; /* in the RAM store, by age */
    struct dm_location place;
    const struct dm_key *key;
    uint32_t size, used;
    uint32_t live;        /* the bytes of the pieces that copies have */
    uint32_t overwritten; /* bytes, so far */
    uint32_t users;
    uint16_t pins; /* by requests, which know its place */
    uint8_t account;
    bool plain : 1;
    bool moving : 1; /* from the RAM store to the disk */
};

/* ---- slot.c ---- */

/* Makes a slot, with one user, of the start of `*run`, which then starts after it. */
struct dm_slot *dm_slot_carve(struct dm_location *run, size_t size, unsigned account);
void dm_slot_release(struct dm_slot *slot);
void dm_slot_pin(struct dm_slot *slot);
void dm_slot_unpin(struct dm_slot *slot);
void dm_slot_use(struct dm_slot *slot, size_t bytes);
void dm_slot_add_live(struct dm_slot *slot, size_t bytes);
void dm_slot_remove_live(struct dm_slot *slot, size_t bytes);
/* Whether `used` bytes are too many for `live` ones. */
bool dm_slot_wastes(const struct dm_slot *slot, size_t used, size_t live);
bool dm_slot_can_append(const struct dm_slot *slot, const struct dm_key *key, size_t bytes);
bool dm_slot_can_overwrite(const struct dm_slot *slot, const struct dm_key *key);
/* Gives the RAM of a slot back, once the disk has its bytes at `place`. */
void dm_slot_move_to_disk(struct dm_slot *slot, struct dm_location place);

/* ---- disk.c ---- */

void dm_disk_init(const char *folder);
void dm_disk_close(void);
void dm_disk_after_fork(bool child);
/* Returns -ENOSPC or -EDQUOT if there is no room, and -EAGAIN while room is being made. */
long dm_disk_take(size_t size, struct dm_location *place);
/* The caller is no longer a user of the place's file. */
void dm_disk_give(struct dm_location place, size_t size);
bool dm_disk_is_ours(struct dm_location place);
/* Whether a forked child may read it. */
bool dm_disk_is_frozen(struct dm_location place);
uint64_t dm_disk_tidy(uint64_t now, bool unhurried);
bool dm_disk_is_tidying(void);

/* ---- ram.c ---- */

void dm_ram_store_init(void);
void dm_ram_store_close(void);
void dm_ram_store_after_fork(void);
/* Whether it could ever hold that many bytes. */
bool dm_ram_store_suits(size_t bytes);
/* Sees to room for `bytes` more, and takes `size` of addresses. Errors are as for the disk. */
long dm_ram_store_take(size_t bytes, size_t size, struct dm_location *place);
void dm_ram_store_give(struct dm_location place, size_t size);
void dm_ram_store_list(struct dm_slot *slot);
void dm_ram_store_run(void);
bool dm_ram_store_will_shrink(void);
bool dm_ram_store_is_busy(void);

#endif
