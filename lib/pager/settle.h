/*
 * Waiting for madvise to finish.
 *
 * The REMOVE event comes before the kernel discards the pages, and nothing tells when it has. Pages
 * moved aside in between would come back where the program expects zeros. Nor can they be dropped
 * at once: after MADV_FREE, which raises the same event, they stay, and later writes must survive.
 */
#ifndef DM_PAGER_SETTLE_H
#define DM_PAGER_SETTLE_H

#include "space/space.h"

void dm_settle_init(void);

/*
 * Notes that madvise is about to act on part of a PRESENT extent. Returns true, and has not noted
 * it, if settling an earlier call changed the extent: look it up again.
 */
bool dm_settle_begin(struct dm_extent *extent, struct dm_range pages);

/* Settles it if its pages are seen to have gone. Returns whether it did, which may split it. */
bool dm_settle_try(struct dm_extent *extent);

/*
 * Makes ABSENT whatever pages a PRESENT extent that has a source has lost. If holes cannot be told
 * from pages in swap, only those in `expected` are believed. Returns false, and does nothing, if
 * the address space is changing.
 */
bool dm_settle_holes(struct dm_extent *extent, struct dm_range expected);

/* Does that where a madvise in the range is unsettled, before the pages are taken for complete. */
bool dm_settle_sources(struct dm_range pages);

/* Settles what can be, if it is time to or `at_once`. */
bool dm_settle_run(bool at_once);

#endif
