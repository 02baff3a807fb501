/*
 * A user's file as the home of a range of pages: a file map, or the program's own code and data.
 *
 * A map writes back only the pages that changed. It finds them by a fingerprint of each page, so
 * that write protection can be lifted an extent at a time.
 */
#ifndef DM_STORE_SOURCE_H
#define DM_STORE_SOURCE_H

#include "store/checksum.h"
#include "store/files.h"

#include <stdatomic.h>

struct dm_source {
    size_t users;
    struct dm_file *plain;  /* through the page cache */
    struct dm_file *direct; /* may be null */
    uint64_t start;         /* the offset of the first page */
    _Atomic uint64_t end;   /* no byte from here on is written, and all read as zeros */
    _Atomic uint64_t solid; /* the file must reach this far, or it has been truncated */
    uint64_t inherited;     /* up to here, lengthening the file is the parent process's business */
    bool shared;            /* `plain` is the program's own description */
    bool grows;             /* writing back may lengthen the file */

    struct dm_checksum *prints; /* of each page as the file has it; null if it is never written */
    size_t prints_size;
    int error;                   /* of the last write-back that failed */
    uint64_t failures, reported; /* how many have, and how many a sync has told of */

    /* The pager's, for a map; null for code and data. */
    const struct dm_source_ops *ops;
    struct dm_group *group; /* that has its pages while no group of the user's does */
    void *map;
};

/* Sets `*word` to `value`, unless it is more already. */
static inline void dm_raise(_Atomic uint64_t *word, uint64_t value)
{
    uint64_t old = atomic_load(word);

    while (old < value && !atomic_compare_exchange_weak(word, &old, value))
        ;
}

/* Takes `fd` over. `flags` is its access mode. It starts with one user. */
struct dm_source *dm_source_new(int fd, int flags, bool direct);
void dm_source_release(struct dm_source *source);

void dm_source_after_fork(struct dm_source *source);

/* Notes a failed write-back, for a sync to report. */
void dm_source_fail(struct dm_source *source, long result);

/* Prepares to write back `size` bytes. */
bool dm_source_track(struct dm_source *source, size_t size);

static inline struct dm_file *dm_source_file(const struct dm_source *source)
{
    return source->direct != NULL ? source->direct : source->plain;
}

/*
 * Takes in the page for `offset` at `data`, from where on a read gave `got`, which may be more.
 * Returns -ENODATA if the file has lost it. It zeroes what is past the end.
 */
long dm_source_accept(const struct dm_source *source, uint64_t offset, uintptr_t data, size_t got);

/* Takes `print` as that of the page that the file has. */
void dm_source_note(struct dm_source *source, uint64_t offset, struct dm_checksum print);

/* Takes the pages at `data` as what the file has, so that only later changes are written. */
void dm_source_remember(struct dm_source *source, uint64_t offset, uintptr_t data, size_t size);

/* Has pages written back even if they do not change. */
void dm_source_mark(struct dm_source *source, uint64_t offset, size_t size);

/* Frees the fingerprints of pages that have left RAM. */
void dm_source_forget(struct dm_source *source, uint64_t offset, size_t size);

/*
 * Writes those of the pages at `data`, at most a window, that have changed. It blocks, and takes no
 * lock. Other threads may be writing to them if `scratch`, of the same size, is not 0. Returns the
 * bytes written or a negative errno. Sets `*zeros` if a page is all zeros.
 */
long dm_source_write_back(struct dm_source *source, uint64_t offset, uintptr_t data, size_t size,
                          uintptr_t scratch, bool *zeros);

/* Makes what has been written durable. It blocks. */
long dm_source_sync(const struct dm_source *source);

#endif
