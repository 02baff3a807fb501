#include "pager/reclaim/reclaim.h"

#include "pager/core/core.h"
#include "space/group.h"
#include "space/residency.h"

#include <string.h>

#define PATIENCE (2 * DM_SECOND)
#define COOLING_WAIT (20 * DM_MILLISECOND)

/* More extents than this cannot be moved aside in that time, so nobody waits for them. */
#define COOLING_EXTENTS 256
/* A group cools in steps that double, from this much work, with about a frame's time between. */
#define COOLING_STEP (100 * DM_MICROSECOND)
#define COOLING_PAUSE (10 * DM_MILLISECOND)

/* A burst may stay above a pool's target for this long. */
#define TRIM_DELAY (100 * DM_MILLISECOND)

/* How far behind the oldest page of a map a clean one may be, to go first. */
#define LIKE_AGE 4

static struct {
    bool grew;
    bool dwelling; /* a unit was spared in this turn only so that its thread can run */
    uint64_t grown_at;
    uint32_t faulting_thread;
    uint64_t trim_at;
    /* The time spent on cooling since nothing was left to cool: in all, and at the last pause. */
    uint64_t cooled_for, paused_after;
    uint64_t paused_until;
} reclaim;

void dm_reclaim_init(void)
{
    memset(&reclaim, 0, sizeof reclaim);
    reclaim.trim_at = DM_NEVER;
}

void dm_reclaim_note_growth(void)
{
    reclaim.grew = true;
    reclaim.grown_at = dm_space.now;
}

void dm_reclaim_note_fault(uint32_t thread)
{
    reclaim.faulting_thread = thread;
}

/* The cache counts when all pools do. */
static size_t cache_part(unsigned pools)
{
    return pools == DM_ALL_POOLS ? dm_cache_share_kept() : 0;
}

static size_t committed(unsigned pools)
{
    return dm_space_sum(pools, DM_COMING, DM_CLEANING) + dm_space_sum(pools, DM_STUCK, DM_STUCK) +
           cache_part(pools);
}

size_t dm_reclaim_committed(void)
{
    return committed(DM_ALL_POOLS);
}

static bool is_in_use(const struct dm_unit *unit)
{
    if (dm_unit_sum(unit, DM_COMING, DM_COMING) != 0)
        return true;
    if (dm_space.now >= unit->safe_until || unit->thread == reclaim.faulting_thread)
        return false;
    reclaim.dwelling = true;
    dm_wake_by(unit->safe_until);
    return true;
}

static bool is_in_use_or_new(const struct dm_unit *unit)
{
    return unit->used >= reclaim.grown_at || is_in_use(unit);
}

static unsigned assured_pools(void)
{
    unsigned pools = 0;

    for (unsigned pool = 0; pool < DM_PAGED_POOLS; pool++) {
        if (dm_budget_assured(&dm_pager.budget, (dmem_pool)pool, committed(1U << pool)))
            pools |= 1U << pool;
    }
    return pools;
}

static bool needs_write_back(const struct dm_unit *unit)
{
    return !unit->whole && dm_unit_next(unit, NULL)->extent->unflushed;
}

static struct dm_unit *clean_instead(struct dm_unit *oldest)
{
    struct dm_unit *unit = oldest;

    for (int tries = 0; tries <= LIKE_AGE && unit != NULL; tries++) {
        /* Each time that it is passed over, the dirty one falls further behind. */
        if (unit->used - oldest->used > (dm_space.now - oldest->used) / 4)
            break;
        if (!needs_write_back(unit) && !is_in_use(unit))
            return unit;
        unit = dm_order_next(&dm_space.order, unit);
    }
    return oldest;
}

/* Pools that are within their targets give last. */
static struct dm_unit *first_to_go(struct dm_search search)
{
    search.none_of = search.any_of == DM_ALL_POOLS ? assured_pools() : 0;
    struct dm_unit *unit = dm_order_first(&dm_space.order, &search);

    if (unit == NULL && search.none_of != 0) {
        search.none_of = 0;
        unit = dm_order_first(&dm_space.order, &search);
    }
    return unit;
}

static struct dm_unit *next_victim(unsigned pools, enum dm_tier last_tier)
{
    return first_to_go(
        (struct dm_search){pools, 0, DM_LEVEL_CLEANING, DM_LEVEL_ACTIVE, last_tier, is_in_use});
}

static bool cache_goes_before(const struct dm_unit *unit)
{
    uint64_t oldest = dm_cache_share_oldest();

    if (oldest == DM_NEVER || unit == NULL || unit->tier != DM_TIER_PLAIN)
        return oldest != DM_NEVER;
    if (dm_budget_assured(&dm_pager.budget, DMEM_POOL_CACHE, dm_cache_share_kept()))
        return (unit->pools & assured_pools()) != 0 && oldest < unit->used;
    return (unit->pools & assured_pools()) != 0 || oldest < unit->used;
}

