/* A set of the pages of one window, passed by value. */
#ifndef DM_BASE_BITMAP_H
#define DM_BASE_BITMAP_H

#include "base/common.h"

#define DM_BITMAP_WORDS (DM_WINDOW_PAGES / 64)

struct dm_bitmap {
    uint64_t words[DM_BITMAP_WORDS];
};

#define DM_NO_PAGES ((struct dm_bitmap){{0}})

/* The pages from `first` up to `end`, as far as a window has them. */
struct dm_bitmap dm_bitmap_range(size_t first, size_t end);
/* The `count` pages from `first` on, numbered from 0. */
struct dm_bitmap dm_bitmap_slice(struct dm_bitmap set, size_t first, size_t count);
/* The reverse: adds `first` to every page's number. */
struct dm_bitmap dm_bitmap_shift(struct dm_bitmap set, size_t first);

size_t dm_bitmap_count(struct dm_bitmap set);
/* How many pages of the set are below `page`. */
size_t dm_bitmap_rank(const struct dm_bitmap *set, size_t page);
/* The first page from `from` on that is, or is not, in the set; else DM_WINDOW_PAGES. */
size_t dm_bitmap_next(const struct dm_bitmap *set, size_t from, bool in_set);
/* Moves `*run`, which starts as zeros, on to the next run of pages in the set. */
bool dm_bitmap_next_run(const struct dm_bitmap *set, struct dm_range *run);

#define DM_BITMAP_EACH(page, set)                                            \
    for (size_t page = dm_bitmap_next(set, 0, true); page < DM_WINDOW_PAGES; \
         page = dm_bitmap_next(set, page + 1, true))
#define DM_RUNS_EACH(run, set) for (struct dm_range run = {0, 0}; dm_bitmap_next_run(set, &run);)

static inline bool dm_bitmap_has(const struct dm_bitmap *set, size_t page)
{
    return page < DM_WINDOW_PAGES && (set->words[page / 64] >> page % 64 & 1) != 0;
}

static inline void dm_bitmap_add(struct dm_bitmap *set, size_t page)
{
    set->words[page / 64] |= UINT64_C(1) << page % 64;
}

static inline bool dm_bitmap_any(struct dm_bitmap set)
{
    uint64_t any = 0;

    for (size_t i = 0; i < DM_BITMAP_WORDS; i++)
        any |= set.words[i];
    return any != 0;
}

static inline struct dm_bitmap dm_bitmap_or(struct dm_bitmap a, struct dm_bitmap b)
{
    for (size_t i = 0; i < DM_BITMAP_WORDS; i++)
        a.words[i] |= b.words[i];
    return a;
}

static inline struct dm_bitmap dm_bitmap_and(struct dm_bitmap a, struct dm_bitmap b)
{
    for (size_t i = 0; i < DM_BITMAP_WORDS; i++)
        a.words[i] &= b.words[i];
    return a;
}

static inline struct dm_bitmap dm_bitmap_minus(struct dm_bitmap a, struct dm_bitmap b)
{
    for (size_t i = 0; i < DM_BITMAP_WORDS; i++)
        a.words[i] &= ~b.words[i];
    return a;
}

#endif
