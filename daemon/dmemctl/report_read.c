#include "dmemctl/report_read.h"

#include "base/error.h"
#include "base/tree.h"
#include "common/text.h"
#include "dmemctl/report_memory.h"

#include <endian.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* No size, address, handle or time comes near this, and sums of a few such numbers are safe. */
#define NUMBER_MAX (UINT64_C(1) << 60)

/* How many numbers this release knows of in each type, with the time. */
static const uint8_t known_numbers[] = {
    [DM_RECORD_START] = 3, [DM_RECORD_END] = 1,     [DM_RECORD_MEMORY] = 8, [DM_RECORD_NAME] = 3,
    [DM_RECORD_SIZE] = 5,  [DM_RECORD_DESTROY] = 2, [DM_RECORD_USE] = 5,    [DM_RECORD_COOL] = 5,
    [DM_RECORD_LOAD] = 5,  [DM_RECORD_EVICT] = 6,   [DM_RECORD_STALL] = 6,  [DM_RECORD_STAY] = 5};

struct reading {
    struct dm_trace *trace;
    void (*visit)(void *state, const struct dm_event *event);
    void *state;
    uint8_t *records;
    uint64_t offset, time, lost;
    bool ended; /* by the last record so far */
};

enum outcome { GOOD, CUT_SHORT, DAMAGED };

static bool refuse(struct dm_trace *trace, const char *reason)
{
    dm_complain("cannot read %s: %s", trace->path, reason);
    return false;
}

static bool check_header(struct dm_trace *trace)
{
    struct dm_trace_header header;
    size_t size = fread(&header, 1, sizeof header, trace->file);

    if (size == 0)
        return refuse(trace, "it is empty");
    if (size < sizeof header || memcmp(header.magic, DM_TRACE_MAGIC, sizeof header.magic) != 0 ||
        header.version == 0)
        return refuse(trace, "it is not a trace that DMEM_TRACE has recorded");
    if (le32toh(header.version) <= DM_TRACE_VERSION)
        return true;
    dm_complain("cannot read %s: its format is version %" PRIu32 ", and this dmemctl knows only up "
                "to %d. Use a later one",
                trace->path, le32toh(header.version), DM_TRACE_VERSION);
    return false;
}

bool dm_trace_open(struct dm_trace *trace, const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    struct stat status;

    *trace = (struct dm_trace){.path = path, .size = UINT64_MAX};
    if (fd < 0 || fstat(fd, &status) != 0 || (trace->file = fdopen(fd, "r")) == NULL) {
        int code = errno;
        dm_close(&fd);
        return refuse(trace, dm_errno_text(code));
    }
    return S_ISREG(status.st_mode) ? check_header(trace)
                                   : refuse(trace, "it is not a regular file");
}

void dm_trace_close(struct dm_trace *trace)
{
    if (trace->file != NULL)
        fclose(trace->file);
}

struct dm_range dm_event_range(const struct dm_event *event)
{
    if (event->unit.length == 0)
        return DM_EVERYWHERE;
    return (struct dm_range){event->unit.address, event->unit.address + event->unit.length};
}

/* These two return what follows, or null. */
static const uint8_t *decode_number(const uint8_t *from, const uint8_t *end, uint64_t *number)
{
    *number = 0;
    for (unsigned shift = 0; from < end && shift < 64; shift += 7) {
        *number |= (uint64_t)(*from & 0x7f) << shift;
        if (*from++ < 0x80)
            return from;
    }
    return NULL;
}

static const uint8_t *decode_record(const uint8_t *from, const uint8_t *end, struct dm_event *event)
{
    if (end - from < DM_RECORD_HEAD)
        return NULL;

    size_t known = from[0] < DM_COUNT(known_numbers) ? known_numbers[from[0]] : 0;
    size_t count = from[1];
    size_t length = from[2];
    event->type = known != 0 ? from[0] : 0;
    memset(event->numbers, 0, sizeof event->numbers);
    from += DM_RECORD_HEAD;
    for (size_t i = 0; i < count; i++) {
        uint64_t number;
        from = decode_number(from, end, &number);
        if (from == NULL || (i < known && number > NUMBER_MAX))
            return NULL;
        if (i < known)
            event->numbers[i] = number;
    }
    if ((size_t)(end - from) < length)
        return NULL;
    memcpy(event->text, from, length);
    event->text[length] = '\0';
    return from + length;
}

static enum outcome visit_records(struct reading *reading, size_t size)
{
    const uint8_t *end = reading->records + size;
    struct dm_event event;

    for (const uint8_t *next = reading->records; next < end;) {
        next = decode_record(next, end, &event);
        if (next == NULL)
            return DAMAGED;
        if (event.type == 0)
            continue;
        reading->time = event.time = dm_max(event.time, reading->time);
        reading->ended = event.type == DM_RECORD_END;
        reading->visit(reading->state, &event);
    }
    return GOOD;
}

/* A machine that loses power can leave a file longer than what had reached the disk. */
static enum outcome judge_mismatch(FILE *file, uint8_t last)
{
    int byte = last;

    while (byte == 0)
        byte = getc_unlocked(file);
    return byte == EOF ? CUT_SHORT : DAMAGED;
}

static enum outcome read_chunk(struct reading *reading)
{
    static const struct dm_trace_chunk zeros;
    FILE *file = reading->trace->file;
    struct dm_trace_chunk chunk;

    if (fread(&chunk, sizeof chunk, 1, file) != 1)
        return CUT_SHORT;
    if (le32toh(chunk.header_hash) !=
        dm_trace_hash(DM_TRACE_HASH_START, &chunk, offsetof(struct dm_trace_chunk, header_hash)))
        return judge_mismatch(file, memcmp(&chunk, &zeros, sizeof chunk) != 0);

    size_t size = le32toh(chunk.size);
    if (size == 0 || size > DM_TRACE_CHUNK_MAX)
        return DAMAGED;
    if (fread(reading->records, size, 1, file) != 1)
        return CUT_SHORT;
    if (le32toh(chunk.records_hash) != dm_trace_hash(DM_TRACE_HASH_START, reading->records, size))
        return judge_mismatch(file, reading->records[size - 1]);
    if (visit_records(reading, size) != GOOD)
        return DAMAGED;
    reading->lost += le32toh(chunk.lost);
    reading->offset += sizeof chunk + size;
    return GOOD;
}

bool dm_trace_read(struct dm_trace *trace, void (*visit)(void *state, const struct dm_event *event),
                   void *state)
{
    struct reading reading = {trace, visit, state, .offset = sizeof(struct dm_trace_header)};
    enum outcome outcome = GOOD;

    if (fseeko(trace->file, (off_t)reading.offset, SEEK_SET) != 0)
        return refuse(trace, dm_errno_text(errno));
    reading.records = dm_report_take(DM_TRACE_CHUNK_MAX);
    while (outcome == GOOD && reading.offset < trace->size)
        outcome = read_chunk(&reading);
    dm_report_give(reading.records);
    if (ferror(trace->file))
        return refuse(trace, dm_errno_text(errno));
    if (outcome == DAMAGED) {
        dm_complain("%s is damaged in the chunk at byte %" PRIu64 ". To report on what comes "
                    "before, cut a copy there with head -c %" PRIu64,
                    trace->path, reading.offset, reading.offset);
        return false;
    }
    if (trace->size != UINT64_MAX)
        return reading.offset == trace->size || refuse(trace, "it was rewritten meanwhile");
    trace->size = reading.offset;
    trace->lost = reading.lost;
    trace->complete = reading.ended;
    return true;
}
