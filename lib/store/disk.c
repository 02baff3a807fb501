/*
 * The store's file, which has no name, and which parts of it are in use.
 *
 * A forked child goes on reading its ancestors' files and writes to one of its own. So what was in
 * use at a fork is neither overwritten nor reused while a descendant may read it.
 */
#include "store/runs.h"
#include "store/slot.h"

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
    struct dm_list limbo; /* of struct retired_run: what only they can still read */
};

struct retired_run {
    struct dm_list link;
    struct dm_location place;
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
    size_t free_bytes, taken; /* the sum of `free`, and of all that is no hole */
    unsigned features;
    size_t disk_room; /* may be taken before the disk is asked again */

    uint64_t epoch;
    struct dm_list generations; /* oldest first */
    struct dm_file *token;      /* the other end of the newest watch, during a fork */

    uint64_t tidy_at;
    bool tidying, cutting;
    bool pressed; /* the free runs are in the way of DMEM_DISK_STORE */
    struct dm_job tidy_job;
    struct dm_range tidy_range;
    size_t tidy_bytes; /* of it, those that took room */
} store;

static void reset(void)
{
    memset(&store, 0, sizeof store);
    store.folder = -1;
    store.tidy_at = DM_NEVER;
    dm_list_init(&store.generations);
}

void dm_disk_init(const char *folder)
{
    dm_folders_list(&folders, folder);
    reset();
}

