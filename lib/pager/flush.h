/* Writing the changed pages of maps back to their files. */
#ifndef DM_PAGER_FLUSH_H
#define DM_PAGER_FLUSH_H

#include "space/space.h"

/* Asks for an extent's changes, if it has any, to be written back. */
void dm_flush_ask(struct dm_extent *extent);

/* Whether one has been asked for, or is under way. */
bool dm_flush_is_pending(const struct dm_extent *extent);

/* If an image that is to leave has such changes, asks for them, and returns true. */
bool dm_flush_is_due(struct dm_image *image);

#endif