bool dm_reclaim_cache_is_first(void)
{
    const struct dm_unit *unit = next_victim(DM_ALL_POOLS, DM_TIER_RECENT);

    return unit == NULL || cache_goes_before(unit);
}

/* Of a group that cannot be resident whole, only as much as is needed goes. */
static void demote(struct dm_unit *unit, enum dm_level level)
{
    struct dm_group *group = dm_unit_group(unit);

    if (unit->whole && !dm_group_fits(group, 0)) {
        dm_group_set_piecewise(group, true);
        return;
    }
    group->pushed_out |= level == DM_LEVEL_OUT;
    dm_unit_set_level(unit, level);
}

/* They alone are too much, or the system is short and all else that is left is held. */
static bool soft_locks_must_give(size_t bytes, size_t limit)
{
    return dm_min(dm_space.soft_bytes, bytes) > limit ||
           (bytes > dm_pager.budget.ceilings[DM_CEILING_PRESSURE] && !reclaim.dwelling &&
            dm_space_sum(DM_ALL_POOLS, DM_COMING, DM_COMING) == 0);
}

static bool evict_down_to(unsigned pools, size_t limit, bool soft_too)
{
    bool any = false;

    for (size_t bytes; (bytes = committed(pools)) > limit; any = true) {
        struct dm_unit *unit = next_victim(pools, DM_TIER_RECENT);
        if (unit == NULL && soft_too && soft_locks_must_give(bytes, limit))
            unit = next_victim(pools, DM_TIER_SOFT);
        if (pools == DM_ALL_POOLS && cache_goes_before(unit))
            dm_cache_share_ask(bytes - limit);
        else if (unit != NULL)
            demote(clean_instead(unit), DM_LEVEL_OUT);
        else
            break;
    }
    return any;
}

static void cool_down_to(unsigned pools, size_t warm)
{
    struct dm_search search = {pools,           0, DM_LEVEL_ACTIVE, DM_LEVEL_ACTIVE, DM_TIER_RECENT,
                               is_in_use_or_new};
    struct dm_unit *unit;

    while (committed(pools) - dm_space_sum(pools, DM_TO_COOL, DM_CLEANING) > warm &&
           (unit = first_to_go(search)) != NULL &&
           !(pools == DM_ALL_POOLS && cache_goes_before(unit)))
        demote(unit, DM_LEVEL_COOLING);
}

/* The unit that cooled last is left alone: it is the likeliest to be touched again. */
static void clean_up_to(unsigned pools, size_t clean)
{
    struct dm_search search = {pools, 0, DM_LEVEL_COOLING, DM_LEVEL_COOLING, DM_TIER_RECENT, NULL};
    struct dm_unit *unit;

    while (dm_space_sum(pools, DM_CLEANING, DM_CLEANING) < clean &&
           (unit = first_to_go(search)) != NULL && unit->cooled < dm_space.now)
        dm_unit_set_level(unit, DM_LEVEL_CLEANING);
}

static bool keep_within(unsigned pools, size_t limit, size_t target)
{
    if (committed(pools) <= dm_budget_warm(target))
        return false;

    bool evicted = evict_down_to(pools, limit, true);
    if (reclaim.grew)
        cool_down_to(pools, dm_budget_warm(target));
    if (reclaim.grew && evicted)
        clean_up_to(pools, dm_budget_clean(target));
    return evicted || reclaim.grew;
}

static size_t pool_committed(unsigned pool)
{
    return pool == DMEM_POOL_CACHE ? dm_cache_share_kept() : committed(1U << pool);
}

static bool trim_pool(unsigned pool, size_t keep)
{
    if (pool == DMEM_POOL_CACHE)
        return dm_cache_share_trim(keep);
    bool trimmed = evict_down_to(1U << pool, keep, false);
    dm_space.stats[pool].trims += trimmed;
    return trimmed;
}

/* It has the lowest priority: it waits while threads wait for reads. */
static bool trim_pools(void)
{
    bool due = dm_space.now >= reclaim.trim_at && dm_queue_first(DM_QUEUE_READ_URGENT) == NULL;
    bool excess = false;
    bool trimmed = false;

    for (unsigned pool = 0; pool < DM_POOLS; pool++) {
        size_t bytes = pool_committed(pool);
        size_t keep = dm_budget_trimmed(&dm_pager.budget, (dmem_pool)pool, bytes);
        excess |= keep < bytes;
        if (due && keep < bytes)
            trimmed |= trim_pool(pool, keep);
    }
    /* What cannot be trimmed is held or locked, and is looked at again on the second. */
    if (!excess || trimmed)
        reclaim.trim_at = DM_NEVER;
    else if (due)
        reclaim.trim_at = dm_space.now - dm_space.now % DM_SECOND + DM_SECOND;
    else if (reclaim.trim_at == DM_NEVER)
        reclaim.trim_at = dm_space.now + TRIM_DELAY;
    if (reclaim.trim_at > dm_space.now)
        dm_wake_by(reclaim.trim_at);
    return trimmed;
}

