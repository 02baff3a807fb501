/*
 * The pager, as its front ends see it. Any thread but the pager's own may call these, with no lock
 * of the pager's held. Pointers that are passed in must not point into memory that can be grouped:
 * the caller's stack is fine.
 */
#ifndef DM_PAGER_PAGER_H
#define DM_PAGER_PAGER_H

#include "base/common.h"
#include "base/error.h"
#include "policy/budget.h"
#include "policy/order.h"
#include "store/settings.h"

#include <directmemory/group.h>
#include <directmemory/residency.h>

#include <limits.h>

/* ---- Life cycle ---- */

struct dm_settings {
    char store_dir[PATH_MAX]; /* "" for the default */
    char socket[PATH_MAX];    /* "" for the default */
    char trace[PATH_MAX];     /* "" for none */
    size_t working_set;       /* 0 if unset */
    size_t max_memory;        /* the least of RAM, the cgroup's limit and the user's limit */
    size_t cache_size;        /* the cache pool's first limit */
    unsigned disabled;        /* DMEM_CAP_ bits */
    bool adaptive;            /* every group is */
    bool unmodified; /* the program knows nothing of groups: pages leave only by UFFDIO_MOVE */
    enum dm_eviction eviction;
    struct dm_store_settings store;

    /*
     * If not null, runs on a thread of the runtime, whose descriptors the program cannot close, and
     * anew in each forked child. It must not call malloc, and returns once the status says
     * `stopping`. The eventfd `bell` is written whenever the status has changed for a reason other
     * than paging, and by dm_pager_ring.
     */
    void (*monitor)(const struct dm_settings *settings, int bell);
};

dmem_result dm_pager_start(const struct dm_settings *settings, struct dm_error *error);

/* No group, map or cache may be left, and no call may be under way. */
void dm_pager_stop(void);

/* Opens the store if it is not open yet. */
dmem_result dm_pager_open_store(struct dm_error *error);

/* The DMEM_CAP_ bits in force, and the store's folder. */
unsigned dm_pager_features(const char **store_dir);

/* The three fork handlers. Between the first and either of the others, calls wait. */
void dm_pager_fork_prepare(void);
void dm_pager_fork_parent(void);

/*
 * With `may_rest`, a child that has no groups starts no thread, and this returns false. Then one of
 * the next two must come before any call that needs the pager's threads.
 */
bool dm_pager_fork_child(bool may_rest);
dmem_result dm_pager_wake(struct dm_error *error);
void dm_pager_give_up(void); /* dm_pager_stop must follow */

/*
 * For a caller that cannot reach /proc itself. Gives DMEM_ERR_BUSY while the program may have a
 * thread left, and DMEM_ERR_UNSUPPORTED in a child whose pager has none.
 */
dmem_result dm_pager_check_alone(void);

/* ---- Groups ---- */

/* With `*group` 0, creates a group with `flags` first. Only here may `blocks` be anywhere. */
dmem_result dm_pager_add(dmem_group *group, unsigned flags, size_t count, const dmem_block *blocks,
                         struct dm_error *error);
dmem_result dm_pager_delete(dmem_group group, size_t count, void *const *addresses,
                            struct dm_error *error);

/* Chunks are forgotten, as by dm_pager_detach, but their RAM is the heap's to drop. */
dmem_result dm_pager_destroy(dmem_group group, struct dm_error *error);

/* Leaves chunks alone. */
dmem_result dm_pager_discard(dmem_group handle, struct dm_error *error);

dmem_result dm_pager_name(dmem_group handle, const char *name, struct dm_error *error);
dmem_result dm_pager_evict(dmem_group group, struct dm_error *error);
dmem_result dm_pager_load(dmem_group group, struct dm_error *error);
dmem_result dm_pager_prefetch(dmem_group handle, struct dm_error *error);
dmem_result dm_pager_set_idle_timeout(dmem_group handle, uint64_t timeout, struct dm_error *error);
dmem_result dm_pager_touch(uintptr_t address, struct dm_error *error);
dmem_result dm_pager_references(uintptr_t address, uint64_t *count, struct dm_error *error);
dmem_result dm_pager_group_stats(dmem_group handle, dmem_stats *stats, struct dm_error *error);

/* Describes the first group above `after`. Returns false if there is none. */
bool dm_pager_next_group(dmem_group after, bool named_only, dmem_group_info *info,
                         dmem_stats *stats);

dmem_result dm_pager_hold(struct dm_range pages, struct dm_error *error);
dmem_result dm_pager_unhold(struct dm_range pages, struct dm_error *error);

/* ---- Memory of an unmodified program, in a runtime that has one group ---- */

