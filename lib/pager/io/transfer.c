#include "pager/io/io.h"

#include "os/records.h"
#include "pager/stages.h"
#include "space/image.h"

#include <string.h>

static struct {
    struct dm_list flying;
    struct dm_flight flights[2][2];
    struct dm_list landed; /* reads that wait to be concluded */
    struct dm_flight on_ground;
} transfers;

void dm_transfers_init(void)
{
    memset(&transfers, 0, sizeof transfers);
    dm_list_init(&transfers.flying);
    dm_list_init(&transfers.landed);
}

struct dm_flight dm_transfers_in_flight(bool write, bool urgent)
{
    return transfers.flights[write][urgent];
}

struct dm_transfer *dm_transfer_new(bool write, bool urgent)
{
    struct dm_transfer *transfer = DM_NEW(struct dm_transfer);

    transfer->io.write = write;
    transfer->io.urgent = urgent;
    dm_list_init(&transfer->link);
    dm_list_init(&transfer->images);
    return transfer;
}

void dm_transfer_add(struct dm_transfer *transfer, struct dm_image *image)
{
    dm_list_put_last(&transfer->images, &image->link);
    transfer->io.size += image->size;
    dm_image_changed(image);
}

void dm_transfer_cancel(struct dm_transfer *transfer)
{
    DM_TRANSFER_EACH(image, transfer) {
        dm_list_unlink(&image->link);
        dm_image_changed(image);
    }
    dm_list_unlink(&transfer->link);
    DM_DELETE(transfer);
}

static void conclude(struct dm_transfer *transfer)
{
    size_t offset = 0;

    DM_TRANSFER_EACH(image, transfer) {
        transfer->conclude(image, &transfer->io, offset);
        offset += image->size;
    }
    dm_transfer_cancel(transfer);
}

static void count(struct dm_flight *flight, const struct dm_io *io, bool add)
{
    flight->count = add ? flight->count + 1 : flight->count - 1;
    flight->bytes = add ? flight->bytes + io->size : flight->bytes - io->size;
}

/* Checking a read takes a while, in which the disk should be at work on the next ones. */
static void land(struct dm_job *job)
{
    struct dm_transfer *transfer = DM_OWNER(job, struct dm_transfer, io.job);
    const struct dm_io *io = &transfer->io;
    struct dm_list *place = &transfers.landed;

    count(&transfers.flights[io->write][io->urgent], io, false);
    if (io->write) {
        conclude(transfer);
        return;
    }
    /* What a thread waits for comes first, and of that the smallest. */
    DM_LIST_EACH(other, &transfers.landed, struct dm_transfer, link) {
        if (io->urgent && (!other->io.urgent || other->io.size > io->size))
            break;
        place = &other->link;
    }
    dm_list_put_after(place, &transfer->link);
    count(&transfers.on_ground, io, true);
}

struct dm_flight dm_transfers_unchecked(void)
{
    return transfers.on_ground;
}

static struct dm_transfer *first_landed(void)
{
    return dm_list_empty(&transfers.landed)
               ? NULL
               : DM_OWNER(transfers.landed.next, struct dm_transfer, link);
}

bool dm_transfers_are_awaited(void)
{
    return first_landed() != NULL && first_landed()->io.urgent;
}

bool dm_transfers_run(void)
{
    struct dm_transfer *transfer = first_landed();

    if (transfer == NULL)
        return false;
    count(&transfers.on_ground, &transfer->io, false);
    conclude(transfer);
    return true;
}

void dm_transfer_submit(struct dm_transfer *transfer)
{
    const struct dm_image *first = DM_OWNER(transfer->images.next, struct dm_image, link);
    struct dm_io *io = &transfer->io;

    io->fd = first->slot.file->fd;
    io->direct = first->slot.file->direct;
    io->offset = first->slot.offset;
    io->buffer = first->ram.address;
    io->job.finish = land;
    count(&transfers.flights[io->write][io->urgent], io, true);
    dm_list_put_last(&transfers.flying, &transfer->link);
    dm_io_submit(io);
}

static void abandon(struct dm_list *list)
{
    DM_LIST_EACH(transfer, list, struct dm_transfer, link) {
        DM_TRANSFER_EACH(image, transfer) {
            if (image->reading)
                dm_image_release_ram(image, false);
            image->reading = false;
        }
        dm_transfer_cancel(transfer);
    }
}

void dm_transfers_abandon(void)
{
    abandon(&transfers.flying);
    abandon(&transfers.landed);
    dm_transfers_init();
}
