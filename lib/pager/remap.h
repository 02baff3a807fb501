/*
 * Moving pages aside with mremap, where UFFDIO_MOVE cannot: before Linux 6.8, and for memory that
 * is not writable. mremap sleeps until its own event has been read, so an assistant thread makes
 * it.
 */
#ifndef DM_PAGER_REMAP_H
#define DM_PAGER_REMAP_H

#include "store/frames.h"

/* Also in a forked child. */
void dm_remap_init(void);
int dm_remap_start(void);
void dm_remap_stop(void);

/*
 * Moves pages that are inside one mapping to `*to`, a part of a REMAPPED frame, which is ordinary
 * memory afterwards. Returns -EAGAIN if the guard is up, -EBUSY if they are under mlock and -EFAULT
 * if they are not inside one mapping. Events of the program's may be left in the inbox. If one of
 * those had brought other extents there, they have departed instead, and `*to` is emptied.
 */
long dm_remap_aside(struct dm_range pages, struct dm_ram *to);

/* Takes away the page table of a window that has no pages. Returns whether it did. */
bool dm_remap_page_table(struct dm_range window);

#endif
