/* Putting pages in their place. */
#ifndef DM_PAGER_INSTALL_H
#define DM_PAGER_INSTALL_H

#include "space/space.h"

bool dm_install_init(void);
void dm_install_stop(void);

/* Does ahead of time, while a thread waits for the extent, what installing it would start with. */
void dm_install_prepare(struct dm_extent *extent);

/* Fills an ABSENT extent that has no source. Returns false if the guard is up. */
bool dm_install_zeros(struct dm_extent *extent);

/* Records that all of an extent has come to be in place some other way, and may be changed. */
void dm_install_note_found(struct dm_extent *extent);

#endif
