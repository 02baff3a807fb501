/* Soft locks, and the ranks that they give to groups. lock_calls.c has the calls. */
#ifndef DM_PAGER_LOCKS_H
#define DM_PAGER_LOCKS_H

#include "base/error.h"
#include "space/space.h"

#include <directmemory/residency.h>

#define DM_SOFT_KINDS (DMEM_LOCK_SOFT | DMEM_LOCK_SHARED_SOFT)

struct dm_lock {
    struct dm_node node; /* its pages */
    uintptr_t name;
    unsigned kinds;
    size_t loose; /* its bytes that were in no group of the user's */
    bool mlocked; /* those of them that the kernel pages */
};

struct dm_locks {
    struct dm_tree all;
    struct dm_list groups;
    uint64_t visit; /* a group that carries this number has been seen in this walk */
};

extern struct dm_locks dm_locks;

#define DM_LOCKS_EACH(each, range) DM_TREE_EACH(each, &dm_locks.all, range, struct dm_lock)
#define DM_LOCKED_EACH(group) DM_LIST_EACH(group, &dm_locks.groups, struct dm_group, locked)

void dm_locks_init(void);

/* In a forked child, which inherits none. */
void dm_locks_clear(void);

/* It counts for its groups at once, and for other memory after dm_locks_apply. */
struct dm_lock *dm_lock_new(uintptr_t name, struct dm_range pages, unsigned kinds);
void dm_lock_free(struct dm_lock *lock);
void dm_locks_apply(struct dm_range pages);

/* The rank that locks of these kinds give, as the focus is now. */
enum dm_tier dm_tier_of(unsigned kinds);

/* Visits, once, each group that a lock on `pages` takes. */
void dm_locks_each_group(struct dm_range pages, void (*visit)(struct dm_group *, void *),
                         void *context);

/* The group's blocks have changed. */
void dm_locks_group_changed(struct dm_group *group);

/* The range has left a group. What is a map's stays locked, now by itself. */
void dm_locks_range_left(struct dm_range pages);

/* Drops the locks of a range, or with `to` not 0 moves them there. */
void dm_locks_carry(struct dm_range pages, uintptr_t to);

/* The focus or the limit has changed: ranks everything anew. */
void dm_locks_review(void);

/* Whether the locks, of which the group has some, are within their allowances. */
dmem_result dm_locks_check_allowance(const struct dm_group *group, struct dm_error *error);

/* On the program's thread: has the kernel bring in the locked memory of a range that it pages. */
void dm_locks_recall_loose(struct dm_range range);

#endif
