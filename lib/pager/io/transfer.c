#include "pager/io/io.h"

#include "os/records.h"
#include "space/image.h"
#include "space/residency.h"

#include <string.h>

_Static_assert(DM_STORE_ACCOUNTS == DM_PAGED_POOLS, "each pool has an account in the store");

static struct {
    struct dm_list flying;
    struct dm_flight flights[2][2];
} transfers;

void dm_transfers_init(void)
{
    memset(&transfers, 0, sizeof transfers);
    dm_list_init(&transfers.flying);
}

struct dm_flight dm_transfers_in_flight(bool write, bool urgent)
{
    return transfers.flights[write][urgent];
}

size_t dm_transfers_count(void)
{
    return transfers.flights[0][0].count + transfers.flights[0][1].count +
           transfers.flights[1][0].count + transfers.flights[1][1].count;
}

static void end(struct dm_transfer *transfer)
{
    DM_TRANSFER_EACH(image, transfer) {
        DM_DELETE(image->part);
        image->part = NULL;
        dm_list_unlink(&image->link);
        dm_image_changed(image);
    }
    dm_list_unlink(&transfer->link);
    DM_DELETE(transfer);
}

static void finish(struct dm_request *request)
{
    struct dm_transfer *transfer = DM_OWNER(request, struct dm_transfer, request);
    struct dm_flight *flight = &transfers.flights[transfer->write][request->urgent];

    flight->count--;
    flight->bytes -= transfer->bytes;
    DM_TRANSFER_EACH(image, transfer)
        transfer->conclude(image);
    end(transfer);
}

struct dm_transfer *dm_transfer_new(bool write, bool urgent, void (*conclude)(struct dm_image *))
{
    struct dm_transfer *transfer = DM_NEW(struct dm_transfer);

    transfer->write = write;
    transfer->conclude = conclude;
    transfer->request.urgent = urgent;
    transfer->request.done = finish;
    dm_list_init(&transfer->request.parts);
    dm_list_init(&transfer->link);
    dm_list_init(&transfer->images);
    return transfer;
}

struct dm_part *dm_transfer_add(struct dm_transfer *transfer, struct dm_extent *extent,
                                struct dm_bitmap pages)
{
    struct dm_image *image = extent->image;
    struct dm_part *part = image->part = DM_NEW(struct dm_part);

    *part = (struct dm_part){
        .copy = &image->copy, .size = image->size, .account = image->pool, .pages = pages};
    dm_list_init(&part->link);
    dm_list_put_last(&transfer->request.parts, &part->link);
    dm_list_put_last(&transfer->images, &image->link);
    transfer->bytes += dm_bitmap_count(pages) * dm_page();
    transfer->span += image->size;
    dm_extent_changed(extent);
    return part;
}

/* What was to be read into has no bytes yet. */
static void cancel(struct dm_transfer *transfer)
{
    DM_TRANSFER_EACH(image, transfer) {
        if (!transfer->write)
            dm_frame_pages_free(image->pool, &image->staged);
    }
    end(transfer);
}

void dm_transfer_defer(struct dm_transfer *transfer)
{
    DM_TRANSFER_EACH(image, transfer) {
        DM_IMAGE_EACH(extent, image)
            extent->deferred = true;
    }
    cancel(transfer);
}

void dm_transfer_submit(struct dm_transfer *transfer)
{
    struct dm_flight *flight = &transfers.flights[transfer->write][transfer->request.urgent];

    if (!(transfer->write ? dm_store_put : dm_store_get)(&transfer->request)) {
        dm_transfer_defer(transfer);
        return;
    }
    flight->count++;
    flight->bytes += transfer->bytes;
    dm_list_put_last(&transfers.flying, &transfer->link);
}

void dm_transfers_abandon(void)
{
    DM_LIST_EACH(transfer, &transfers.flying, struct dm_transfer, link) {
        dm_store_abandon(&transfer->request);
        cancel(transfer);
    }
    dm_transfers_init();
}
