/* What should be in RAM: what an access brings in, and what leaves to make room. */
#ifndef DM_PAGER_RECLAIM_H
#define DM_PAGER_RECLAIM_H

#include "base/common.h"
#include "base/error.h"
#include "pager/core/core.h"
#include "space/space.h"

#include <directmemory/residency.h>
#include <directmemory/result.h>

/* ---- reclaim.c ---- */

/* Keeping within the working set and the pools. */

void dm_reclaim_init(void);

/* Chooses what cools and what leaves. */
bool dm_reclaim_run(void);

/* Whether anything is cooling, or soon will be, for lack of room in any of the pools. */
bool dm_reclaim_is_short(unsigned pools);

/* More memory is on its way in. Only then does anything cool, so a steady program is left alone. */
void dm_reclaim_note_growth(void);

/* The thread has run since whatever was last loaded for it. */
void dm_reclaim_note_fault(uint32_t thread);

/* How long something has waited for eviction that made no headway. Start it zeroed. */
struct dm_patience {
    uint64_t since;
    size_t ram;
};

/*
 * Whether `size` more bytes of `pools` may take RAM now: they fit, or waiting would not help, since
 * what is in the way is held, pinned or unwritable.
 */
bool dm_reclaim_has_room(struct dm_patience *patience, unsigned pools, size_t size);

/*
 * Whether the unit that is next to leave has been moved aside. A call or fault that brought memory
 * in waits for that, briefly: a use of that unit that followed it would go unseen. `*deadline`
 * starts at 0.
 */
bool dm_reclaim_has_cooled(uint64_t *deadline);

/*
 * The next extent to move aside, or null. A group that is in use would have to wait for all of them
 * to come back, so unless a thread waits for it, there are pauses in which it can show that early.
 */
struct dm_extent *dm_reclaim_next_to_cool(void);
void dm_reclaim_note_cooling(uint64_t duration);

/* What is resident or on its way in, and not on its way out; the cache included. */
size_t dm_reclaim_committed(void);

/* Whether the cache has the memory that should leave next. */
bool dm_reclaim_cache_is_first(void);

/* Starts to evict all but `keep` bytes, and soft locks. */
void dm_reclaim_trim(size_t keep);

/* ---- cache_share.c ---- */

/*
 * The block cache's share of the working set. Its blocks leave through callbacks of the program's,
 * which the pager cannot run or wait for long: it asks the cache's own thread, and looks elsewhere
 * if no answer comes.
 */

void dm_cache_share_init(void);
void dm_cache_share_after_fork(void);

/* What the cache has, and that less what it has been asked for. */
size_t dm_cache_share_bytes(void);
size_t dm_cache_share_kept(void);

/* When its oldest block was last used; DM_NEVER if it has nothing more to give for now. */
uint64_t dm_cache_share_oldest(void);

void dm_cache_share_ask(size_t bytes);
bool dm_cache_share_trim(size_t keep);

/* Keeps it within its pool, and gives up on requests that go unanswered. */
bool dm_cache_share_run(void);

/* Sets what dm_pager_cache_room gives. */
void dm_cache_share_publish(void);

dmem_stats dm_cache_share_stats(void);

/* ---- demand.c ---- */

/* Deciding what an access or a call brings in, and when it is in. */

/* An access, by a fault or on behalf of one. Set its first three fields, and zero the rest. */
struct dm_demand {
    uintptr_t address;
    uint32_t thread; /* that will need time to run afterwards, or 0 */
    bool write;
    bool shaped, started;
    bool batch; /* it waits for all that its groups have asked for */
    uint64_t started_at, cool_by;
    struct dm_wait wait;
};

void dm_demand_init(void);

/* In each turn: before the tasks take their steps, and starting prefetches after them. */
void dm_demand_begin_pass(void);
bool dm_prefetch_run(void);

/* Loads every group that has the extent. Returns true once they are in, or cannot be. */
bool dm_demand_step(struct dm_demand *demand, struct dm_extent *extent);

/* Whether a thread that touches the address has to wait for a load that is under way. */
bool dm_is_arriving(const struct dm_extent *extent, uintptr_t address);

/* Counts a reference, and makes the extent's resident groups the most recently used. */
void dm_note_access(struct dm_extent *extent);

/* Whether the group, with `extra` bytes more, can be resident as a whole. */
bool dm_group_fits(const struct dm_group *group, size_t extra);

/*
 * Whether a load of `bytes` may start now. Loads cannot be evicted, so together they must fit; and
 * they start in the order of their tasks, so that a large one is not passed for ever.
 */
bool dm_demand_admit(size_t bytes);

/* Uses a unit and asks for its missing pages; with `untouched` also for the others, in RAM. */
void dm_unit_load(struct dm_unit *unit, enum dm_urgency urgency, bool untouched);

/* The same with `untouched`, but those get the shared zero page. */
void dm_unit_map_all(struct dm_unit *unit);
/* The same for the units of one extent, and of those only the extent itself. */
void dm_extent_load(struct dm_extent *extent, enum dm_urgency urgency);

/* Queues a group to be loaded in the background. */
void dm_prefetch(struct dm_group *group);

/* ---- paging.c ---- */

/* Groups that are paged by page: adaptive ones, and those that are larger than their room. */

static inline bool dm_group_is_adaptive(const struct dm_group *group)
{
    return ((group->flags & DMEM_GROUP_ADAPTIVE) != 0 || dm_pager.settings.adaptive) &&
           !group->internal && group->unit.tier == DM_TIER_PLAIN;
}

/* Whether all its groups are. */
bool dm_extent_is_by_page(const struct dm_extent *extent);

/* Notes that an adaptive group is touched while it has no RAM. Returns false if it has some. */
bool dm_paging_begin_stay(struct dm_group *group);
/* After the first fault of a stay has asked for the whole group: leaves a few pages out. */
void dm_paging_probe(struct dm_group *group, uintptr_t touched);

/* What a fault on a missing page of such an extent is to bring. */
struct dm_fault_plan {
    struct dm_bitmap pages;
    bool in_order; /* it continues a long run, which is worth reading ahead of */
    bool rest;     /* all that its groups miss */
};

struct dm_fault_plan dm_paging_plan(struct dm_extent *extent, uintptr_t address);

/* What the first touch of an empty page maps, in any group. Sets the extent's `fill`. */
struct dm_bitmap dm_paging_first_touch(struct dm_extent *extent, uintptr_t address, bool write);

/* ---- idle.c ---- */

/* Idle time-outs. */
bool dm_idle_run(void);
/* Whether the process used next to no processor time while they last ran. */
bool dm_process_is_quiet(void);

/* A thread has waited until now for a page that had been taken from it. */
void dm_idle_note_refault(uint64_t since);

/* Makes active again what was touched while it cooled. */
bool dm_activate_run(void);

/* ---- locks.c ---- */

/* Soft locks, and the ranks that they give to groups. lock_calls.c has the calls. */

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
