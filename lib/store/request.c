#include "store/request.h"

#include "os/records.h"
#include "os/sys.h"

static size_t stage_bytes[DM_SEGMENT_CHECKING + 1];

static size_t pages_size(size_t count)
{
    size_t room = 1;

    while (room < count)
        room *= 2;
    return room * sizeof(struct dm_page_io);
}

bool dm_request_begin(struct dm_request *request, size_t count)
{
    DM_ASSERT(count <= DM_WINDOW_PAGES);
    if (!dm_records_reserve(0))
        return false;
    request->count = count;
    request->pages = dm_record_take(pages_size(count));
    request->put = NULL;
    dm_list_init(&request->segments);
    DM_PARTS_EACH(part, request) {
        part->error = 0;
        part->failed = DM_NO_PAGES;
        part->disk_bytes = 0;
        if (part->source != NULL)
            part->source->users++;
        else if (*part->copy != NULL)
            dm_slot_pin((*part->copy)->slot);
    }
    return true;
}

void dm_request_end(struct dm_request *request)
{
    DM_SEGMENTS_EACH(segment, request)
        dm_segment_free(segment);
    DM_PARTS_EACH(part, request) {
        if (part->source != NULL)
            dm_source_release(part->source);
        else if (*part->copy != NULL)
            dm_slot_unpin((*part->copy)->slot);
    }
    dm_record_give(request->pages, pages_size(request->count));
}

void dm_store_abandon(struct dm_request *request)
{
    dm_request_end(request);
    if (request->put != NULL)
        dm_put_free(request->put);
}

struct dm_segment *dm_segment_new(struct dm_request *request, struct dm_file *file, uint64_t offset)
{
    struct dm_segment *segment = DM_NEW(struct dm_segment);

    segment->request = request;
    segment->file = file;
    segment->io = (struct dm_io){.fd = file != NULL ? file->fd : -1,
                                 .direct = file != NULL && file->direct,
                                 .urgent = request->urgent,
                                 .offset = offset};
    dm_list_init(&segment->link);
    dm_list_put_last(&request->segments, &segment->link);
    return segment;
}

void dm_segment_enter(struct dm_segment *segment, enum dm_segment_stage stage)
{
    segment->stage = stage;
    stage_bytes[stage] += segment->io.size;
}

size_t dm_segment_bytes(enum dm_segment_stage stage)
{
    return stage_bytes[stage];
}

void dm_segments_init(void)
{
    stage_bytes[DM_SEGMENT_WRITING] = stage_bytes[DM_SEGMENT_CHECKING] = 0;
}

void dm_segment_free(struct dm_segment *segment)
{
    if (segment->stage != DM_SEGMENT_NEW)
        stage_bytes[segment->stage] -= segment->io.size;
    dm_ram_release(&segment->buffer, segment->io.size, true);
    dm_list_unlink(&segment->link);
    DM_DELETE(segment);
}

size_t dm_store_effort(size_t pages)
{
    static const size_t codecs[] = {
        [DM_COMPRESSION_NONE] = 1, [DM_COMPRESSION_LZ4] = 8, [DM_COMPRESSION_ZSTD] = 24};

    return pages * dm_page() *
           (codecs[dm_store_settings.compression] + (dm_store_settings.encryption ? 7 : 0));
}
