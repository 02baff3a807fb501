/* Groups, their members, and the units in which they leave RAM. */
#ifndef DM_SPACE_GROUP_H
#define DM_SPACE_GROUP_H

#include "space/space.h"

struct dm_group *dm_group_new(unsigned flags, bool internal);

/* It has no member and no block. */
void dm_group_free(struct dm_group *group);

/* Null if the user has no such group. */
struct dm_group *dm_group_find(dmem_group handle);

void dm_group_set_name(struct dm_group *group, const char *name);

/* Starts or stops paging it by extent. Made whole, it is active. */
void dm_group_set_piecewise(struct dm_group *group, bool piecewise);

/* Has its idle time-out looked at then, or never. */
void dm_group_set_timer(struct dm_group *group, uint64_t time);

#define DM_GROUP_EACH(member, group) \
    DM_LIST_EACH(member, &(group)->members, struct dm_member, in_group)

/* These three leave the call of dm_extent_changed to their callers. */
struct dm_member *dm_member_new(struct dm_group *group, struct dm_extent *extent);
void dm_member_copy(struct dm_member *member, struct dm_extent *uncounted);
void dm_member_free(struct dm_member *member);

/* Null if the extent is not in the group. */
struct dm_member *dm_member_find(const struct dm_group *group, const struct dm_extent *extent);

static inline bool dm_member_is_only(const struct dm_member *member)
{
    return member->in_extent.next == member->in_extent.prev;
}

static inline struct dm_unit *dm_member_unit(struct dm_member *member)
{
    return member->group->piecewise ? &member->unit : &member->group->unit;
}

/* The extent's unit in its map's internal group, if it is in no group of the user's; or null. */
struct dm_unit *dm_map_unit(struct dm_extent *extent);

struct dm_group *dm_unit_group(const struct dm_unit *unit);

/* The member after `member` in a unit, or the first if that is null. */
struct dm_member *dm_unit_next(const struct dm_unit *unit, const struct dm_member *member);

#define DM_UNIT_EACH(member, unit)                                            \
    for (struct dm_member *member = dm_unit_next(unit, NULL); member != NULL; \
         member = dm_unit_next(unit, member))

/* The unit after `unit` in a group, or the first if that is null. */
struct dm_unit *dm_group_next_unit(struct dm_group *group, const struct dm_unit *unit);

#define DM_UNITS_EACH(unit, group)                                             \
    for (struct dm_unit *unit = dm_group_next_unit(group, NULL); unit != NULL; \
         unit = dm_group_next_unit(group, unit))

/* Its bytes that count as any of `first` to `last`. */
size_t dm_unit_sum(const struct dm_unit *unit, enum dm_residency first, enum dm_residency last);

void dm_unit_set_level(struct dm_unit *unit, enum dm_level level);
void dm_unit_set_tier(struct dm_unit *unit, enum dm_tier tier);

/* Makes it active, and the most recently used. */
void dm_unit_use(struct dm_unit *unit);

/* Its size, as the eviction order counts it. */
size_t dm_unit_weight(const struct dm_unit *unit);

#endif
