#include "sqlite_tenants.h"

#include <malloc.h>
#include <stdlib.h>
#include <string.h>

/* Outside any tenant this is 0, and SQLite's memory comes from malloc. */
static _Thread_local dmem_group current;

static void *memory_allocate(int size)
{
    return current ? dmem_group_alloc(current, (size_t)size) : malloc((size_t)size);
}

static int memory_size(void *memory)
{
    size_t size = dmem_group_usable_size(memory); /* 0 if it is in no group */

    return (int)(size ? size : malloc_usable_size(memory));
}

static void memory_free(void *memory)
{
    if (dmem_group_usable_size(memory))
        dmem_group_free(memory);
    else
        free(memory);
}

static void *memory_resize(void *memory, int size)
{
    int old_size = memory_size(memory);
    void *moved = memory_allocate(size);

    if (moved) {
        memcpy(moved, memory, (size_t)(old_size < size ? old_size : size));
        memory_free(memory);
    }
    return moved;
}

static int memory_round_up(int size)
{
    return (size + 7) & ~7;
}

static int memory_start(void *unused)
{
    (void)unused;
    return SQLITE_OK;
}

int tenants_init(void)
{
    static const sqlite3_mem_methods methods = {
        .xMalloc = memory_allocate,
        .xFree = memory_free,
        .xRealloc = memory_resize,
        .xSize = memory_size,
        .xRoundup = memory_round_up,
        .xInit = memory_start,
    };
    int result = sqlite3_config(SQLITE_CONFIG_MALLOC, &methods);

    /* Statistics take one lock around every allocation, so a tenant's load would stall the rest. */
    if (result == SQLITE_OK)
        result = sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
    /* What all tenants share is allocated here, outside any of them. */
    return result == SQLITE_OK ? sqlite3_initialize() : result;
}

sqlite3 *tenant_enter(const struct tenant *tenant)
{
    current = tenant->group;
    return tenant->db;
}

void tenant_leave(void)
{
    current = 0;
}

/*
 * For an ordinary user, a system call fails on an evicted page. With no mutex to wait on and no
 * temporary file to write, SQLite passes none of the tenant's memory to the kernel.
 */
int tenant_open(struct tenant *tenant)
{
    const int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX;
    int result;

    if (dmem_create_group(0, &tenant->group, 0, NULL) != DMEM_OK)
        return SQLITE_CANTOPEN;
    current = tenant->group;
    result = sqlite3_open_v2(":memory:", &tenant->db, flags, NULL);
    if (result == SQLITE_OK)
        result = sqlite3_exec(tenant->db, "PRAGMA temp_store = MEMORY", NULL, NULL, NULL);
    tenant_leave();
    if (result != SQLITE_OK)
        tenant_close(tenant);
    return result;
}

int tenant_close(struct tenant *tenant)
{
    int result = sqlite3_close(tenant->db);

    if (result == SQLITE_OK && dmem_destroy_group(tenant->group) != DMEM_OK)
        result = SQLITE_IOERR;
    return result;
}
