/* dmemctl report, on traces that are written here from the format's definition. */
#include "rig.h"

#include "base/trace_format.h"

#include <endian.h>

#define TRACE test_path("trace")
#define RECORD(type, ...) \
    record(type, (const uint64_t[]){__VA_ARGS__}, DM_COUNT(((const uint64_t[]){__VA_ARGS__})))

static uint8_t bytes[8 * MIB];
static size_t size, chunk_start;

static void begin_trace(void)
{
    memcpy(bytes, "DMEMTRACE\r\n\032\1\0\0", 16);
    chunk_start = 16;
    size = chunk_start + sizeof(struct dm_trace_chunk);
}

static void record(unsigned type, const uint64_t *numbers, size_t count)
{
    bytes[size++] = (uint8_t)type;
    bytes[size++] = (uint8_t)count;
    bytes[size++] = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t rest = numbers[i];
        for (; rest >= 128; rest /= 128)
            bytes[size++] = (uint8_t)(rest % 128 + 128);
        bytes[size++] = (uint8_t)rest;
    }
}

/* Returns the size of the trace so far. */
static size_t end_chunk(uint32_t lost)
{
    struct dm_trace_chunk chunk;
    size_t length = size - chunk_start - sizeof chunk;

    chunk.size = htole32((uint32_t)length);
    chunk.lost = htole32(lost);
    chunk.records_hash = htole32(dm_trace_hash(2166136261U, bytes + size - length, length));
    chunk.header_hash = htole32(dm_trace_hash(2166136261U, &chunk, 12));
    memcpy(bytes + chunk_start, &chunk, sizeof chunk);
    chunk_start = size;
    size += sizeof chunk;
    return chunk_start;
}

static const char *report(int status, size_t length)
{
    FILE *file = fopen(TRACE, "w");

    CHECK(file != NULL && fwrite(bytes, 1, length, file) == length && fclose(file) == 0);
    return DMEMCTL(status, "report", TRACE, "--html", test_path("page"));
}

/* Four groups of 1 MiB are used in turn, three times, with room for two. */
static size_t write_cycle(void)
{
    begin_trace();
    RECORD(DM_RECORD_MEMORY, 0, 2 * MIB, 2 * MIB, 4 * MIB);
    for (uint64_t use = 0; use < 12; use++)
        RECORD(DM_RECORD_USE, use * DM_SECOND, use % 4 + 1, MIB);
    return end_chunk(0);
}

Test(report, predicts_a_cycle_exactly)
{
    const char *text = report(0, write_cycle());

    CHECK_CONTAINS(text, "1.0 MiB        8  8.0 MiB        -  cannot know");
    CHECK_CONTAINS(text, "3.5 MiB        8  8.0 MiB        -\n  4.0 MiB        0        0");
    CHECK_CONTAINS(text, "Recommended working set: 4.0 MiB.");
}

Test(report, follows_pieces_locks_and_evictions_on_request)
{
    begin_trace();
    RECORD(DM_RECORD_MEMORY, 0, 4 * MIB, 4 * MIB, 5 * MIB);
    RECORD(DM_RECORD_USE, 0, 1, MIB);
    RECORD(DM_RECORD_SIZE, 0, 1, MIB, MIB, true);
    for (uint64_t use = 0; use < 8; use++)
        RECORD(DM_RECORD_USE, 0, 2, MIB, (use % 4 + 1) * MIB, MIB);
    RECORD(DM_RECORD_USE, 0, 1, MIB);
    RECORD(DM_RECORD_EVICT, 0, 2, MIB, 4 * MIB, MIB, false);
    RECORD(DM_RECORD_USE, 0, 2, MIB, 4 * MIB, MIB);

    const char *text = report(0, end_chunk(0));
    CHECK_CONTAINS(text, "\n  4.0 MiB        5 ");
    CHECK_CONTAINS(text, "\n  5.0 MiB        1 ");
}

Test(report, finds_groups_that_load_together_among_many_that_come_and_go)
{
    begin_trace();
    for (uint64_t round = 0; round < 5; round++) {
        RECORD(DM_RECORD_LOAD, round * DM_SECOND, 1, MIB);
        RECORD(DM_RECORD_LOAD, round * DM_SECOND + DM_MILLISECOND, 2, MIB);
        RECORD(DM_RECORD_LOAD, round * DM_SECOND + DM_SECOND / 2, 3, MIB);
    }
    for (uint64_t group = 1; group < 10000; group++) {
        RECORD(DM_RECORD_USE, 5 * DM_SECOND, group, MIB);
        RECORD(DM_RECORD_DESTROY, 5 * DM_SECOND, group);
    }
    CHECK_CONTAINS(report(0, end_chunk(0)), "GROUPS\n        5        5  group 1 + group 2\nMake");
}