dmem_result dm_store_open(unsigned *features, struct dm_error *error)
{
    store.features = *features;
    if (store.file != NULL || dm_store_settings.no_disk)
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

static struct generation *newest_generation(void)
{
    if (dm_list_empty(&store.generations))
        return NULL;
    return DM_OWNER(store.generations.prev, struct generation, link);
}

static void tidy_later(void)
{
    if (store.tidy_at == DM_NEVER)
        store.tidy_at = dm_now() + TIDY_DELAY;
}

/* `keeper` is the newest generation that was forked before the slot was given up. */
static void free_or_keep(struct retired_run *retired, struct generation *keeper)
{
    if (keeper != NULL && keeper->epoch >= retired->place.epoch) {
        dm_list_put_last(&keeper->limbo, &retired->link);
    } else {
        uint64_t offset = retired->place.offset;

        store.free_bytes += retired->size;
        dm_runs_add(&store.free, (struct dm_range){offset, offset + retired->size});
        dm_list_unlink(&retired->link);
        DM_DELETE(retired);
    }
    tidy_later();
}

bool dm_disk_is_ours(struct dm_location place)
{
    return place.file == store.file;
}

void dm_disk_give(struct dm_location place, size_t size)
{
    if (dm_disk_is_ours(place) && size != 0) {
        struct retired_run *retired = DM_NEW(struct retired_run);

        *retired = (struct retired_run){.place = place, .size = size};
        dm_list_init(&retired->link);
        free_or_keep(retired, newest_generation());
    }
    dm_file_release(place.file);
}

static void end_generation(struct generation *generation)
{
    struct dm_list *older = generation->link.prev;

    DM_LIST_EACH(retired, &generation->limbo, struct retired_run, link)
        free_or_keep(retired,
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

static bool was_taken_before_a_fork(struct dm_location place)
{
    return newest_generation() != NULL && newest_generation()->epoch >= place.epoch;
}

bool dm_disk_is_frozen(struct dm_location place)
{
    if (was_taken_before_a_fork(place))
        (void)bury_generations();
    return was_taken_before_a_fork(place);
}

static long claim_disk(size_t size)
{
    struct statfs disk = {0};

    if (store.disk_room < size) {
        long result = dm_sys(fstatfs, store.file->fd, &disk);
        if (result < 0)
            return result;
        size_t unit = (size_t)(disk.f_frsize != 0 ? disk.f_frsize : disk.f_bsize);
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

/* Free runs count until they have been punched out. */
static long check_limit(size_t size)
{
    size_t limit = dm_store_settings.disk_size;

    if (limit == 0 || store.taken + size <= limit)
        return 0;
    (void)bury_generations();
    store.pressed = store.taken - store.free_bytes + size <= limit;
    return store.pressed ? -EAGAIN : -EDQUOT;
}

static long take_new(size_t size, uint64_t *offset)
{
    struct dm_node *hole = dm_tree_fit(&store.holes, size);
    long result = hole == NULL && store.cutting ? -EAGAIN : check_limit(size);

    if (result == 0)
        result = claim_disk(size);
    if (result < 0)
        return result;
    store.taken += size;
    if (hole != NULL) {
        *offset = dm_runs_take(&store.holes, hole, size);
        return 0;
    }
    *offset = store.end;
    store.end += size;
    if (store.end > store.file_size) {
        store.file_size = dm_round_up(store.end, GROWTH);
        if (dm_store_settings.disk_size != 0)
            store.file_size =
                dm_max(store.end, dm_min(store.file_size, dm_store_settings.disk_size));
        (void)dm_sys(ftruncate, store.file->fd, store.file_size);
    }
    return 0;
}

/* The lowest run that is large enough. A child opens its file only now. */
long dm_disk_take(size_t size, struct dm_location *place)
{
    struct dm_node *free = dm_tree_fit(&store.free, size);
    unsigned features = store.features;
    struct dm_error error;

    if (dm_store_open(&features, &error) != DMEM_OK)
        return -ENOENT;
    *place = (struct dm_location){store.file, 0, store.epoch};
    if (free == NULL)
        return take_new(size, &place->offset);
    store.free_bytes -= size;
    place->offset = dm_runs_take(&store.free, free, size);
    return 0;
}

void dm_store_expect(unsigned features)
{
    store.features = features;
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
        dm_runs_add(&store.holes, store.tidy_range);
    store.taken -= store.tidy_bytes;
    store.free_bytes -= store.tidy_bytes;
    store.tidying = store.cutting = store.pressed = false;
}

/* Takes the unused end of the file, or else a free run, out of use. */
static bool choose_tidying(void)
{
    struct dm_tree *both[] = {&store.free, &store.holes};
    struct dm_range *range = &store.tidy_range;
    struct dm_node *node;

    *range = (struct dm_range){store.end, store.end};
    store.tidy_bytes = 0;
    for (size_t misses = 0, i = 0; misses < 2 && range->start > 0; i ^= 1) {
        node = dm_tree_at(both[i], range->start - 1);
        misses = node == NULL ? misses + 1 : 0;
        store.tidy_bytes += node != NULL && both[i] == &store.free ? dm_node_size(node) : 0;
        if (node != NULL)
            range->start = dm_runs_take(both[i], node, SIZE_MAX);
    }
    store.cutting = range->start < range->end;
    if (store.cutting)
        return true;
    node = dm_tree_fit(&store.free, 256 * DM_KIB);
    /* Small runs are not worth a call each, until they add up. */
    if (node == NULL && (store.pressed || store.free_bytes > store.taken / 32))
        node = dm_tree_fit(&store.free, 1);
    if (node == NULL)
        return false;
    /* Reads of the file wait while a hole is punched. */
    size_t size = dm_min(dm_node_size(node), GROWTH);
    range->start = dm_runs_take(&store.free, node, size);
    range->end = range->start + size;
    store.tidy_bytes = size;
    return true;
}

uint64_t dm_disk_tidy(uint64_t now, bool unhurried)
{
    if (store.tidying || !(unhurried || store.pressed))
        return DM_NEVER;
    if (now < store.tidy_at && !store.pressed)
        return store.tidy_at;

    bool waiting = bury_generations();
    store.tidying = choose_tidying();
    if (store.tidying) {
        store.tidy_job = (struct dm_job){.run = run_tidy, .finish = finish_tidy};
        dm_io_post(&store.tidy_job);
        return DM_NEVER;
    }
    store.pressed = false;
    /* On the second, so that an idle process does not wake for this and for other timers. */
    store.tidy_at = waiting ? now - now % DM_SECOND + DM_SECOND : DM_NEVER;
    return store.tidy_at;
}

bool dm_disk_is_tidying(void)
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
    dm_runs_clear(&store.free);
    dm_runs_clear(&store.holes);
    dm_file_release(store.file);
    reset();
}

void dm_disk_after_fork(bool child)
{
    if (child) {
        int folder = store.folder;
        unsigned features = store.features;
        if (store.file != NULL)
            store.file->token = store.token;
        forget_all();
        store.folder = folder;
        store.features = features;
    } else {
        dm_file_release(store.token);
        store.token = NULL;
    }
}

void dm_disk_close(void)
{
    DM_LIST_EACH(generation, &store.generations, struct generation, link)
        dm_close(&generation->watch);
    forget_all();
}
