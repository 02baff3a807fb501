/* Reading images back, and checking them. */
#ifndef DM_PAGER_LOAD_H
#define DM_PAGER_LOAD_H

#include "space/space.h"

void dm_load_init(void);

/* The checksum that a slot is stored under. */
struct dm_checksum dm_image_checksum(uintptr_t data, size_t size);

/* Describes why an extent could not be loaded. */
dmem_result dm_load_error(const struct dm_extent *extent, struct dm_error *error);

#endif
