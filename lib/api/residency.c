#include "api/arguments.h"
#include "api/entry.h"
#include "client/client.h"
#include "pager/pager.h"

#include <directmemory/runtime.h>

#define BOTH_MODES (DMEM_MODE_EXCLUSIVE | DMEM_MODE_SHARED)
#define LOCK_KINDS (DMEM_LOCK_SOFT | DMEM_LOCK_SHARED_SOFT | DMEM_LOCK_MOST_RECENTLY_USED)
#define LEVELS (DMEM_COOP_EXCLUSIVE | DMEM_COOP_SHARED)

/* Goes on only if `result`, that of the checks so far, is DMEM_OK. */
static dmem_result get_status(dmem_result result, struct dm_status *status)
{
    return result != DMEM_OK ? result : DM_API_CALL((dm_pager_status(status), DMEM_OK));
}

static dmem_result need_some(unsigned flags, unsigned known, const char *what)
{
    return flags == 0 ? dm_api_refuse(DMEM_ERR_INVALID, "no %s is given", what)
                      : dm_api_need_flags(flags, known);
}

static dmem_result need_one_mode(unsigned mode, const size_t *bytes)
{
    if (mode != DMEM_MODE_EXCLUSIVE && mode != DMEM_MODE_SHARED)
        return dm_api_refuse(DMEM_ERR_INVALID, "0x%x is not one mode", mode);
    return dm_api_need(bytes, "bytes");
}

static dmem_result need_pool(dmem_pool pool)
{
    return (unsigned)pool < DM_POOLS
               ? DMEM_OK
               : dm_api_refuse(DMEM_ERR_INVALID, "there is no pool %u", (unsigned)pool);
}

dmem_result dmem_get_stats(dmem_stats *stats, size_t size)
{
    struct dm_status status = {0};
    dmem_result result = get_status(dm_api_need_struct(stats, size, "stats"), &status);

    if (result == DMEM_OK)
        dm_api_copy_out(stats, size, &status.total, sizeof status.total);
    return result;
}

dmem_result dmem_set_working_set_size(unsigned modes, size_t bytes)
{
    dmem_result result = need_some(modes, BOTH_MODES, "mode");

    return result != DMEM_OK ? result : DM_API_CALL(dm_pager_set_working_set(modes, bytes, &error));
}

dmem_result dmem_get_working_set_size(unsigned mode, size_t *bytes)
{
    struct dm_status status = {0};
    dmem_result result = get_status(need_one_mode(mode, bytes), &status);

    if (result == DMEM_OK)
        *bytes = status.working_set[mode == DMEM_MODE_SHARED];
    return result;
}

dmem_result dmem_get_max_physical_memory(unsigned mode, size_t *bytes)
{
    struct dm_status status = {0};
    dmem_result result = get_status(need_one_mode(mode, bytes), &status);

    if (result == DMEM_OK)
        *bytes = status.max_memory;
    return result;
}

dmem_result dmem_lock(unsigned flags, void *addr, size_t size)
{
    struct dm_range pages;
    dmem_result result = need_some(flags, LOCK_KINDS, "kind of lock");

    if (result == DMEM_OK)
        result = dm_api_need_pages(addr, size, &pages);
    if (result == DMEM_OK)
        result = DM_API_CALL(dm_pager_lock(flags, (uintptr_t)addr, pages, &error));
    return result;
}

dmem_result dmem_unlock(void *addr)
{
    return DM_API_CALL(dm_pager_unlock((uintptr_t)addr, &error));
}

dmem_result dmem_set_cooperative_level(uint64_t window, unsigned flags)
{
    dmem_result result = dm_api_need_flags(flags, LEVELS | DMEM_COOP_PRESERVE_STATE);

    if (result == DMEM_OK && (flags & LEVELS) == LEVELS)
        return dm_api_refuse(DMEM_ERR_INVALID, "the level cannot be both exclusive and shared");
    return result != DMEM_OK ? result : DM_API_CALL(dm_client_cooperate(window, flags, &error));
}

dmem_result dmem_set_focus(bool focused)
{
    return DM_API_CALL(dm_client_set_focus(focused, &error));
}

dmem_result dmem_set_pool_limits(dmem_pool pool, size_t target, size_t max)
{
    dmem_result result = need_pool(pool);

    if (result == DMEM_OK && target > max)
        return dm_api_refuse(DMEM_ERR_INVALID, "the target of %zu bytes exceeds the maximum of %zu",
                             target, max);
    if (result == DMEM_OK)
        result = DM_API_CALL((dm_pager_set_pool_limits(pool, target, max), DMEM_OK));
    return result;
}

dmem_result dmem_get_pool_limits(dmem_pool pool, size_t *target, size_t *max)
{
    struct dm_status status = {0};
    dmem_result result = need_pool(pool);

    if (result == DMEM_OK)
        result = dm_api_need(target, "target");
    if (result == DMEM_OK)
        result = get_status(dm_api_need(max, "max"), &status);
    if (result == DMEM_OK) {
        *target = status.pool_target[pool];
        *max = status.pool_max[pool];
    }
    return result;
}

dmem_result dmem_get_pool_stats(dmem_pool pool, dmem_stats *stats, size_t size)
{
    struct dm_status status = {0};
    dmem_result result = need_pool(pool);

    if (result == DMEM_OK)
        result = get_status(dm_api_need_struct(stats, size, "stats"), &status);
    if (result == DMEM_OK)
        dm_api_copy_out(stats, size, &status.pools[pool], sizeof status.pools[pool]);
    return result;
}