bool dm_reclaim_is_short(unsigned pools)
{
    const struct dm_budget *budget = &dm_pager.budget;

    for (unsigned pool = 0; pool < DM_PAGED_POOLS; pool++) {
        if (pools & 1U << pool && committed(1U << pool) > dm_budget_warm(budget->pool_max[pool]))
            return true;
    }
    return committed(DM_ALL_POOLS) > dm_budget_warm(dm_budget_limit(budget));
}

bool dm_reclaim_run(void)
{
    struct dm_budget *budget = &dm_pager.budget;

    budget->ram_store = dm_store_ram();
    dm_store_limit_ram(
        dm_min(budget->ceilings[DM_CEILING_USER], budget->ceilings[DM_CEILING_DAEMON]) / 2);

    size_t limit = dm_budget_limit(budget);
    bool busy = dm_cache_share_run();

    reclaim.dwelling = false;
    for (unsigned pool = 0; pool < DM_PAGED_POOLS; pool++) {
        /* A target of nothing says that the pool is sure of nothing, not that all should cool. */
        size_t target = budget->pool_target[pool];
        busy |= keep_within(1U << pool, budget->pool_max[pool],
                            target != 0 ? target : budget->pool_max[pool]);
    }
    busy |= keep_within(DM_ALL_POOLS, limit, limit);
    reclaim.grew = false;
    return trim_pools() || busy;
}

void dm_reclaim_trim(size_t keep)
{
    (void)evict_down_to(DM_ALL_POOLS, keep, false);
}

static bool exceeds(unsigned pools, size_t size)
{
    for (unsigned pool = 0; pool < DM_PAGED_POOLS; pool++) {
        if (pools & 1U << pool && dm_space.ram[pool] + size > dm_pager.budget.pool_max[pool])
            return true;
    }
    return dm_space_ram(DM_ALL_POOLS) + dm_cache_share_bytes() + size >
           dm_budget_limit(&dm_pager.budget);
}

bool dm_reclaim_has_room(struct dm_patience *patience, unsigned pools, size_t size)
{
    size_t ram = dm_space_ram(DM_ALL_POOLS) + dm_cache_share_bytes();

    if (exceeds(pools, size)) {
        if (dm_reclaim_run())
            dm_wake_by(0);
        if (patience->since == 0 || ram < patience->ram)
            *patience = (struct dm_patience){dm_space.now, ram};
        bool relief = reclaim.dwelling || dm_cache_share_bytes() > dm_cache_share_kept() ||
                      dm_space_sum(DM_ALL_POOLS, DM_LEAVING, DM_LEAVING) != 0;
        if (relief && dm_space.now < patience->since + PATIENCE) {
            dm_wake_by(patience->since + PATIENCE);
            return false;
        }
    }
    patience->since = 0;
    return true;
}

static bool cools_in_time(const struct dm_unit *unit)
{
    size_t extents = 0;

    DM_UNIT_EACH(member, unit) {
        if (dm_extent_sum(member->extent, DM_TO_COOL, DM_TO_COOL) != 0 &&
            ++extents > COOLING_EXTENTS)
            return false;
    }
    return true;
}

void dm_reclaim_note_cooling(uint64_t duration)
{
    reclaim.cooled_for += duration;
    if (reclaim.cooled_for < 2 * reclaim.paused_after + COOLING_STEP)
        return;
    reclaim.paused_after = reclaim.cooled_for;
    reclaim.paused_until = dm_space.now + duration + COOLING_PAUSE;
}

struct dm_extent *dm_reclaim_next_to_cool(void)
{
    struct dm_extent *extent = dm_queue_first(DM_QUEUE_ISOLATE_COOL);

    if (extent == NULL)
        reclaim.cooled_for = reclaim.paused_after = reclaim.paused_until = 0;
    if (extent == NULL || dm_space.now >= reclaim.paused_until)
        return extent;

    const struct dm_unit *unit =
        dm_member_unit(DM_OWNER(extent->members.next, struct dm_member, in_extent));
    if (!unit->whole || (!dm_list_empty(&dm_pager.tasks) && cools_in_time(unit)))
        return extent;
    dm_wake_by(reclaim.paused_until);
    return NULL;
}

bool dm_reclaim_has_cooled(uint64_t *deadline)
{
    struct dm_search search = {DM_ALL_POOLS,   0,   DM_LEVEL_CLEANING, DM_LEVEL_COOLING,
                               DM_TIER_RECENT, NULL};

    if (reclaim.grew && dm_reclaim_run())
        dm_wake_by(0);
    if (dm_queue_first(DM_QUEUE_ISOLATE_COOL) == NULL)
        return true;
    const struct dm_unit *next = first_to_go(search);
    if (next == NULL || dm_unit_sum(next, DM_TO_COOL, DM_TO_COOL) == 0)
        return true;
    if (*deadline == 0)
        *deadline = dm_space.now + (cools_in_time(next) ? COOLING_WAIT : 0);
    dm_wake_by(*deadline);
    return dm_space.now >= *deadline;
}
