/* Leaving the program room for mappings of its own: the kernel allows a process only so many. */
#ifndef DM_PAGER_MAPPINGS_H
#define DM_PAGER_MAPPINGS_H

#include "base/common.h"
#include "base/error.h"
#include "os/maps.h"

/* Also in a forked child. */
void dm_mappings_init(void);

/* The mapping that has `address`, until the next call; or null. Slow before Linux 6.11. */
const struct dm_mapping *dm_mapping_at(uintptr_t address);

/* Whether `count` more may be made. It counts the real ones only now and then. */
bool dm_mappings_take(size_t count);

/* Returns DMEM_ERR_OUT_OF_MEMORY. */
dmem_result dm_mappings_refuse(struct dm_error *error);

/* Some may have been freed. */
void dm_mappings_note_release(void);

#endif