static const char *report_ring(uint64_t order)
{
    begin_trace();
    RECORD(DM_RECORD_MEMORY, 0, 16 * MIB, 16 * MIB, 20 * MIB, 0, 3 * MIB, MIB, order);
    for (uint64_t use = 0; use < 420; use++)
        RECORD(DM_RECORD_USE, 0, use % 20 + 1, MIB);
    return report(0, end_chunk(0));
}

Test(report, names_the_better_order)
{
    const char *text = report_ring(0);

    CHECK_CONTAINS(text, "400  400 MiB        -  lru\n");
    CHECK_CONTAINS(text, "Set DMEM_EVICTION=frequency: it would reload 6");
    CHECK_CONTAINS(text, "up to 3.0 MiB on the disk and 1.0 MiB in the RAM store");
    CHECK_CONTAINS(read_text("page"), "Set DMEM_EVICTION=frequency");
    CHECK_CONTAINS(report_ring(1), "Keep DMEM_EVICTION=frequency.");
}

/* A group of 4 MiB is loaded in `faults` steps of `step` bytes, each of which stalls for 1 ms. */
static const char *report_stay(uint64_t faults, uint64_t step, bool adaptive)
{
    begin_trace();
    RECORD(DM_RECORD_LOAD, 0, 1, faults * step);
    for (uint64_t fault = 0; fault < faults; fault++)
        RECORD(DM_RECORD_STALL, 0, 1, 0, DM_MILLISECOND, 0, DM_STALL_LOAD);
    if (adaptive)
        RECORD(DM_RECORD_STAY, 0, 1, faults * step, 4 * MIB, faults * step);
    return report(0, end_chunk(0));
}

Test(report, names_the_better_loading)
{
    CHECK_CONTAINS(report_stay(1, 4 * MIB, false), "could save at most 97% of the 1.0 ms");
    CHECK_CONTAINS(report_stay(4, 4 * KIB, true), "Keep adaptive loading: it stalls 88% less.");
    CHECK_CONTAINS(report_stay(32, 128 * KIB, true), "whole: that would stall 48% less.");
}

Test(report, skips_what_a_later_release_adds)
{
    (void)write_cycle();
    RECORD(200, 0, UINT64_MAX);
    RECORD(DM_RECORD_USE, 0, 1, MIB, 0, 0, UINT64_MAX, 7, 7);
    RECORD(DM_RECORD_END, 0);

    size_t length = end_chunk(9);
    const char *text = report(0, length);
    CHECK_CONTAINS(text, "Uses seen: 13.");
    CHECK_CONTAINS(text, "9 records were dropped");
    bytes[12] = 2;
    CHECK_CONTAINS(report(1, length), "version 2");
}

Test(report, tells_a_short_trace_from_a_damaged_one)
{
    size_t first = write_cycle();
    RECORD(DM_RECORD_END, 99);
    size_t length = end_chunk(0);

    SKIP_IN_GUEST();
    for (size_t at = first; at < length; at += 3) {
        const char *text = report(0, at);
        CHECK_CONTAINS(text, "Uses seen: 12.");
        CHECK_CONTAINS(text, "cut short");
        bytes[at] ^= 0x10;
        CHECK_CONTAINS(report(1, length), "is damaged");
        bytes[at] ^= 0x10;
    }
    CHECK_CONTAINS(report(0, 16), "cut short");
    CHECK_CONTAINS(report(1, 0), "empty");
    CHECK_CONTAINS(report(1, 5), "not a trace");
    memset(bytes + first, 0, length - first);
    CHECK_CONTAINS(report(0, length), "cut short");
}

Test(report, refuses_bad_arguments)
{
    (void)report(0, write_cycle());
    CHECK_CONTAINS(DMEMCTL(2, "report", TRACE, "--html"), "usage");
    CHECK_CONTAINS(DMEMCTL(1, "report", test_path("none")), "cannot read");
    CHECK_CONTAINS(DMEMCTL(1, "report", test_folder()), "not a regular file");
    CHECK_CONTAINS(DMEMCTL(1, "report", TRACE, "--html", TRACE), "would overwrite the trace");
    CHECK_CONTAINS(DMEMCTL(1, "report", TRACE, "--perfetto=/dev/full"), "cannot write");
}
