/* Moving pages: in from the store, into place, aside, and out. */
#ifndef DM_PAGER_IO_H
#define DM_PAGER_IO_H

#include "base/common.h"
#include "os/io.h"
#include "space/space.h"

/* ---- transfer.c ---- */

/* A request to the store, for pages of several images. */

struct dm_transfer {
    struct dm_request request;
    struct dm_list link; /* among those in flight */
    struct dm_list images;
    bool write;
    size_t bytes;                             /* of the pages */
    size_t span;                              /* of the images */
    void (*conclude)(struct dm_image *image); /* takes in the outcome, which its part has */
};

struct dm_flight {
    size_t count, bytes;
};

void dm_transfers_init(void);

struct dm_transfer *dm_transfer_new(bool write, bool urgent, void (*conclude)(struct dm_image *));
/* Takes the extent's image, and returns its part for the caller to complete. */
struct dm_part *dm_transfer_add(struct dm_transfer *transfer, struct dm_extent *extent,
                                struct dm_bitmap pages);
/* One or the other of these ends the gathering. With no memory to submit it, it is deferred. */
void dm_transfer_submit(struct dm_transfer *transfer);
void dm_transfer_defer(struct dm_transfer *transfer);

#define DM_TRANSFER_EACH(image, transfer) \
    DM_LIST_EACH(image, &(transfer)->images, struct dm_image, link)

struct dm_flight dm_transfers_in_flight(bool write, bool urgent);

size_t dm_transfers_count(void);

/* In a forked child, where they will never complete. */
void dm_transfers_abandon(void);

/* ---- pagein.c ---- */

/* Reading images back, and checking them. */

void dm_pagein_init(void);

/* Starts reads, and fills empty pages, as far as there is room. */
bool dm_pagein_run(void);
size_t dm_pagein_in_flight(void);

/* Describes why an extent could not be loaded. */
dmem_result dm_load_error(const struct dm_extent *extent, struct dm_error *error);

/* ---- install.c ---- */

/* Putting pages in their place. */

bool dm_install_init(void);
void dm_install_stop(void);

/* Does ahead of time, while a thread waits for the extent, what installing it would start with. */
void dm_install_prepare(struct dm_extent *extent);

/* Installs wanted pages that are in RAM, from one of the two queues for that. */
bool dm_install_run(enum dm_queue queue);

/* Maps an extent's wanted pages, none of which has content. Returns false if it must try again. */
bool dm_install_zeros(struct dm_extent *extent);

/* Gives the few holes of a PRESENT extent pages of their own. Returns whether it had any. */
bool dm_install_fill_holes(struct dm_extent *extent);

/* Records that all of an extent has come to be in place some other way, and may be changed. */
void dm_install_note_found(struct dm_extent *extent);

/* ---- isolate.c ---- */

/* Moving pages aside, which no writer can race with. */

/* Whether pages are being unshared so that they can leave, which a fork would undo. */
bool dm_isolate_is_unsharing(void);
void dm_isolate_note_fork(void);

bool dm_isolate_run(void);

/* ---- pageout.c ---- */

/* Writing images to the store, and freeing their RAM once that has succeeded. */

void dm_pageout_init(void);

/* Starts writes to the store, and frees the RAM of what is saved. */
bool dm_pageout_run(void);
bool dm_drop_run(void);
/* Looks for copies that lie in garbage, a few in each turn. */
bool dm_compact_run(void);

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

bool dm_writeback_run(void);

/* ---- pin.c ---- */

/* Applies holds and soft locks to pages that are in place. */
bool dm_pin_run(void);
/* Before a call returns: takes mlock off what is no longer locked, whatever else that waits for. */
void dm_pin_unlock(void);

#endif
