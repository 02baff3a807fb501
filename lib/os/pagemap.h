/*
 * Which pages are mapped. mincore is quick, but takes a page that the kernel has swapped out for a
 * hole, and systemd's usual filter kills for it. The pagemap has neither fault, but is closed to a
 * process that cannot dump core.
 */
#ifndef DM_OS_PAGEMAP_H
#define DM_OS_PAGEMAP_H

#include "base/bitmap.h"
#include "base/common.h"

/*
 * Keeps the pagemap open, so that privileges can be dropped later. From then on, the calls below
 * are for the runtime's threads only. Returns a negative errno if there is no way to tell at all.
 */
long dm_pagemap_open(void);

/* Forgets that descriptor, which is another process's or has been closed. */
void dm_pagemap_forget(void);

/* Whether a window is one huge page; false if that cannot be told. */
bool dm_pagemap_is_huge(uintptr_t window);
/* True then as well, but before Linux 6.7. */
bool dm_pagemap_may_be_huge(uintptr_t window);

/* What was seen of at most a window. */
struct dm_survey {
    struct dm_range pages;
    bool sure; /* no hole is a page in swap */
    unsigned char mapped[DM_WINDOW_PAGES];
};

/* If it fails, with a negative errno, all pages count as holes. */
long dm_survey_take(struct dm_survey *survey, struct dm_range pages);

/* The same, but it is sure only if it finds no hole. */
long dm_survey_take_quickly(struct dm_survey *survey, struct dm_range pages);

/* The pages that it found, numbered from its first. */
struct dm_bitmap dm_survey_pages(const struct dm_survey *survey);

bool dm_survey_has(const struct dm_survey *survey, uintptr_t page);

/* Moves `*hole`, which starts as zeros, on to the next run of pages that are not mapped. */
bool dm_survey_next_hole(const struct dm_survey *survey, struct dm_range *hole);

/*
 * The length of the part of `pages`, at most a window, that ends with the last page that is seen to
 * be mapped. 0 means that none is. Returns a negative errno if it cannot tell.
 */
long dm_pages_mapped_end(struct dm_range pages);

bool dm_pages_are_surely_gone(struct dm_range pages);

/* The pages of at most a window that MADV_GUARD_INSTALL has marked, numbered from the first. */
struct dm_bitmap dm_pages_guarded(struct dm_range pages);

#endif
