/* Soft locks, and the ranks that they give to groups. */
#ifndef DM_PAGER_LOCKS_H
#define DM_PAGER_LOCKS_H

#include "base/error.h"
#include "space/space.h"

void dm_locks_init(void);

/* In a forked child, which inherits none. */
void dm_locks_clear(void);

/* The group's blocks have changed. */
void dm_locks_group_changed(struct dm_group *group);

/* Whether the locks, of which the group has some, are within their allowances. */
dmem_result dm_locks_check_allowance(const struct dm_group *group, struct dm_error *error);

/* Drops the locks of a range, or with `to` not 0 moves them there. */
void dm_locks_carry(struct dm_range pages, uintptr_t to);

/* The focus or the limit has changed: ranks everything anew. */
void dm_locks_review(void);

/* Loads what is locked at `tier` and fits in `*room`, which it reduces. */
void dm_locks_restore(enum dm_tier tier, size_t *room, enum dm_urgency urgency);

/* On the program's thread: has the kernel bring in the locked memory of a range that it pages. */
void dm_locks_recall_loose(struct dm_range range);

/* Loads a unit if it fits in `*room`, which it reduces. Returns whether it did. */
bool dm_unit_restore(struct dm_unit *unit, size_t *room, enum dm_urgency urgency);

#endif
