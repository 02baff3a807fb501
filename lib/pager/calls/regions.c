#include "pager/calls/calls.h"

#include "os/memory.h"
#include "os/records.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/core/core.h"
#include "pager/fault/fault.h"
#include "pager/uffd/uffd.h"
#include "space/block.h"
#include "space/extent.h"
#include "space/holds.h"

struct region {
    struct dm_node node;
    bool huge;
};

static struct dm_tree regions;

void dm_regions_init(void)
{
    regions = (struct dm_tree){0};
}

void dm_regions_stop(void)
{
    DM_TREE_EACH(region, &regions, DM_EVERYWHERE, struct region)
        dm_memory_unmap((void *)region->node.start, dm_node_size(&region->node));
}

void *dm_map_registered(struct dm_task *task, size_t size, bool huge)
{
    if (!dm_mappings_take(2)) {
        task->result = dm_mappings_refuse(task->error);
        return NULL;
    }

    void *memory = dm_memory_map(size, DM_WINDOW);
    uintptr_t start = (uintptr_t)memory;
    if (memory != NULL && huge && dm_has(DMEM_CAP_HUGE_PAGES) && dm_has(DMEM_CAP_MOVE))
        (void)dm_sys(madvise, start, size, MADV_HUGEPAGE);
    if (memory != NULL && dm_uffd_register((struct dm_range){start, start + size}) == 0)
        return memory;
    dm_memory_unmap(memory, size);
    task->result =
        dm_fail(task->error, DMEM_ERR_OUT_OF_MEMORY, "cannot map %zu bytes of address space", size);
    return NULL;
}

struct own {
    struct dm_task task;
    dmem_group group;
    struct dm_range pages;
    bool huge;
};

static bool step_reserve(struct dm_task *task)
{
    struct own *own = DM_OWNER(task, struct own, task);
    size_t size = own->pages.end;

    if (own->pages.start == 0) {
        own->pages.start = (uintptr_t)dm_map_registered(task, size, own->huge);
        if (own->pages.start == 0)
            return true;

        struct region *region = DM_NEW(struct region);
        region->huge = own->huge;
        dm_tree_insert(&regions, &region->node,
                       (struct dm_range){own->pages.start, own->pages.start + size});
    }
    return dm_inbox_is_calm();
}

dmem_result dm_pager_reserve(size_t size, bool huge, void **region, struct dm_error *error)
{
    struct own own = {.pages.end = size, .huge = huge};
    dmem_result result = dm_call(&own.task, step_reserve, error);

    *region = (void *)own.pages.start;
    return result;
}

static bool step_attach(struct dm_task *task)
{
    struct own *own = DM_OWNER(task, struct own, task);
    struct dm_group *group = dm_task_group(task, own->group);
    const struct region *region = dm_tree_at(&regions, own->pages.start);

    if (group == NULL || !dm_task_reserve(task, (own->pages.end - own->pages.start) / DM_WINDOW))
        return true;
    dm_block_new(group, own->pages)->chunk = true;

    struct dm_extent *extent = dm_extent_new(own->pages, DMEM_POOL_DATA);
    extent->own = true;
    extent->pmd = region->huge ? DM_PMD_NONE : DM_PMD_TABLE;
    extent->large = dm_extent_size(extent) > DM_WINDOW;
    dm_group_add_extent(group, extent);
    dm_holds_apply(own->pages);
    return true;
}

dmem_result dm_pager_attach(dmem_group group, void *chunk, size_t size, struct dm_error *error)
{
    struct own own = {.group = group, .pages = {(uintptr_t)chunk, (uintptr_t)chunk + size}};

    return dm_call(&own.task, step_attach, error);
}

long dm_regions_register(void)
{
    long result = 0;

    DM_TREE_EACH(region, &regions, DM_EVERYWHERE, struct region) {
        if (result == 0)
            result = dm_uffd_register(dm_node_range(&region->node));
    }
    return result;
}

static bool step_detach(struct dm_task *task)
{
    dm_forget_range(DM_OWNER(task, struct own, task)->pages);
    return true;
}

void dm_pager_detach(void *pages, size_t size)
{
    struct own own = {.pages = {(uintptr_t)pages, (uintptr_t)pages + size}};
    struct dm_error error;

    (void)dm_call(&own.task, step_detach, &error);
    /* They may be given out again, as zeros. */
    while (dm_memory_drop((uintptr_t)pages, size) < 0)
        dm_sleep(DM_MILLISECOND);
}
