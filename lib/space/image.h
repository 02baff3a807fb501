/* Images, and the extents that have parts of them. */
#ifndef DM_SPACE_IMAGE_H
#define DM_SPACE_IMAGE_H

#include "space/space.h"

/* Gives an extent that has none a new image of its own, with no RAM and no slot. */
struct dm_image *dm_image_new(struct dm_extent *extent);

/* Ends an extent's part, if it has one. The image goes with the last, unless it is in transfer. */
void dm_image_leave(struct dm_extent *extent);

void dm_image_set_ram(struct dm_image *image, struct dm_ram ram);

/* See dm_ram_release for `intact`. */
void dm_image_release_ram(struct dm_image *image, bool intact);

/* Calls dm_extent_changed for its extents, or frees it if it has none and is not in transfer. */
void dm_image_changed(struct dm_image *image);

/* Whether its RAM could go without a byte being lost. */
bool dm_image_is_saved(const struct dm_image *image);

#define DM_IMAGE_EACH(extent, image) \
    DM_LIST_EACH(extent, &(image)->extents, struct dm_extent, sibling)

static inline bool dm_image_in_transfer(const struct dm_image *image)
{
    return !dm_list_empty(&image->link);
}

/* Whether the extent has all of its image. */
static inline bool dm_image_is_sole(const struct dm_extent *extent)
{
    return extent->image->size == dm_extent_size(extent);
}

/* Whether its bytes are evicted to the store, and not just to its source. */
static inline bool dm_extent_uses_store(const struct dm_extent *extent)
{
    return extent->source == NULL || extent->diverged;
}

#endif
