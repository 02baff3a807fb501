/* Images, and the extents that have them. */
#ifndef DM_SPACE_IMAGE_H
#define DM_SPACE_IMAGE_H

#include "space/space.h"

/* The extent's image, which is made if it has none. */
struct dm_image *dm_image_of(struct dm_extent *extent);

/* Ends an extent's part, if it has one. The image goes with the last, unless it is in transfer. */
void dm_image_leave(struct dm_extent *extent);

/*
 * Unless it is in transfer, gives each of its extents an image of its own, with only what that
 * needs. Then calls dm_extent_changed for them. The image may be freed.
 */
void dm_image_changed(struct dm_image *image);

/* Takes `ram` over, of which `span` bytes are a part of their frame. */
struct dm_frame_pages *dm_frame_pages_new(unsigned pool, struct dm_ram ram, size_t span,
                                          struct dm_bitmap pages);
void dm_frame_pages_free(unsigned pool, struct dm_frame_pages **pages);
/* Takes pages out that are not gathered. With `drop`, they still have their RAM, and lose it. */
void dm_frame_pages_remove(unsigned pool, struct dm_frame_pages **pages, struct dm_bitmap gone,
                           bool drop);
uintptr_t dm_frame_pages_at(const struct dm_frame_pages *pages, size_t page);

/* The extent's missing pages that are isolated. */
struct dm_bitmap dm_extent_isolated(const struct dm_extent *extent);

#define DM_IMAGE_EACH(extent, image) \
    DM_LIST_EACH(extent, &(image)->extents, struct dm_extent, sibling)

static inline bool dm_image_in_transfer(const struct dm_image *image)
{
    return !dm_list_empty(&image->link);
}

static inline bool dm_extent_in_transfer(const struct dm_extent *extent)
{
    return extent->image != NULL && dm_image_in_transfer(extent->image);
}

/* Whether its bytes are evicted to the store, and not just to its source. */
static inline bool dm_extent_uses_store(const struct dm_extent *extent)
{
    return extent->source == NULL || extent->diverged;
}

#endif
