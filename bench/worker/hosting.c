#include "hosting.h"

#include "arena.h"
#include "data.h"
#include "observe.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

static void check(int result)
{
    if (result != SQLITE_OK)
        fail("SQLite: %s", sqlite3_errstr(result));
}

/* ---- Each database in a group ---- */

static void groups_start(size_t working_set, size_t total)
{
    need_disk(total);
    set_working_set(working_set);
    check(tenants_init());
}

static void groups_enter(struct guest *guest)
{
    guest->shop.db = tenant_enter(&guest->tenant);
}

static void groups_create(struct guest *guest)
{
    char name[32];

    if (tenant_open(&guest->tenant) != SQLITE_OK)
        fail("cannot open a tenant: %s", dmem_last_error());
    snprintf(name, sizeof name, "tenant %zu", guest->number);
    MUST(dmem_name_group(guest->tenant.group, name));
    groups_enter(guest);
}

static void groups_close(struct guest *guest)
{
    shop_finish(&guest->shop);
    check(tenant_close(&guest->tenant));
}

/* ---- All in RAM, on malloc, set up as the tenants are ---- */

static void malloc_start(size_t working_set, size_t total)
{
    (void)working_set;
    need_memory(total);
    check(sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0));
}

static void open_database(struct guest *guest, const char *path)
{
    const int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX;

    check(sqlite3_open_v2(path, &guest->shop.db, flags, NULL));
}

static void malloc_create(struct guest *guest)
{
    open_database(guest, ":memory:");
    shop_execute(&guest->shop, "PRAGMA temp_store = MEMORY");
}

static void close_database(struct guest *guest)
{
    shop_finish(&guest->shop);
    check(sqlite3_close(guest->shop.db));
    guest->shop.db = NULL;
}

/* ---- Each database in a range of its own, sent to the kernel's swap when idle ---- */

static void swap_start(size_t working_set, size_t total)
{
    need_swap(total);
    malloc_start(working_set, working_set);
    arenas_init();
}

static void swap_enter(struct guest *guest)
{
    arena_make_current(guest->arena);
}

static void swap_create(struct guest *guest)
{
    guest->arena = arena_create(2 * parameter("size") + 4 * MIB);
    swap_enter(guest);
    malloc_create(guest);
}

static void swap_advise(struct guest *guest)
{
    dmem_block pages = arena_pages(guest->arena);

    swap_enter(guest);
    if (guest->resident == 0)
        MUST_SYS(madvise(pages.addr, pages.size, MADV_WILLNEED) == 0);
}

static size_t swap_resident(const struct guest *guest)
{
    dmem_block pages = arena_pages(guest->arena);

    return resident_bytes(pages.addr, pages.size);
}

static void swap_evict(struct guest *guest)
{
    dmem_block pages = arena_pages(guest->arena);

    swap_out(pages.addr, pages.size);
}

static void swap_close(struct guest *guest)
{
    close_database(guest);
    arena_destroy(guest->arena);
}

/* ---- Each database in a file, closed when idle ---- */

static const char *file_path(const struct guest *guest)
{
    static char path[PATH_MAX];

    snprintf(path, sizeof path, "%s/tenant-%d-%zu.db", text_parameter("dir"), (int)getpid(),
             guest->number);
    return path;
}

static void files_start(size_t working_set, size_t total)
{
    need_disk(total);
    malloc_start(working_set, working_set);
}

/* As fast as SQLite gets: no locks, journal or sync, and the file mapped, so it is read ahead. */
static void files_enter(struct guest *guest)
{
    if (guest->shop.db)
        return;
    open_database(guest, file_path(guest));
    shop_execute(&guest->shop, "PRAGMA locking_mode = EXCLUSIVE; PRAGMA mmap_size = 1073741824;"
                               "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF");
}

static size_t files_resident(const struct guest *guest)
{
    return guest->size;
}

static void files_evict(struct guest *guest)
{
    int fd;

    close_database(guest);
    fd = open(file_path(guest), O_RDONLY | O_CLOEXEC);
    MUST_SYS(fd >= 0);
    uncache(fd);
    close(fd);
}

static void files_close(struct guest *guest)
{
    close_database(guest);
    MUST_SYS(unlink(file_path(guest)) == 0);
}

static const struct hosting hostings[] = {
    {.name = "directmemory",
     .start = groups_start,
     .create = groups_create,
     .enter = groups_enter,
     .leave = tenant_leave,
     .close = groups_close},
    {.name = "malloc", .start = malloc_start, .create = malloc_create, .close = close_database},
    {.name = "swap",
     .start = swap_start,
     .create = swap_create,
     .enter = swap_enter,
     .resident = swap_resident,
     .evict = swap_evict,
     .close = swap_close},
    {.name = "swap-advised",
     .start = swap_start,
     .create = swap_create,
     .enter = swap_advise,
     .resident = swap_resident,
     .evict = swap_evict,
     .close = swap_close},
    {.name = "reopen",
     .start = files_start,
     .create = files_enter,
     .enter = files_enter,
     .resident = files_resident,
     .evict = files_evict,
     .close = files_close},
};

const struct hosting *chosen_hosting(void)
{
    return CHOOSE("method", hostings);
}
