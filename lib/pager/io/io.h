/* Moving pages: in from the store, into place, aside, and out. */
#ifndef DM_PAGER_IO_H
#define DM_PAGER_IO_H

#include "base/common.h"
#include "os/io.h"
#include "space/space.h"

/* ---- transfer.c ---- */

/* A read or write of images that lie together, both in RAM and in their file. */

struct dm_transfer {
    struct dm_io io;
    struct dm_list link; /* among those in flight, or landed */
    struct dm_list images;
    /* Takes in the outcome for one image, which starts `offset` bytes in. */
    void (*conclude)(struct dm_image *image, const struct dm_io *io, size_t offset);
};

struct dm_flight {
    size_t count, bytes;
};

void dm_transfers_init(void);

/* Makes an empty one. Its images are added before they have their RAM or their slots. */
struct dm_transfer *dm_transfer_new(bool write, bool urgent);
void dm_transfer_add(struct dm_transfer *transfer, struct dm_image *image);

/* One or the other of these ends the gathering. */
void dm_transfer_submit(struct dm_transfer *transfer);
void dm_transfer_cancel(struct dm_transfer *transfer);

#define DM_TRANSFER_EACH(image, transfer) \
    DM_LIST_EACH(image, &(transfer)->images, struct dm_image, link)

struct dm_flight dm_transfers_in_flight(bool write, bool urgent);

/* The reads that are complete, and not concluded yet. */
struct dm_flight dm_transfers_unchecked(void);

/* Whether any of those is urgent. */
bool dm_transfers_are_awaited(void);

/* In a forked child, where they will never complete. */
void dm_transfers_abandon(void);

/* ---- pagein.c ---- */

/* Reading images back, and checking them. */

void dm_pagein_init(void);

/* The checksum that a slot is stored under. */
struct dm_checksum dm_image_checksum(uintptr_t data, size_t size);

/* Describes why an extent could not be loaded. */
dmem_result dm_load_error(const struct dm_extent *extent, struct dm_error *error);

/* ---- install.c ---- */

/* Putting pages in their place. */

bool dm_install_init(void);
void dm_install_stop(void);

/* Does ahead of time, while a thread waits for the extent, what installing it would start with. */
void dm_install_prepare(struct dm_extent *extent);

/* Fills an ABSENT extent that has no source. Returns false if the guard is up. */
bool dm_install_zeros(struct dm_extent *extent);

/* Records that all of an extent has come to be in place some other way, and may be changed. */
void dm_install_note_found(struct dm_extent *extent);

/* ---- isolate.c ---- */

/* Moving pages aside, which no writer can race with. */

/* Whether pages are being unshared so that they can leave, which a fork would undo. */
bool dm_isolate_is_unsharing(void);
void dm_isolate_note_fork(void);

/* ---- pageout.c ---- */

/* Writing images to the store, and freeing their RAM once that has succeeded. */

void dm_pageout_init(void);

/* The errno of a write that has just failed, or 0. While there is one, no other is tried. */
int dm_pageout_failure(void);
void dm_pageout_try_again(void);

/* An image could not be written: its pages go back in place, to be tried again later. */
void dm_pageout_give_up(struct dm_image *image, int code);

/* ---- writeback.c ---- */

/* Writing the changed pages of maps back to their files. */

/* Asks for an extent's changes, if it has any, to be written back. */
void dm_writeback_ask(struct dm_extent *extent);

/* Whether one has been asked for, or is under way. */
bool dm_writeback_is_pending(const struct dm_extent *extent);

/* If an image that is to leave has such changes, asks for them, and returns true. */
bool dm_writeback_is_due(struct dm_image *image);

#endif
