/* Memory joining groups. */
#ifndef DM_PAGER_JOIN_H
#define DM_PAGER_JOIN_H

#include "space/space.h"

/* Puts an extent in a group. One that is in place makes the group resident. */
void dm_enrol(struct dm_group *group, struct dm_extent *extent);

#endif
