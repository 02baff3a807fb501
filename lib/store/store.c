#include "store/store.h"

#include "base/tree.h"
#include "os/io.h"
#include "os/records.h"
#include "os/sys.h"
#include "store/folder.h"

#include <directmemory/runtime.h>

#include <fcntl.h>
#include <string.h>
#include <sys/statfs.h>
#include <unistd.h>

/* Writes past the end of a file wait for each other, so it grows ahead of them, sparsely. */
#define GROWTH (64 * DM_MIB)

/* The disk keeps a twentieth of its size free, up to this. */
#define DISK_RESERVE DM_GIB

/* Space that was just freed is likely to be used again. */
#define TIDY_DELAY (250 * DM_MILLISECOND)

/* The processes that descend from one fork, and have not called exec. */
struct generation {
    struct dm_list link;
    int watch; /* a pipe that they hold open; -1 if there is none, and they count as immortal */
    uint64_t epoch;
    struct dm_list limbo; /* of struct parked_slot: what only they can still read */
};

struct parked_slot {
    struct dm_list link;
    struct dm_slot slot;
    size_t size;
};

static struct dm_folders folders;

static struct {
    struct dm_file *file;
    int folder;
    struct dm_tree free;  /* unused, but taking room on the disk */
    struct dm_tree holes; /* unused, and taking none */
    uint64_t end;         /* of what has been given out */
    uint64_t file_size;
    size_t disk_room; /* may be taken before the disk is asked again */

    uint64_t epoch;
    struct dm_list generations; /* oldest first */
    struct dm_file *token;      /* the other end of the newest watch, during a fork */

    uint64_t tidy_at;
    bool tidying, cutting;
    struct dm_job tidy_job;
    struct dm_range tidy_range;
} store;

static void reset(void)
{
    memset(&store, 0, sizeof store);
    store.folder = -1;
    store.tidy_at = DM_NEVER;
    dm_list_init(&store.generations);
}

void dm_store_init(const char *folder)
{
    dm_folders_list(&folders, folder);
    reset();
}

dmem_result dm_store_open(unsigned *features, struct dm_error *error)
{
    if (store.file != NULL)
        return DMEM_OK;
    int fd = dm_folders_create(&folders, &store.folder, features, error);
    if (fd < 0)
        return DMEM_ERR_IO;
    store.file = dm_file_adopt(fd, (*features & DMEM_CAP_DIRECT_IO) != 0);
    return DMEM_OK;
}

const char *dm_store_folder(void)
{
    return store.folder >= 0 ? folders.paths[store.folder] : "";
}

static void add_run(struct dm_tree *runs, struct dm_range run)
{
    struct dm_range touching = {dm_less(run.start, 1), run.end + 1};

    for (struct dm_node *node; (node = dm_tree_next(runs, NULL, touching)) != NULL;) {
        run = (struct dm_range){dm_min(run.start, node->start), dm_max(run.end, node->end)};
        dm_tree_remove(runs, node);
        DM_DELETE(node);
    }
    dm_tree_insert(runs, DM_NEW(struct dm_node), run);
}

static uint64_t take_from(struct dm_tree *runs, struct dm_node *node, size_t size)
{
    uint64_t start = node->start;

    if (dm_node_size(node) > size) {
        dm_tree_move(runs, node, (struct dm_range){start + size, node->end});
    } else {
        dm_tree_remove(runs, node);
        DM_DELETE(node);
    }
    return start;
}

static void clear_runs(struct dm_tree *runs)
{
    while (runs->root != NULL)
        (void)take_from(runs, runs->root, SIZE_MAX);
}

static struct generation *newest_generation(void)
{
    if (dm_list_empty(&store.generations))
        return NULL;
    return DM_OWNER(store.generations.prev, struct generation, link);
}

bool dm_slot_can_overwrite(const struct dm_slot *slot)
{
    const struct generation *newest = newest_generation();

    return slot->file != NULL && slot->file == store.file &&
           (newest == NULL || newest->epoch < slot->epoch);
}

static void tidy_later(void)
{
    if (store.tidy_at == DM_NEVER)
        store.tidy_at = dm_now() + TIDY_DELAY;
}

/* `keeper` is the newest generation that was forked before the slot was given up. */
static void free_or_park(struct parked_slot *parked, struct generation *keeper)
{
    if (keeper != NULL && keeper->epoch >= parked->slot.epoch) {
        dm_list_put_last(&keeper->limbo, &parked->link);
    } else {
        uint64_t offset = parked->slot.offset;
        add_run(&store.free, (struct dm_range){offset, offset + parked->size});
        dm_list_unlink(&parked->link);
        DM_DELETE(parked);
    }
    tidy_later();
}

void dm_slot_release(struct dm_slot *slot, size_t size)
{
    if (slot->file != NULL && slot->file == store.file && size != 0) {
        struct parked_slot *parked = DM_NEW(struct parked_slot);
        *parked = (struct parked_slot){.slot = *slot, .size = size};
        dm_list_init(&parked->link);
        free_or_park(parked, newest_generation());
    }
    dm_file_release(slot->file);
    slot->file = NULL;
}

struct dm_slot dm_slot_part(const struct dm_slot *run, size_t offset)
{
    run->file->users++;
    return (struct dm_slot){run->file, run->offset + offset, run->epoch};
}

static void end_generation(struct generation *generation)
{
    struct dm_list *older = generation->link.prev;

    DM_LIST_EACH(parked, &generation->limbo, struct parked_slot, link)
        free_or_park(parked,
                     older == &store.generations ? NULL : DM_OWNER(older, struct generation, link));
    dm_list_unlink(&generation->link);
    DM_DELETE(generation);
}