/*
 * Adds the pages that are not paged yet, with no validation. It passes over any that are not, or
 * are no longer, within one mapping for which dm_mapping_is_plain.
 */
dmem_result dm_pager_add_range(dmem_group group, struct dm_range pages, struct dm_error *error);

/* Brings any pages back, and makes them ordinary memory. From address 0, strays stay registered. */
dmem_result dm_pager_release_range(dmem_group group, struct dm_range pages, struct dm_error *error);

/* Tells for each range whether all of it is paged. */
void dm_pager_find_ranges(size_t count, const struct dm_range *pages, bool *paged);

/* The size of the group's pages, touched or not. */
size_t dm_pager_range_bytes(dmem_group handle);

/* Waits, for as long as eviction makes progress, until what is resident fits. */
void dm_pager_await_room(void);

/* ---- Memory for the group allocator ---- */

/*
 * Reserves a region of address space, aligned to a window, that costs one mapping however many
 * groups have chunks in it. In a `huge` region, a chunk's whole windows are huge pages. Regions
 * last until the pager stops, which unmaps them.
 */
dmem_result dm_pager_reserve(size_t size, bool huge, void **region, struct dm_error *error);

/*
 * Makes untouched pages of a region a chunk of `group`. They read as zeros. The part of a chunk
 * that lies in one window becomes resident, and is charged, as a whole at its first touch. To give
 * RAM back but keep the chunk, call dm_memory_drop on any of its pages.
 */
dmem_result dm_pager_attach(dmem_group group, void *chunk, size_t size, struct dm_error *error);

/* Takes any pages of chunks out of their groups, with no I/O, and gives their RAM back. */
void dm_pager_detach(void *pages, size_t size);

/* ---- Residency ---- */

dmem_result dm_pager_set_working_set(unsigned modes, size_t bytes, struct dm_error *error);
void dm_pager_set_pool_limits(dmem_pool pool, size_t target, size_t max);
dmem_result dm_pager_lock(unsigned kinds, uintptr_t name, struct dm_range pages,
                          struct dm_error *error);
dmem_result dm_pager_unlock(uintptr_t name, struct dm_error *error);
void dm_pager_set_cooperation(unsigned flags);

/* Switches the mode at once. With `wait`, returns once what comes back with the focus is back. */
dmem_result dm_pager_set_focus(bool focused, bool wait, struct dm_error *error);

/* SIZE_MAX lifts a ceiling. Returns at once; eviction, or the restoring of locks, follows. */
void dm_pager_set_ceiling(enum dm_ceiling ceiling, size_t bytes);

/* Starts to evict, once, until no more than `keep` bytes are resident. Soft locks stay. */
void dm_pager_trim(size_t keep);

/* Rings the monitor's bell, once, when `demand` in the status exceeds `bytes`. */
void dm_pager_set_alarm(size_t bytes);
void dm_pager_ring(void);

struct dm_status {
    dmem_stats total, pools[DM_POOLS];
    size_t pool_target[DM_POOLS], pool_max[DM_POOLS];
    size_t working_set[2]; /* with the focus, without it; 0 if unset */
    size_t max_memory;
    size_t limit;  /* in force now; `max_memory` if there is no other */
    size_t demand; /* bytes that are resident or on their way in */
    size_t filled; /* bytes that would be resident had nothing been evicted */
    size_t locked; /* bytes under soft locks that hold in this mode */
    bool focused;
    bool stopping;
};

void dm_pager_status(struct dm_status *status);

/* ---- The block cache's share of the working set ---- */

/*
 * Asks for room for `bytes` more, and waits for older memory to be evicted for it unless
 * `spare_only`. Returns false if the cache is at its limit or its own blocks are the oldest, so
 * that it should reuse one of those. It costs a round trip to another thread: ask in chunks.
 */
bool dm_pager_cache_charge(size_t bytes, bool spare_only);
void dm_pager_cache_refund(size_t bytes);

/* What could be charged now without any eviction. One atomic load. */
size_t dm_pager_cache_room(void);

/* What has been granted, and not refunded. One atomic load. */
size_t dm_pager_cache_granted(void);

/* When the oldest block that could be given up was last used, or DM_NEVER. One atomic store. */
void dm_pager_cache_set_oldest(uint64_t time);

/*
 * For the cache's own thread: sleeps until the pager wants memory back, and returns how much, or 0
 * after dm_pager_cache_interrupt. The thread refunds what it can and calls this again, which tells
 * the pager to look elsewhere for the rest.
 */
size_t dm_pager_cache_await(void);
void dm_pager_cache_interrupt(void);

#endif
