#include "pager/filemap/filemap.h"

#include "os/descriptors.h"
#include "os/memory.h"
#include "os/records.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/calls/calls.h"
#include "pager/fault/fault.h"
#include "pager/uffd/uffd.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/holds.h"
#include "space/residency.h"

#include <fcntl.h>
#include <unistd.h>

static struct {
    struct dm_list all;
    _Atomic pid_t owner; /* 0 while there are none */
} maps;

static void note_owner(void)
{
    maps.owner = dm_list_empty(&maps.all) ? 0 : getpid();
}

void dm_paged_maps_init(void)
{
    dm_list_init(&maps.all);
    dm_map_sync_init();
    dm_map_streams_init();
}

struct dm_list *dm_paged_maps(void)
{
    return &maps.all;
}

/* A child of vfork, _Fork or clone has the records, but no pager. */
bool dm_paged_maps_are_ours(void)
{
    return maps.owner == getpid();
}

static size_t size_of(const struct dm_paged_map *map)
{
    return map->pages.end - map->pages.start;
}

static size_t gates_size(const struct dm_paged_map *map)
{
    return dm_round_up((size_of(map) / DM_MAP_GRAIN + 1) * sizeof *map->gates, dm_page());
}

static bool is_writable(const struct dm_paged_map *map)
{
    return map->source->prints != NULL;
}

/* Huge pages can be moved only into writable memory, so until then write protection stands in. */
static void forbid_writes(const struct dm_paged_map *map)
{
    (void)dm_sys(mprotect, map->pages.start, size_of(map), PROT_READ);
}

bool dm_map_is_read_only(const struct dm_extent *extent)
{
    return dm_map_of(extent) != NULL && !dm_extent_writes_back(extent);
}

static bool forbid_if_read_only(const struct dm_extent *extent)
{
    if (!dm_map_is_read_only(extent))
        return false;
    forbid_writes(dm_map_of(extent));
    return true;
}

static const struct dm_source_ops map_ops = {.grain = DM_MAP_GRAIN,
                                             .installed = dm_map_open_gates,
                                             .may_isolate = dm_map_close_gates,
                                             .forbid_writes = forbid_if_read_only};

/* The threads that were inside gates or calls do not exist here, nor does write protection. */
void dm_paged_maps_after_fork(void)
{
    DM_LIST_EACH(map, &maps.all, struct dm_paged_map, link) {
        (void)dm_memory_drop((uintptr_t)map->gates, gates_size(map));
        map->calls = 0;
        dm_source_after_fork(map->source);
        if (!is_writable(map))
            forbid_writes(map);
    }
    note_owner();
}

static void add_extent(struct dm_paged_map *map, uintptr_t end)
{
    struct dm_range pages = {map->covered, dm_min(end, map->pages.end)};
    struct dm_extent *extent = dm_extent_new(pages, DMEM_POOL_FILE);

    extent->own = extent->file_born = true;
    extent->pmd = DM_PMD_NONE;
    extent->source = map->source;
    extent->source->users++;
    extent->source_offset = map->source->start + (pages.start - map->pages.start);
    (void)dm_member_new(map->group, extent);
    dm_extent_changed(extent);
    dm_holds_carry(pages, 0);
    map->covered = pages.end;
}

long dm_map_cover(struct dm_paged_map *map, uintptr_t end)
{
    if (end <= map->covered)
        return 0;

    /* A forked child has registered only what had extents. */
    long result = dm_uffd_register(map->pages);
    if (result == 0)
        add_extent(map,
                   dm_round_up(end, end - map->pages.start > DM_WINDOW ? DM_WINDOW : DM_MAP_GRAIN));
    return result;
}

/* ---- Creating ---- */

struct creation {
    struct dm_task task;
    const struct dm_map_spec *spec;
    struct dm_handover handover;
    int socket; /* in the runtime's table */
    bool asked;
    struct dm_paged_map *map;
};

static dmem_result handover_failed(long code, struct dm_error *error)
{
    if (code == -ENETUNREACH)
        return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                       "cannot pass the descriptor to the runtime: this thread is in another "
                       "network namespace, and pidfd_getfd cannot be used, as under a seccomp "
                       "filter. Enter the namespace before the runtime starts");
    return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot pass the descriptor to the runtime: %s",
                   dm_errno_text(code));
}

static bool step_connect(struct dm_task *task)
{
    struct creation *creation = DM_OWNER(task, struct creation, task);

    creation->socket = dm_handover_connect(&creation->handover);
    return creation->socket >= 0 ||
           dm_task_end(task, handover_failed(creation->socket, task->error));
}

static void free_map(struct dm_paged_map *map)
{
    dm_map_streams_end(map);
    map->source->map = NULL;
    map->source->ops = NULL;
    map->source->group = NULL;
    dm_source_release(map->source);
    dm_memory_unmap((void *)map->gates, gates_size(map));
    dm_list_unlink(&map->link);
    note_owner();
    DM_DELETE(map);
}

static void fill_in(struct dm_paged_map *map, const struct dm_map_spec *spec)
{
    map->device = spec->device;
    map->inode = spec->inode;
    map->group = map->source->group = dm_group_new(0, true);
    map->covered = map->pages.start;
    dm_list_put_last(&maps.all, &map->link);
    note_owner();
    if (!spec->writable && !dm_has(DMEM_CAP_WRITE_PROTECT))
        forbid_writes(map);
}

static struct dm_paged_map *new_map(struct dm_task *task, const struct dm_map_spec *spec, int fd)
{
    struct dm_paged_map *map = DM_NEW(struct dm_paged_map);
    size_t size = dm_round_up(spec->length, dm_page());
    struct dm_source *source =
        dm_source_new(fd, spec->writable ? O_RDWR : O_RDONLY,
                      (dm_pager.settings.disabled & DMEM_CAP_DIRECT_IO) == 0);

