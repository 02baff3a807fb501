/*
 * RAM for bytes that are not at their own address: pages moved aside, and staging for reads.
 *
 * A frame is one window of the runtime's own, ordinary, unregistered memory. Its users take parts
 * of it in order, and it is used again once all have given theirs back.
 */
#ifndef DM_STORE_FRAMES_H
#define DM_STORE_FRAMES_H

#include "base/list.h"

/*
 * Spare huge pages save the kernel from clearing new ones. They are outside the working set, as is
 * the one buffer that stays once any has been used.
 */
#define DM_SPARES_MAX 7

enum dm_frame_kind {
    DM_FRAME_SMALL,   /* small pages, moved in; each part's RAM goes when it is given back */
    DM_FRAME_HUGE,    /* a huge page, moved in or read into, for one user */
    DM_FRAME_BUFFER,  /* a huge page that several users read into and copy from */
    DM_FRAME_REMAPPED /* like SMALL, but each part may become a mapping of its own */
};

struct dm_frame;

struct dm_ram {
    struct dm_frame *frame; /* null if there is none */
    uintptr_t address;
};

void dm_frames_init(void);

/* Maps what staging is sure of. Returns false if there is no address space. */
bool dm_frames_start(bool huge_pages);
void dm_frames_stop(void);

/* Takes `size` bytes that have no pages, to move pages to. Returns no frame on failure. */
struct dm_ram dm_ram_take_empty(enum dm_frame_kind kind, size_t size);

/* Takes `size` bytes to read into, in a huge page that is already there if one is spare. */
struct dm_ram dm_ram_take_staging(enum dm_frame_kind kind, size_t size);

/* How many frames of staging have their page already. */
size_t dm_frames_spare(void);

/* Keeps room among them for that many, which are being cleared. */
void dm_frames_expect(size_t count);

/* Makes another user, of the part that starts `offset` bytes in. */
struct dm_ram dm_ram_part(struct dm_ram ram, size_t offset);

/*
 * Gives a part back and empties `*ram`. With `intact`, a huge page is still there, and may be kept
 * as a spare.
 */
void dm_ram_release(struct dm_ram *ram, size_t size, bool intact);

/*
 * Each call to free small pages interrupts the other processors. During a batch, neighbouring parts
 * that are given back are freed together. No RAM may be taken meanwhile.
 */
void dm_frames_batch(bool batching);

enum dm_frame_kind dm_ram_kind(struct dm_ram ram);

/* How many parts of REMAPPED frames are in use. Each may cost two of the process's mappings. */
size_t dm_frames_remapped(void);

/* mlockall(MCL_CURRENT) fills every mapping. If it has, this empties what is meant to be empty. */
void dm_frames_undo_mlockall(void);

/* Frees all but `keep` of the spare huge pages. */
void dm_frames_trim(size_t keep);

/* Pages that a child shares are split when they are written, so none of these is used again. */
void dm_frames_before_fork(void);

#endif
