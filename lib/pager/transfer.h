/* A read or write of images that lie together, both in RAM and in their file. */
#ifndef DM_PAGER_TRANSFER_H
#define DM_PAGER_TRANSFER_H

#include "os/io.h"
#include "space/space.h"

struct dm_transfer {
    struct dm_io io;
    struct dm_list link; /* among those in flight, or landed */
    struct dm_list images;
    /* Takes in the outcome for one image, which starts `offset` bytes in. */
    void (*conclude)(struct dm_image *image, const struct dm_io *io, size_t offset);
};

struct dm_flight {
    size_t count, bytes;
};

void dm_transfers_init(void);

/* Makes an empty one. Its images are added before they have their RAM or their slots. */
struct dm_transfer *dm_transfer_new(bool write, bool urgent);
void dm_transfer_add(struct dm_transfer *transfer, struct dm_image *image);

/* One or the other of these ends the gathering. */
void dm_transfer_submit(struct dm_transfer *transfer);
void dm_transfer_cancel(struct dm_transfer *transfer);

#define DM_TRANSFER_EACH(image, transfer) \
    DM_LIST_EACH(image, &(transfer)->images, struct dm_image, link)

struct dm_flight dm_transfers_in_flight(bool write, bool urgent);

/* The reads that are complete, and not concluded yet. */
struct dm_flight dm_transfers_unchecked(void);

/* Whether any of those is urgent. */
bool dm_transfers_are_awaited(void);

/* In a forked child, where they will never complete. */
void dm_transfers_abandon(void);

#endif
