#include "space/image.h"

#include "os/records.h"
#include "space/residency.h"

struct dm_image *dm_image_new(struct dm_extent *extent)
{
    struct dm_image *image = DM_NEW(struct dm_image);

    image->size = dm_extent_size(extent);
    image->pool = extent->pool;
    image->dirt = DM_DIRTY;
    dm_list_init(&image->link);
    dm_list_init(&image->extents);
    dm_list_put_last(&image->extents, &extent->sibling);
    extent->image = image;
    extent->image_offset = 0;
    return image;
}

void dm_image_set_ram(struct dm_image *image, struct dm_ram ram)
{
    image->ram = ram;
    dm_space.ram[image->pool] += image->size;
}

void dm_image_release_ram(struct dm_image *image, bool intact)
{
    if (image->ram.frame == NULL)
        return;
    dm_space.ram[image->pool] -= image->size;
    dm_ram_release(&image->ram, image->size, intact && image->huge);
}

static bool free_if_unused(struct dm_image *image)
{
    if (!dm_list_empty(&image->extents) || dm_image_in_transfer(image))
        return false;
    dm_image_release_ram(image, true);
    dm_slot_release(&image->slot, image->size);
    DM_DELETE(image);
    return true;
}

void dm_image_leave(struct dm_extent *extent)
{
    if (extent->image == NULL)
        return;
    dm_list_unlink(&extent->sibling);
    (void)free_if_unused(extent->image);
    extent->image = NULL;
}

void dm_image_changed(struct dm_image *image)
{
    if (free_if_unused(image))
        return;
    DM_IMAGE_EACH(extent, image)
        dm_extent_changed(extent);
}

bool dm_image_is_saved(const struct dm_image *image)
{
    DM_IMAGE_EACH(extent, image) {
        if (extent->unflushed || (dm_extent_uses_store(extent) && image->dirt != DM_CLEAN))
            return false;
    }
    return true;
}