    dm_list_init(&map->link);
    dm_map_streams_begin(map);
    map->source = source;
    map->pages.end = size;
    source->map = map;
    source->ops = &map_ops;
    source->grows = spec->grows;
    source->start = spec->offset;
    source->end = source->solid = dm_min(spec->offset + spec->length, spec->file_size);
    map->gates = dm_memory_map(gates_size(map), 0);
    if (map->gates == NULL || (spec->writable && !dm_source_track(source, size)))
        task->result = dm_fail(task->error, DMEM_ERR_OUT_OF_MEMORY,
                               "no address space for the records of a map of %zu bytes", size);
    else
        map->pages.start = (uintptr_t)dm_map_registered(task, size, true);
    if (map->pages.start == 0) {
        free_map(map);
        return NULL;
    }
    map->pages.end += map->pages.start;
    fill_in(map, spec);
    return map;
}

/* Each would have its own copy of the pages, and one would not see what the other writes. */
static bool may_create(struct dm_task *task, const struct dm_map_spec *spec)
{
    struct dm_range wanted = {spec->offset, spec->offset + spec->length};

    DM_LIST_EACH(map, &maps.all, struct dm_paged_map, link) {
        struct dm_range has = {map->source->start, map->source->start + size_of(map)};
        if (map->device != spec->device || map->inode != spec->inode || !dm_overlap(wanted, has) ||
            !(spec->writable || is_writable(map)))
            continue;
        task->result = dm_fail(task->error, DMEM_ERR_BUSY,
                               "the range overlaps another map or cached handle of the file, at "
                               "offset %ju, and one of them is writable",
                               (uintmax_t)has.start);
        return false;
    }
    return dm_task_reserve(task, 1);
}

static bool take_file(struct creation *creation)
{
    struct dm_task *task = &creation->task;
    int fd = -1;
    long result = dm_handover_receive(creation->socket, &fd, 1);

    dm_close(&creation->socket);
    if (result < 0)
        task->result = handover_failed(result, task->error);
    else if (may_create(task, creation->spec))
        creation->map = new_map(task, creation->spec, fd);
    else
        dm_close(&fd);
    return creation->map != NULL;
}

static bool step_create(struct dm_task *task)
{
    struct creation *creation = DM_OWNER(task, struct creation, task);
    const struct dm_map_spec *spec = creation->spec;

    /* An attempt that failed before this call says nothing. */
    if (!creation->asked)
        dm_pager.threads_refused &= ~(unsigned)DM_THREAD_BLOCKING;
    creation->asked = true;

    long threads = spec->writable ? dm_need_threads(DM_THREAD_BLOCKING) : 0;

    if (threads == -EINPROGRESS)
        return false;
    if (threads < 0) {
        dm_close(&creation->socket);
        return dm_task_end(task, dm_fail(task->error, DMEM_ERR_OUT_OF_MEMORY,
                                         "cannot start the threads that write a map back"));
    }
    if (creation->map == NULL && !take_file(creation))
        return true;
    if (!dm_inbox_is_calm())
        return false;

    struct dm_paged_map *map = creation->map;
    add_extent(map, map->pages.start + (spec->grows ? dm_round_up(spec->file_size + 1, DM_MAP_GRAIN)
                                                    : size_of(map)));
    return true;
}

dmem_result dm_pager_map_create(const struct dm_map_spec *spec, struct dm_paged_map **map,
                                struct dm_error *error)
{
    struct creation creation = {.spec = spec};
    long listening = dm_handover_listen(&creation.handover);
    dmem_result result = listening < 0 ? handover_failed(listening, error)
                                       : dm_call(&creation.task, step_connect, error);

    if (result == DMEM_OK) {
        int socket = dm_handover_accept(&creation.handover);
        (void)dm_handover_send(socket, &spec->fd, 1);
        dm_close(&socket);
        result = dm_call(&creation.task, step_create, error);
    }
    dm_handover_close(&creation.handover);
    *map = creation.map;
    return result;
}

/* ---- Destroying ---- */

struct destruction {
    struct dm_task task;
    struct dm_paged_map *map;
};

static bool step_destroy(struct dm_task *task)
{
    struct dm_paged_map *map = DM_OWNER(task, struct destruction, task)->map;

    if (map->calls != 0)
        return dm_task_end(
            task, dm_fail(task->error, DMEM_ERR_BUSY, "another thread is in a call on the map"));
    /* A periodic write-back may have started since, and reads the map's memory. */
    DM_TREE_EACH(extent, &dm_space.extents, map->pages, struct dm_extent) {
        if (extent->queue == DM_QUEUE_WORKER)
            return false;
    }
    dm_forget_range(map->pages);
    /* What the program has moved away with mremap goes too. */
    while (!dm_list_empty(&map->group->members))
        dm_forget_range(dm_extent_range(
            DM_OWNER(map->group->members.next, struct dm_member, in_group)->extent));
    dm_group_free(map->group);
    free_map(map);
    return true;
}

dmem_result dm_pager_map_destroy(struct dm_paged_map *map, struct dm_error *error)
{
    struct destruction destruction = {.map = map};
    struct dm_range pages = map->pages;
    dmem_result result = dm_map_flush(map, error);

    if (result == DMEM_OK)
        result = dm_call(&destruction.task, step_destroy, error);
    if (result == DMEM_OK)
        dm_memory_unmap((void *)pages.start, pages.end - pages.start);
    return result;
}
