/*
 * The private store: a file with no name, and which parts of it are in use.
 *
 * A forked child goes on reading its ancestors' stores and writes to one of its own. So what was in
 * the store at a fork is neither overwritten nor reused while a descendant may read it.
 */
#ifndef DM_STORE_STORE_H
#define DM_STORE_STORE_H

#include "base/error.h"
#include "store/files.h"

/* A place in a file. It counts as a user of the file. */
struct dm_slot {
    struct dm_file *file; /* null if there is no place */
    uint64_t offset;
    uint64_t epoch; /* the number of forks before it was taken */
};

/* On a thread that may read the environment. */
void dm_store_init(const char *folder);
void dm_store_close(void);

/* Does nothing if it is open. It clears the DMEM_CAP_ bits in `*features` that do not work. */
dmem_result dm_store_open(unsigned *features, struct dm_error *error);
const char *dm_store_folder(void);

/*
 * Takes the lowest free run of `size` bytes in the open store. Returns -ENOSPC if the disk would be
 * left without room, and -EAGAIN while the file is being cut short.
 */
long dm_store_take(size_t size, struct dm_slot *slot);

/* Makes a slot of the part of `run` that starts `offset` bytes in. */
struct dm_slot dm_slot_part(const struct dm_slot *run, size_t offset);

/* Gives `size` bytes back and empties `*slot`, which may be empty, or in another file. */
void dm_slot_release(struct dm_slot *slot, size_t size);

bool dm_slot_can_overwrite(const struct dm_slot *slot);

/* Gives free space back to the file system, a little at a time. Returns when to call it again. */
uint64_t dm_store_tidy(uint64_t now);
bool dm_store_is_tidying(void);

/* Before the files are handed to a child, and afterwards in each process. */
void dm_store_before_fork(void);
void dm_store_after_fork(bool child);

#endif
