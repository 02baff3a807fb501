/* Memory leaving groups. */
#ifndef DM_PAGER_LEAVE_H
#define DM_PAGER_LEAVE_H

#include "space/space.h"

/* Frees a block, and takes its pages out of its group. None that is in no other may be missing. */
void dm_block_remove(struct dm_block *block);

#endif
