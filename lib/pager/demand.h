/* Deciding what an access or a call brings in, and when it is in. */
#ifndef DM_PAGER_DEMAND_H
#define DM_PAGER_DEMAND_H

#include "space/space.h"

/* An access to one extent, by a fault or on behalf of one. Start it zeroed. */
struct dm_demand {
    uint32_t thread; /* that will need time to run afterwards, or 0 */
    bool shaped, started;
    uint64_t started_at, cool_by;
    struct dm_wait wait;
};

void dm_demand_init(void);

/* Loads every group that has the extent. Returns true once they are in, or cannot be. */
bool dm_demand_step(struct dm_demand *demand, struct dm_extent *extent);

/* Whether a thread that touches the extent has to wait for a load that is under way. */
bool dm_is_arriving(const struct dm_extent *extent);

/* Counts a reference, and makes the extent's resident groups the most recently used. */
void dm_note_access(struct dm_extent *extent);

/* Whether the group, with `extra` bytes more, can be resident as a whole. */
bool dm_group_fits(const struct dm_group *group, size_t extra);

/*
 * Whether a load of `bytes` may start now. Loads cannot be evicted, so together they must fit; and
 * they start in the order of their tasks, so that a large one is not passed for ever.
 */
bool dm_demand_admit(size_t bytes);

/* Uses a unit and asks for its missing extents, and with `untouched` for those too. */
void dm_unit_load(struct dm_unit *unit, enum dm_urgency urgency, bool untouched);

/* The same for the units of one extent, and of those only the extent itself. */
void dm_extent_load(struct dm_extent *extent, enum dm_urgency urgency);

/* Queues a group to be loaded in the background. */
void dm_prefetch(struct dm_group *group);

#endif
