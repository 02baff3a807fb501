/*
 * The store, as the pager sees it: put pages, get pages. Checksums, compression, encryption, the
 * RAM store and the layout of the file are behind that, and their work is done without the pager's
 * lock. The calls themselves are for the holder of that lock.
 */
#ifndef DM_STORE_STORE_H
#define DM_STORE_STORE_H

#include "base/bitmap.h"
#include "base/error.h"
#include "base/list.h"
#include "store/settings.h"
#include "store/source.h"

/* ---- Life cycle ---- */

/* On a thread that may read the environment. */
void dm_store_init(const char *folder, const struct dm_store_settings *settings);
void dm_store_close(void);

/* Opens the file, if one is due. It clears the DMEM_CAP_ bits in `*features` that do not work. */
dmem_result dm_store_open(unsigned *features, struct dm_error *error);
/* Leaves that to the first write. */
void dm_store_expect(unsigned features);
const char *dm_store_folder(void);

/* Before the files are handed to a child, and afterwards in each process. */
void dm_store_before_fork(void);
void dm_store_after_fork(bool child);

/* Does what has waited for room. With `tidy`, also gives space back. Returns when to call again. */
uint64_t dm_store_run(uint64_t now, bool tidy);
/* Whether it has work of its own under way. */
bool dm_store_is_busy(void);

/* Has the RAM store pass its oldest pages on to the disk, if there is one, beyond this much. */
void dm_store_limit_ram(size_t bytes);

#define DM_STORE_ACCOUNTS 3

struct dm_store_usage {
    size_t disk, ram;
    size_t passed_on; /* from the RAM store to the disk, so far */
};

struct dm_store_usage dm_store_usage(unsigned account);
size_t dm_store_ram(void);

/* ---- Copies ---- */

/* The stored pages of up to a window of memory. Null is a copy of no pages. */
struct dm_copy;

void dm_copy_free(struct dm_copy **copy);
/* Pages of zeros are left out of it. */
struct dm_bitmap dm_copy_pages(const struct dm_copy *copy);
/* Returns a copy of those of `count` pages from `first` on that `keep` has, numbered from 0. */
struct dm_copy *dm_copy_part(const struct dm_copy *copy, size_t first, struct dm_bitmap keep);
struct dm_store_usage dm_copy_usage(const struct dm_copy *copy);
/* Whether it lies among so much garbage that a put, even of no pages, would move it. */
bool dm_copy_is_wasteful(const struct dm_copy *copy);
/* Whether any copy may have become so since the last call. */
bool dm_store_take_waste_alert(void);

/* ---- Requests ---- */

/* One copy's share in a request. Nobody else may use the copy until the request is done. */
struct dm_part {
    struct dm_list link;
    struct dm_copy **copy;    /* a put replaces it */
    struct dm_source *source; /* if not null, a get reads this file in place of the copy */
    uint64_t source_offset;   /* of page 0 */
    size_t size;              /* of the memory that the copy is of */
    unsigned account;

    struct dm_bitmap pages;
    uintptr_t ram;  /* where page 0 is, or would be */
    bool gathered;  /* get: the pages lie side by side there */
    bool all_count; /* put: even pages of zeros are content */
    /*
     * Put: other pages that the new copy must have, if the old one has them. Get from a source:
     * those that will be installed, as far as is known when the request is done.
     */
    struct dm_bitmap keep;

    /* The outcome. A put that fails leaves the copy as good as it was, but for `pages`. */
    int error;
    struct dm_bitmap failed; /* get: the pages that `error` is about */
    size_t disk_bytes;
};

struct dm_page_io;

/* Its parts have at most a window of pages together, those to keep included. */
struct dm_request {
    struct dm_list parts;
    bool urgent;
    int refusal; /* put: if not 0, the errno with which to fail a part that needs a write */
    void (*done)(struct dm_request *request); /* in a later turn */

    /* The store's own. */
    struct dm_list segments;
    struct dm_page_io *pages;
    size_t count;
    struct dm_put *put;
};

/* Returns false, having done nothing, if there is no memory for it. */
bool dm_store_get(struct dm_request *request);
/* Bytes that the disk has read into place, and that have yet to be verified. */
size_t dm_store_unchecked(void);
/* Writes those pages that differ from their copy, and confirms the write. */
bool dm_store_put(struct dm_request *request);
/* In a forked child, where it will never be done. */
void dm_store_abandon(struct dm_request *request);

/* Gets one page on this thread, and changes nothing. `ram` has room for three, and is aligned. */
bool dm_store_get_now(const struct dm_copy *copy, size_t page, uintptr_t ram);

#endif
