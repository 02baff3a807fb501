/*
 * Code, data and other private mappings of files. userfaultfd cannot register them, so they are
 * replaced by anonymous copies. The file stays their source, which MADV_DONTNEED brings back.
 */
#ifndef DM_PAGER_ORIGIN_H
#define DM_PAGER_ORIGIN_H

#include "os/maps.h"
#include "pager/vet.h"

void dm_origins_init(void);
void dm_origins_stop(void);

/* On the caller's thread. Other threads may run or read the pages meanwhile, but not write them. */
dmem_result dm_origin_replace(struct dm_piece *piece, struct dm_maps *maps, struct dm_error *error);

#endif