/* Returns whether any slot still waits for a descendant to end. */
static bool bury_generations(void)
{
    bool waiting = false;
    char byte;

    DM_LIST_EACH(generation, &store.generations, struct generation, link) {
        if (generation->watch >= 0 && dm_sys(read, generation->watch, &byte, 1) == 0) {
            dm_close(&generation->watch);
            end_generation(generation);
        }
    }
    DM_LIST_EACH(generation, &store.generations, struct generation, link)
        waiting |= !dm_list_empty(&generation->limbo);
    return waiting;
}

static long claim_disk(size_t size)
{
    struct statfs disk = {0};

    if (store.disk_room < size) {
        long result = dm_sys(fstatfs, store.file->fd, &disk);
        if (result < 0)
            return result;
        size_t unit = (size_t)disk.f_bsize;
        size_t room =
            dm_less(disk.f_bavail * unit, dm_min(disk.f_blocks * unit / 20, DISK_RESERVE));
        /* Some file systems do not tell their size. */
        if (room < size && disk.f_blocks != 0)
            return -ENOSPC;
        store.disk_room = dm_max(size, dm_min(room / 8, GROWTH));
    }
    store.disk_room -= size;
    return 0;
}

static long take_new(size_t size, uint64_t *offset)
{
    struct dm_node *hole = dm_tree_fit(&store.holes, size);
    long result = hole == NULL && store.cutting ? -EAGAIN : claim_disk(size);

    if (result < 0)
        return result;
    if (hole != NULL) {
        *offset = take_from(&store.holes, hole, size);
        return 0;
    }
    *offset = store.end;
    store.end += size;
    if (store.end > store.file_size) {
        store.file_size = dm_round_up(store.end, GROWTH);
        (void)dm_sys(ftruncate, store.file->fd, store.file_size);
    }
    return 0;
}

long dm_store_take(size_t size, struct dm_slot *slot)
{
    struct dm_slot run = {store.file, 0, store.epoch};
    struct dm_node *free = dm_tree_fit(&store.free, size);
    long result = 0;

    if (free != NULL)
        run.offset = take_from(&store.free, free, size);
    else
        result = take_new(size, &run.offset);
    if (result == 0)
        *slot = dm_slot_part(&run, 0);
    return result;
}

static void run_tidy(struct dm_job *job)
{
    struct dm_range range = store.tidy_range;

    (void)job;
    if (store.cutting)
        (void)dm_sys(ftruncate, store.file->fd, range.start);
    else
        (void)dm_sys(fallocate, store.file->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                     range.start, range.end - range.start);
}

static void finish_tidy(struct dm_job *job)
{
    (void)job;
    if (store.cutting)
        store.end = store.file_size = store.tidy_range.start;
    else
        add_run(&store.holes, store.tidy_range);
    store.tidying = store.cutting = false;
}

/* Takes the unused end of the file, or else a free run, out of use. */
static bool choose_tidying(void)
{
    struct dm_tree *both[] = {&store.free, &store.holes};
    struct dm_range *range = &store.tidy_range;
    struct dm_node *node;

    *range = (struct dm_range){store.end, store.end};
    for (size_t misses = 0, i = 0; misses < 2 && range->start > 0; i ^= 1) {
        node = dm_tree_at(both[i], range->start - 1);
        misses = node == NULL ? misses + 1 : 0;
        if (node != NULL)
            range->start = take_from(both[i], node, SIZE_MAX);
    }
    store.cutting = range->start < range->end;
    if (store.cutting)
        return true;
    node = dm_tree_fit(&store.free, 256 * DM_KIB);
    if (node == NULL)
        return false;
    /* Reads of the file wait while a hole is punched. */
    size_t size = dm_min(dm_node_size(node), GROWTH);
    range->start = take_from(&store.free, node, size);
    range->end = range->start + size;
    return true;
}

uint64_t dm_store_tidy(uint64_t now)
{
    if (store.tidying)
        return DM_NEVER;
    if (now < store.tidy_at)
        return store.tidy_at;

    bool waiting = bury_generations();
    store.tidying = choose_tidying();
    if (store.tidying) {
        store.tidy_job = (struct dm_job){.run = run_tidy, .finish = finish_tidy};
        dm_io_post(&store.tidy_job);
        return DM_NEVER;
    }
    /* On the second, so that an idle process does not wake for this and for other timers. */
    store.tidy_at = waiting ? now - now % DM_SECOND + DM_SECOND : DM_NEVER;
    return store.tidy_at;
}

bool dm_store_is_tidying(void)
{
    return store.tidying;
}

void dm_store_before_fork(void)
{
    int ends[2] = {-1, -1};

    (void)bury_generations();
    if (store.file == NULL || store.file->users == 1)
        return;

    struct generation *generation = DM_NEW(struct generation);
    if (dm_sys(pipe2, ends, O_CLOEXEC | O_NONBLOCK) == 0)
        store.token = dm_file_adopt(ends[1], false);
    *generation = (struct generation){.watch = ends[0], .epoch = store.epoch++};
    dm_list_init(&generation->limbo);
    dm_list_init(&generation->link);
    dm_list_put_last(&store.generations, &generation->link);
}

static void forget_all(void)
{
    DM_LIST_EACH(generation, &store.generations, struct generation, link)
        end_generation(generation);
    clear_runs(&store.free);
    clear_runs(&store.holes);
    dm_file_release(store.file);
    reset();
}

void dm_store_after_fork(bool child)
{
    if (child) {
        int folder = store.folder;
        if (store.file != NULL)
            store.file->companion = store.token;
        forget_all();
        store.folder = folder;
    } else {
        dm_file_release(store.token);
        store.token = NULL;
    }
}

void dm_store_close(void)
{
    DM_LIST_EACH(generation, &store.generations, struct generation, link)
        dm_close(&generation->watch);
    forget_all();
}
