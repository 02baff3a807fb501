#include "pager/reclaim/reclaim.h"

#include "pager/core/core.h"
#include "space/residency.h"

#include <string.h>

#define ANSWER_TIME (200 * DM_MILLISECOND)

static struct {
    _Atomic size_t room;
    _Atomic uint64_t oldest;
    _Atomic uint32_t bell;
    _Atomic bool interrupted, asking;

    size_t goal;       /* while `asking`: what it should shrink to */
    bool taken;        /* its thread is working on that */
    uint64_t asked_at; /* or last gave something back */
    size_t asked_bytes;
    uint64_t asked_oldest;
    uint64_t barren_until; /* it gave nothing, and has not changed since */
    dmem_stats stats;
} share;

void dm_cache_share_init(void)
{
    memset(&share, 0, sizeof share);
    atomic_store(&share.oldest, DM_NEVER);
}

void dm_cache_share_after_fork(void)
{
    atomic_store(&share.asking, false);
    atomic_store(&share.interrupted, false);
    share.taken = false;
}

size_t dm_cache_share_bytes(void)
{
    return atomic_load(&dm_pager.cache_bytes);
}

size_t dm_cache_share_kept(void)
{
    return dm_min(dm_cache_share_bytes(), atomic_load(&share.asking) ? share.goal : SIZE_MAX);
}

uint64_t dm_cache_share_oldest(void)
{
    uint64_t oldest = atomic_load(&share.oldest);

    if (dm_cache_share_kept() == 0)
        return DM_NEVER;
    if (dm_space.now < share.barren_until && oldest == share.asked_oldest) {
        dm_wake_by(share.barren_until);
        return DM_NEVER;
    }
    return oldest;
}

static void note_state(void)
{
    share.asked_at = dm_space.now;
    share.asked_bytes = dm_cache_share_bytes();
    share.asked_oldest = atomic_load(&share.oldest);
}

void dm_cache_share_ask(size_t bytes)
{
    share.goal = dm_less(dm_cache_share_kept(), bytes);
    if (!atomic_exchange(&share.asking, true))
        note_state();
    dm_wake_by(share.asked_at + ANSWER_TIME);
    atomic_fetch_add(&share.bell, 1);
    dm_futex_wake(&share.bell, 1);
}

static bool shrink_to(size_t keep)
{
    size_t kept = dm_cache_share_kept();

    if (kept <= keep || dm_cache_share_oldest() == DM_NEVER)
        return false;
    dm_cache_share_ask(kept - keep);
    return true;
}

bool dm_cache_share_trim(size_t keep)
{
    bool trimmed = shrink_to(keep);

    share.stats.trims += trimmed;
    return trimmed;
}

static void stop_asking(void)
{
    bool gave = dm_cache_share_bytes() < share.asked_bytes;

    share.barren_until = gave ? 0 : dm_space.now - dm_space.now % DM_SECOND + 2 * DM_SECOND;
    atomic_store(&share.asking, false);
}

bool dm_cache_share_run(void)
{
    if (atomic_load(&share.asking)) {
        if (dm_cache_share_bytes() <= share.goal) {
            stop_asking();
        } else if (dm_space.now < share.asked_at + ANSWER_TIME) {
            dm_wake_by(share.asked_at + ANSWER_TIME);
        } else if (dm_cache_share_bytes() < share.asked_bytes) {
            note_state();
            dm_wake_by(0);
        } else {
            note_state();
            stop_asking();
        }
    }
    return shrink_to(dm_pager.budget.pool_max[DMEM_POOL_CACHE]);
}

static size_t room_in_pool(void)
{
    return dm_less(dm_pager.budget.pool_max[DMEM_POOL_CACHE], dm_cache_share_bytes());
}

static size_t spare_room(void)
{
    size_t used = dm_reclaim_committed() + dm_less(dm_cache_share_bytes(), dm_cache_share_kept());

    return dm_min(room_in_pool(), dm_less(dm_budget_limit(&dm_pager.budget), used));
}

void dm_cache_share_publish(void)
{
    atomic_store(&share.room, spare_room());
}

dmem_stats dm_cache_share_stats(void)
{
    dmem_stats stats = share.stats;

    stats.managed_bytes = stats.resident_bytes = dm_cache_share_bytes();
    return stats;
}

struct charge {
    struct dm_task task;
    size_t bytes;
    bool spare_only, granted;
    struct dm_patience patience;
};

static bool step_charge(struct dm_task *task)
{
    struct charge *charge = DM_OWNER(task, struct charge, task);

    if (!charge->granted) {
        if (charge->bytes > spare_room() &&
            (charge->spare_only || charge->bytes > room_in_pool() || dm_reclaim_cache_is_first()))
            return true;
        charge->granted = true;
        atomic_fetch_add(&dm_pager.cache_bytes, charge->bytes);
        dm_reclaim_note_growth();
        dm_cache_share_publish();
    }
    /* The caller may hold what the cache's thread needs, so it does not wait for that. */
    return dm_reclaim_has_room(&charge->patience, DM_ALL_POOLS, 0) ||
           dm_space_sum(DM_ALL_POOLS, DM_LEAVING, DM_LEAVING) == 0;
}

bool dm_pager_cache_charge(size_t bytes, bool spare_only)
{
    struct charge charge = {.bytes = bytes, .spare_only = spare_only};
    struct dm_error error;

    (void)dm_call(&charge.task, step_charge, &error);
    return charge.granted;
}

void dm_pager_cache_refund(size_t bytes)
{
    atomic_fetch_sub(&dm_pager.cache_bytes, bytes);
    if (!atomic_load(&share.asking))
        atomic_fetch_add(&share.room, bytes);
    dm_nudge();
}

size_t dm_pager_cache_room(void)
{
    return atomic_load_explicit(&share.room, memory_order_relaxed);
}

size_t dm_pager_cache_granted(void)
{
    return dm_cache_share_bytes();
}

void dm_pager_cache_set_oldest(uint64_t time)
{
    /* The pager may be over its limit with nobody to ask. */
    if (atomic_exchange(&share.oldest, time) == DM_NEVER && time != DM_NEVER &&
        dm_pager_cache_room() == 0)
        dm_nudge();
}

size_t dm_pager_cache_await(void)
{
    for (;;) {
        uint32_t rings = atomic_load(&share.bell);
        sigset_t signals;

        dm_lock_sigsave(&signals);
        bool answered = share.taken;
        if (answered && atomic_load(&share.asking))
            stop_asking();
        size_t owed = dm_less(dm_cache_share_bytes(), dm_cache_share_kept());
        share.taken = owed != 0;
        dm_unlock_sigrestore(&signals);
        if (answered)
            dm_nudge();
        if (atomic_exchange(&share.interrupted, false))
            return 0;
        if (owed != 0)
            return owed;
        dm_futex_wait(&share.bell, rings, DM_NEVER);
    }
}

void dm_pager_cache_interrupt(void)
{
    atomic_store(&share.interrupted, true);
    atomic_fetch_add(&share.bell, 1);
    dm_futex_wake(&share.bell, 1);
}
