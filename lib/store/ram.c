/* The RAM store: slots in anonymous memory, the oldest of which go on to the disk as they are. */
#include "os/io.h"
#include "os/memory.h"
#include "os/records.h"
#include "os/sys.h"
#include "store/runs.h"
#include "store/slot.h"

#include <errno.h>
#include <string.h>

#define MOVES_MAX 16
#define MOVE_BYTES (4 * DM_WINDOW)

struct move {
    struct dm_io io;
    struct dm_list link;
    struct dm_slot *slot;
    struct dm_location to;
    bool written;
};

static struct {
    void *memory;
    size_t size; /* of its addresses: room for the slots' slack, and for gaps between them */
    size_t limit;
    struct dm_tree free;
    struct dm_list slots; /* oldest first, less those that are moving */
    struct dm_list moves;
    size_t move_count, moving;
    long error; /* of a move, for the next put that needs room */
} ram;

void dm_ram_store_init(void)
{
    memset(&ram, 0, sizeof ram);
    ram.limit = dm_store_settings.ram_size;
    ram.size = dm_round_up(ram.limit + ram.limit / 2, DM_WINDOW) + 2 * DM_WINDOW;
    dm_list_init(&ram.slots);
    dm_list_init(&ram.moves);
}

void dm_ram_store_close(void)
{
    dm_memory_unmap(ram.memory, ram.size);
    ram.memory = NULL;
}

void dm_store_limit_ram(size_t bytes)
{
    ram.limit = dm_min(dm_store_settings.ram_size, dm_store_settings.no_disk ? SIZE_MAX : bytes);
}

bool dm_ram_store_suits(size_t bytes)
{
    return bytes <= ram.limit;
}

void dm_ram_store_list(struct dm_slot *slot)
{
    dm_list_put_last(&ram.slots, &slot->link);
}

void dm_ram_store_give(struct dm_location place, size_t size)
{
    (void)dm_memory_drop(place.offset, size);
    dm_runs_add(&ram.free, (struct dm_range){place.offset, place.offset + size});
}

static void end_move(struct move *move, bool moved)
{
    struct dm_slot *slot = move->slot;

    ram.moving -= slot->used;
    ram.move_count--;
    slot->moving = false;
    if (moved)
        dm_slot_move_to_disk(slot, move->to);
    else
        dm_list_put_after(&ram.slots, &slot->link);
    dm_disk_give(move->to, moved ? 0 : slot->size);
    dm_slot_release(slot);
    dm_list_unlink(&move->link);
    DM_DELETE(move);
}

static void note_written(struct dm_job *job)
{
    struct move *move = DM_OWNER(job, struct move, io.job);

    move->written = true;
    if (move->io.error < 0) {
        ram.error = move->io.error;
        end_move(move, false);
    }
}

static long start_move(struct dm_slot *slot)
{
    struct dm_location to;
    long result = dm_disk_take(slot->size, &to);

    if (result < 0)
        return result;

    struct move *move = DM_NEW(struct move);

    *move = (struct move){.slot = slot,
                          .to = to,
                          .io = {.job.finish = note_written,
                                 .fd = to.file->fd,
                                 .write = true,
                                 .direct = to.file->direct,
                                 .buffer = slot->place.offset,
                                 .size = slot->used,
                                 .offset = to.offset}};
    to.file->users++;
    slot->users++;
    slot->moving = true;
    dm_list_unlink(&slot->link);
    dm_list_init(&move->link);
    dm_list_put_last(&ram.moves, &move->link);
    ram.moving += slot->used;
    ram.move_count++;
    dm_io_submit(&move->io);
    return 0;
}

/* Starts to bring it down to `keep` bytes. A slot that a request is using is passed over. */
static long pass_on(size_t keep)
{
    long result = ram.error;

    DM_LIST_EACH(slot, &ram.slots, struct dm_slot, link) {
        if (result < 0 || dm_store_ram() - ram.moving <= keep || ram.move_count == MOVES_MAX ||
            ram.moving >= MOVE_BYTES)
            break;
        if (slot->pins == 0)
            result = start_move(slot);
    }
    dm_io_flush();
    return result;
}

long dm_ram_store_take(size_t bytes, size_t size, struct dm_location *place)
{
    if (ram.memory == NULL) {
        ram.memory = dm_memory_map(ram.size, 0);
        if (ram.memory == NULL)
            return -ENOMEM;
        dm_runs_add(&ram.free,
                    (struct dm_range){(uintptr_t)ram.memory, (uintptr_t)ram.memory + ram.size});
    }

    struct dm_node *run = size != 0 ? dm_tree_fit(&ram.free, size) : NULL;

    if (dm_store_ram() + bytes <= ram.limit && (run != NULL || size == 0)) {
        *place =
            (struct dm_location){.offset = run != NULL ? dm_runs_take(&ram.free, run, size) : 0};
        return 0;
    }
    if (dm_store_settings.no_disk || dm_store_ram() == 0)
        return -EDQUOT;

    /* A little more than is needed, so that the next put does not wait as well. */
    long result = pass_on(dm_less(dm_min(dm_store_ram(), ram.limit), bytes + ram.limit / 32));

    if (ram.move_count == 0)
        ram.error = 0;
    return result < 0 && ram.move_count == 0 ? result : -EAGAIN;
}

void dm_ram_store_run(void)
{
    DM_LIST_EACH(move, &ram.moves, struct move, link) {
        if (move->written && move->slot->pins == 0)
            end_move(move, true);
    }
    if (dm_store_ram() > ram.limit)
        (void)pass_on(ram.limit);
}

/* One that is written ends only when no request has its slot, and that may be the one that asks. */
bool dm_ram_store_will_shrink(void)
{
    DM_LIST_EACH(move, &ram.moves, struct move, link) {
        if (!move->written || move->slot->pins == 0)
            return true;
    }
    return false;
}

bool dm_ram_store_is_busy(void)
{
    return ram.move_count != 0;
}

void dm_ram_store_after_fork(void)
{
    DM_LIST_EACH(move, &ram.moves, struct move, link)
        end_move(move, false);
}
