#include "api/arguments.h"
#include "api/entry.h"
#include "heap/bias.h"
#include "heap/heap.h"
#include "pager/pager.h"

#include <string.h>

static dmem_result need_list(const void *list, size_t count, const char *name)
{
    if (count > DMEM_BLOCKS_MAX)
        return dm_api_refuse(DMEM_ERR_OUT_OF_MEMORY, "%zu blocks are past the limit of %d", count,
                             DMEM_BLOCKS_MAX);
    return count == 0 ? DMEM_OK : dm_api_need(list, name);
}

dmem_result dmem_create_group(unsigned flags, dmem_group *group, size_t count,
                              const dmem_block *blocks)
{
    dmem_group created = 0;
    dmem_result result = dm_api_need_flags(flags, DMEM_GROUP_PRELOAD | DMEM_GROUP_SOFTLOCK |
                                                      DMEM_GROUP_STREAM | DMEM_GROUP_ADAPTIVE);

    if (result == DMEM_OK)
        result = dm_api_need(group, "group");
    if (result == DMEM_OK)
        result = need_list(blocks, count, "blocks");
    if (result == DMEM_OK)
        result = DM_API_CALL(dm_pager_add(&created, flags, count, blocks, &error));
    if (result == DMEM_OK)
        *group = created;
    return result;
}

dmem_result dmem_add_memory_to_group(dmem_group group, size_t count, const dmem_block *blocks)
{
    dmem_result result = need_list(blocks, count, "blocks");

    if (group == 0)
        return dm_api_refuse(DMEM_ERR_BAD_GROUP, "there is no group 0");
    return result != DMEM_OK ? result : DM_API_CALL(dm_pager_add(&group, 0, count, blocks, &error));
}

dmem_result dmem_delete_memory_from_group(dmem_group group, size_t count, void *const *addrs)
{
    dmem_result result = need_list(addrs, count, "addrs");

    return result != DMEM_OK ? result : DM_API_CALL(dm_pager_delete(group, count, addrs, &error));
}

dmem_result dm_api_destroy_group(dmem_group group, struct dm_error *error)
{
    /* A fork between the two would leave the child a heap that serves a dead handle. */
    struct dm_visitor *self = dm_gate_enter();
    dmem_result result = dm_pager_destroy(group, error);

    if (result == DMEM_OK)
        dm_heap_release(group);
    dm_gate_leave(self);
    return result;
}

dmem_result dmem_destroy_group(dmem_group group)
{
    return DM_API_CALL(dm_api_destroy_group(group, &error));
}

static dmem_result discard(dmem_group group, struct dm_error *error)
{
    dmem_result result = dm_pager_discard(group, error);

    if (result == DMEM_OK)
        dm_heap_release(group);
    return result;
}

dmem_result dmem_discard_group(dmem_group group)
{
    return DM_API_CALL(discard(group, &error));
}

dmem_result dmem_name_group(dmem_group group, const char *name)
{
    char copy[DMEM_NAME_MAX + 1] = "";

    if (name == NULL)
        return dm_api_need(name, "name");
    size_t length = strnlen(name, sizeof copy);
    if (length == sizeof copy)
        return dm_api_refuse(DMEM_ERR_INVALID, "the name is longer than %d bytes", DMEM_NAME_MAX);
    memcpy(copy, name, length);
    return DM_API_CALL(dm_pager_name(group, copy, &error));
}

dmem_result dmem_evict_group(dmem_group group)
{
    return DM_API_CALL(dm_pager_evict(group, &error));
}

dmem_result dmem_load_group(dmem_group group)
{
    return DM_API_CALL(dm_pager_load(group, &error));
}

dmem_result dmem_prefetch_group(dmem_group group)
{
    return DM_API_CALL(dm_pager_prefetch(group, &error));
}

dmem_result dmem_set_idle_timeout(dmem_group group, uint64_t milliseconds)
{
    uint64_t timeout = dm_min(milliseconds, DM_NEVER / DM_MILLISECOND) * DM_MILLISECOND;

    return DM_API_CALL(dm_pager_set_idle_timeout(group, timeout, &error));
}

dmem_result dmem_touch(const void *addr)
{
    return DM_API_CALL(dm_pager_touch((uintptr_t)addr, &error));
}

dmem_result dmem_get_reference_count(const void *addr, uint64_t *count)
{
    uint64_t references = 0;
    dmem_result result = dm_api_need(count, "count");

    if (result == DMEM_OK)
        result = DM_API_CALL(dm_pager_references((uintptr_t)addr, &references, &error));
    if (result == DMEM_OK)
        *count = references;
    return result;
}

dmem_result dmem_get_group_stats(dmem_group group, dmem_stats *stats, size_t size)
{
    dmem_stats known;
    dmem_result result = dm_api_need_struct(stats, size, "stats");

    if (result == DMEM_OK)
        result = DM_API_CALL(dm_pager_group_stats(group, &known, &error));
    if (result == DMEM_OK)
        dm_api_copy_out(stats, size, &known, sizeof known);
    return result;
}

dmem_result dmem_next_group(dmem_group after, dmem_group_info *info, size_t size)
{
    dmem_group_info known;
    dmem_stats stats;
    dmem_result result = dm_api_need_struct(info, size, "info");

    if (result == DMEM_OK)
        result = DM_API_CALL(dm_pager_next_group(after, false, &known, &stats)
                                 ? DMEM_OK
                                 : dm_fail(&error, DMEM_ERR_NOT_FOUND, "there is no later group"));
    if (result == DMEM_OK)
        dm_api_copy_out(info, size, &known, sizeof known);
    return result;
}

dmem_result dmem_hold(void *addr, size_t size)
{
    struct dm_range pages;
    dmem_result result = dm_api_need_pages(addr, size, &pages);

    return result != DMEM_OK ? result : DM_API_CALL(dm_pager_hold(pages, &error));
}

dmem_result dmem_unhold(void *addr, size_t size)
{
    struct dm_range pages;
    dmem_result result = dm_api_need_pages(addr, size, &pages);

    return result != DMEM_OK ? result : DM_API_CALL(dm_pager_unhold(pages, &error));
}
