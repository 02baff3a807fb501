/* What gets and puts have in common. Private to lib/store. */
#ifndef DM_STORE_REQUEST_H
#define DM_STORE_REQUEST_H

#include "os/io.h"
#include "store/copy.h"
#include "store/frames.h"

/* What a put has found a page to be. */
enum dm_page_state {
    DM_PAGE_KEPT, /* only its piece is at hand */
    DM_PAGE_ZEROS,
    DM_PAGE_SAME,
    DM_PAGE_CHANGED, /* or its piece is unconfirmed */
    DM_PAGE_NEW
};

/* One page of a request. Workers see these, and no record that the pager's lock guards. */
struct dm_page_io {
    struct dm_entry entry;
    uint16_t page; /* in its part */
    uint8_t state;
    uint8_t error;
    struct dm_part *part;
    uintptr_t ram;
    uint64_t offset; /* of its piece: in the file or, in the RAM store, an address */
};

/* What the depth of the disk's queue is reckoned by. */
enum dm_segment_stage { DM_SEGMENT_NEW, DM_SEGMENT_WRITING, DM_SEGMENT_CHECKING };

/* One read or write, of the pieces of `count` pages. */
struct dm_segment {
    struct dm_io io;
    struct dm_job job;
    struct dm_list link;
    struct dm_request *request;
    struct dm_file *file; /* null in the RAM store */
    struct dm_page_io *pages;
    size_t count;
    struct dm_ram buffer; /* unless the pieces are read to where their pages go */
    enum dm_segment_stage stage;
};

#define DM_PARTS_EACH(part, request) DM_LIST_EACH(part, &(request)->parts, struct dm_part, link)
#define DM_SEGMENTS_EACH(segment, request) \
    DM_LIST_EACH(segment, &(request)->segments, struct dm_segment, link)

/* Gives it room for `count` pages, and pins what they are read from. Fails without memory. */
bool dm_request_begin(struct dm_request *request, size_t count);
/* Frees and unpins all that. The copies must be those that it began with. */
void dm_request_end(struct dm_request *request);

struct dm_segment *dm_segment_new(struct dm_request *request, struct dm_file *file,
                                  uint64_t offset);
/* Its size counts as in that stage, until it is freed. */
void dm_segment_enter(struct dm_segment *segment, enum dm_segment_stage stage);
void dm_segment_free(struct dm_segment *segment);
size_t dm_segment_bytes(enum dm_segment_stage stage);
void dm_segments_init(void);

/* How long it takes to make or check that many pieces, as bytes that a checksum would cover. */
size_t dm_store_effort(size_t pages);

/* ---- put.c ---- */

void dm_puts_init(void);
/* Goes on with those that wait for room in the store, or in the disk's queue. */
void dm_puts_resume(void);
void dm_put_free(struct dm_put *put);

#endif
