#include "pager/transfer.h"

#include "os/records.h"
#include "space/image.h"

#include <string.h>

static struct {
    struct dm_list all;
    struct dm_flight flights[2][2];
} transfers;

void dm_transfers_init(void)
{
    memset(&transfers, 0, sizeof transfers);
    dm_list_init(&transfers.all);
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
    DM_TRANSFER_EACH(image, transfer)
    {
        dm_list_unlink(&image->link);
        dm_image_changed(image);
    }
    dm_list_unlink(&transfer->link);
    DM_DELETE(transfer);
}

static void finish(struct dm_job *job)
{
    struct dm_transfer *transfer = DM_OWNER(job, struct dm_transfer, io.job);
    struct dm_flight *flight = &transfers.flights[transfer->io.write][transfer->io.urgent];
    size_t offset = 0;

    flight->count--;
    flight->bytes -= transfer->io.size;
    DM_TRANSFER_EACH(image, transfer)
    {
        transfer->conclude(image, &transfer->io, offset);
        offset += image->size;
    }
    dm_transfer_cancel(transfer);
}

void dm_transfer_submit(struct dm_transfer *transfer)
{
    const struct dm_image *first = DM_OWNER(transfer->images.next, struct dm_image, link);
    struct dm_io *io = &transfer->io;
    struct dm_flight *flight = &transfers.flights[io->write][io->urgent];

    io->fd = first->slot.file->fd;
    io->direct = first->slot.file->direct;
    io->offset = first->slot.offset;
    io->buffer = first->ram.address;
    io->job.finish = finish;
    flight->count++;
    flight->bytes += io->size;
    dm_list_put_last(&transfers.all, &transfer->link);
    dm_io_submit(io);
}

void dm_transfers_abandon(void)
{
    DM_LIST_EACH(transfer, &transfers.all, struct dm_transfer, link) {
        DM_TRANSFER_EACH(image, transfer)
        {
            if (image->reading)
                dm_image_release_ram(image, false);
            image->reading = false;
        }
        dm_transfer_cancel(transfer);
    }
    dm_transfers_init();
}
