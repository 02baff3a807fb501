/* Cached reads and writes, against pread and pwrite. */
#include "support/files.h"

#include <criterion/criterion.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <sys/syscall.h>

static void read_exactly(dmem_file *file, void *buffer, size_t size, uint64_t offset)
{
    size_t done = 0;

    CHECK_OK(dmem_file_read(file, buffer, size, offset, &done));
    CHECK_EQ(done, size);
}

/* Reads a part of a file that has the pattern of `seed`. */
static void check_cached(dmem_file *file, size_t offset, size_t size, uint64_t seed)
{
    static _Thread_local char *copy;

    if (copy == NULL)
        copy = map_memory(64 * MIB);
    read_exactly(file, copy + offset, size, offset);
    CHECK_PART(copy, offset, size, seed);
}

Test(files, refuse_bad_arguments)
{
    int fd = make_file(10, 1);
    dmem_file *file = NULL;
    dmem_map *map;
    char byte = 0;

    CHECK_RESULT(dmem_file_open(NULL, fd, DMEM_MAP_READ), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_file_open(&file, fd, 8), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_file_open(&file, reopen_file(fd, O_RDONLY), READ_WRITE), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_file_read(NULL, &byte, 1, 0, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_file_write(NULL, &byte, 1, 0), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_file_sync(NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_file_close(NULL), DMEM_ERR_INVALID);

    file = open_cached(fd, DMEM_MAP_READ);
    CHECK_RESULT(dmem_file_read(file, NULL, 1, 0, NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_file_write(file, &byte, 1, 0), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_shutdown(), DMEM_ERR_BUSY);
    CHECK_OK(dmem_file_close(file));

    file = open_cached(fd, READ_WRITE);
    CHECK_RESULT(dmem_map_create(&map, fd, DMEM_MAP_READ, 0, 1), DMEM_ERR_BUSY);
    CHECK_RESULT(dmem_file_write(file, &byte, 1, 64 * DM_GIB + 10), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_RESULT(dmem_file_write(file, &byte, 1, UINT64_MAX), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_OK(dmem_file_write(file, NULL, 0, 1000));
    CHECK_LE(pool_stats(DMEM_POOL_FILE).managed_bytes, MIB);
    CHECK_OK(dmem_file_close(file));
    CHECK_FILE(fd, 10, 1);
    CHECK_OK(dmem_shutdown());
}

Test(files, read_short_at_the_end)
{
    dmem_file *empty = open_cached(make_file(0, 0), DMEM_MAP_READ);
    dmem_file *file = open_cached(make_file(10, 1), DMEM_MAP_READ);
    char bytes[16];
    size_t done = 1;

    CHECK_OK(dmem_file_read(empty, bytes, sizeof bytes, 0, &done));
    CHECK_EQ(done, 0);
    CHECK_OK(dmem_file_read(file, bytes + 3, SIZE_MAX, 3, &done));
    CHECK_EQ(done, 7);
    CHECK_PART(bytes, 3, 7, 1);
    CHECK_OK(dmem_file_read(file, bytes, sizeof bytes, UINT64_MAX, &done));
    CHECK_EQ(done, 0);
}

#define LONGEST (600 * KIB)

static void step_both(dmem_file *file, int plain, uint64_t *state, char *ours, char *theirs)
{
    size_t length = file_length(plain);
    size_t size = random_below(state, random_below(state, 12) == 0 ? LONGEST : 5000);
    size_t offset = random_below(state, 5) == 0 ? length : random_below(state, length + 300 * KIB);
    size_t done = 0;

    if (random_below(state, 2) == 0) {
        fill(ours, size, random_below(state, 5));
        CHECK_OK(dmem_file_write(file, ours, size, offset));
        CHECK(pwrite(plain, ours, size, (off_t)offset) == (ssize_t)size);
    } else {
        CHECK_OK(dmem_file_read(file, ours, size, offset, &done));
        CHECK(pread(plain, theirs, size, (off_t)offset) == (ssize_t)done);
        CHECK(memcmp(ours, theirs, done) == 0);
    }
    CHECK_EQ(dmem_file_size(file), file_length(plain));
}

static void check_same(int fd, int plain)
{
    size_t size = file_length(plain);
    char *expected = memcpy(map_memory(size), file_bytes(plain), size);

    CHECK_EQ(file_length(fd), size);
    CHECK(memcmp(expected, file_bytes(fd), size) == 0);
    CHECK(munmap(expected, size) == 0);
}

Test(files, agree_with_pread_and_pwrite)
{
    uint64_t seed = number_from_environment("DMEM_TEST_SEED", 1);
    uint64_t state = seed;
    int fd = make_file(MIB + 11, 1);
    int plain = make_file(MIB + 11, 1);
    dmem_file *file = open_cached(fd, READ_WRITE);
    char *ours = map_memory(LONGEST);
    char *theirs = map_memory(LONGEST);

    set_file_pool(MIB);
    for (int step = 1; step <= 400; step++) {
        set_context("seed %ju, step %d", (uintmax_t)seed, step);
        step_both(file, plain, &state, ours, theirs);
        if (step % 150 == 0) {
            CHECK_OK(dmem_file_sync(file));
            check_same(fd, plain);
        }
    }
    CHECK_OK(dmem_file_close(file));
    check_same(fd, plain);
}

Test(files, gather_small_appends)
{
    size_t size = 5 * MIB / 100 * 100;
    char *bytes = map_filled(size, 1);
    int fd = make_file(0, 0);
    dmem_file *file = open_cached(fd, READ_WRITE);

    for (size_t at = 0; at < size; at += 100)
        CHECK_OK(dmem_file_write(file, bytes + at, 100, dmem_file_size(file)));
    CHECK_OK(dmem_file_close(file));
    CHECK_LE(pool_stats(DMEM_POOL_FILE).bytes_written, size + 64 * KIB);
    CHECK_FILE(fd, size, 1);
}

Test(files, grow_by_zeros)
{
    int fd = make_file(0, 0);
    dmem_file *file = open_cached(fd, READ_WRITE);
    char zeros[10] = {0};

    for (size_t end = 10; end < 8 * MIB; end *= 9) {
        CHECK_OK(dmem_file_write(file, zeros, 10, end - 10));
        CHECK_OK(dmem_file_sync(file));
        CHECK_FILE(fd, end, 0);
    }
    check_cached(file, 0, dmem_file_size(file), 0);
}

Test(files, need_no_read_or_fault_once_cached)
{
    dmem_file *file = open_cached(make_file(5 * MIB, 1), DMEM_MAP_READ);

    check_cached(file, 0, 5 * MIB, 1);
    fail_calls(SYS_pread64, EIO);
    uint64_t faults = process_stats().faults;
    check_cached(file, 0, 5 * MIB, 1);
    CHECK_EQ(process_stats().faults, faults);
}

Test(files, give_errors_as_results)
{
    int fd = make_file(4 * MIB, 1);
    dmem_file *file = open_cached(fd, READ_WRITE);
    char *bytes = map_memory(MIB);
    size_t done = 0;

    check_cached(file, 0, 10, 1);
    fail_calls(SYS_pread64, EIO);
    CHECK_RESULT(dmem_file_write(file, bytes, 1, 3 * MIB), DMEM_ERR_IO);
    CHECK_RESULT(dmem_file_read(file, bytes, MIB, 0, &done), DMEM_ERR_IO);
    CHECK_EQ(done, 256 * KIB);
    fail_calls(SYS_pwrite64, ENOSPC);
    check_cached(file, 3 * MIB, 10, 1);

    fill(bytes, 10, 2);
    CHECK_OK(dmem_file_write(file, bytes, 10, 0));
    CHECK_RESULT(dmem_file_sync(file), DMEM_ERR_IO);
    CHECK_RESULT(dmem_file_close(file), DMEM_ERR_IO);
    fail_calls(SYS_pwrite64, 0);
    CHECK_OK(dmem_file_close(file));
    CHECK_BYTES(file_bytes(fd), 10, 2);
}

Test(files, notice_that_what_they_appended_was_truncated)
{
    int fd = make_file(0, 0);
    dmem_file *file = open_cached(fd, READ_WRITE);
    char *bytes = map_filled(2 * MIB, 1);

    set_file_pool(512 * KIB);
    CHECK_OK(dmem_file_write(file, bytes, 2 * MIB, 0));
    CHECK_OK(dmem_file_sync(file));
    CHECK(ftruncate(fd, 0) == 0);
    CHECK_RESULT(dmem_file_read(file, bytes, 2 * MIB, 0, NULL), DMEM_ERR_IO);
    CHECK_CONTAINS(dmem_last_error(), "truncated");
}

Test(files, copy_from_and_to_evicted_buffers)
{
    struct sample from = evicted_sample(LARGE, 1);
    struct sample to = evicted_sample(LARGE, 2);
    int fd = make_file(0, 0);
    dmem_file *file = open_cached(fd, READ_WRITE);

    set_working_set(4 * MIB);
    CHECK_OK(dmem_file_write(file, from.memory, LARGE, 1));
    read_exactly(file, to.memory, LARGE, 1);
    CHECK_BYTES(to.memory, LARGE, 1);
}

Test(files, make_progress_in_a_pool_of_one_page)
{
    int fd = make_file(MIB, 1);
    dmem_file *file = open_cached(fd, READ_WRITE);

    set_file_pool(PAGE);
    CHECK_OK(dmem_file_write(file, map_filled(SMALL, 2), SMALL, 0));
    check_cached(file, 0, SMALL, 2);
    check_cached(file, 250 * KIB, SMALL, 1);
}

static void close_in_a_child(void *file)
{
    check_cached(file, 0, 1000, 1);
    CHECK_OK(dmem_file_close(file));
}

static void append_in_a_child(void *file)
{
    CHECK_OK(dmem_file_write(file, map_filled(4 * MIB, 2) + 3 * MIB, MIB, 3 * MIB));
    close_in_a_child(file);
}

Test(files, in_a_child_leave_the_parents_appends_alone)
{
    int fd = make_file(0, 0);
    dmem_file *file = open_cached(fd, READ_WRITE);

    CHECK_OK(dmem_file_write(file, map_filled(1000, 1), 1000, 0));
    CHECK_CHILD(start_child(close_in_a_child, file));
    CHECK_EQ(file_length(fd), pool_stats(DMEM_POOL_FILE).bytes_written);
    CHECK_CHILD(start_child(append_in_a_child, file));
    CHECK_OK(dmem_file_close(file));
    CHECK_BYTES(file_bytes(fd), 1000, 1);
    CHECK_PART(file_bytes(fd), 3 * MIB, MIB, 2);
}

Test(files, read_ahead_and_keep_that_from_a_hog)
{
    dmem_file *file = open_cached(make_file(8 * MIB, 1), DMEM_MAP_READ);

    set_working_set(8 * MIB);
    for (size_t at = 0; at < MIB; at += 64 * KIB)
        check_cached(file, at, 64 * KIB, 1);
    AWAIT(pool_stats(DMEM_POOL_FILE).bytes_read >= 5 * MIB / 2);
    crowd_out(8 * MIB);
    fail_calls(SYS_pread64, EIO);
    check_cached(file, MIB, 3 * MIB / 2, 1);
}

Test(files, read_ahead_as_a_reader_nears_the_end_of_what_is_cached)
{
    dmem_file *file = open_cached(make_file(16 * MIB, 0), DMEM_MAP_READ);

    for (size_t grain = 24; grain-- > 0;)
        check_cached(file, grain * 256 * KIB + 1, 1, 0);
    CHECK_EQ(pool_stats(DMEM_POOL_FILE).bytes_read, 6 * MIB);
    check_cached(file, 0, 5 * MIB, 0);
    AWAIT(pool_stats(DMEM_POOL_FILE).bytes_read >= 10 * MIB);
}

Test(files, do_not_read_ahead_of_scattered_reads)
{
    dmem_file *file = open_cached(make_file(16 * MIB, 0), DMEM_MAP_READ);

    for (size_t i = 0; i < 16; i++)
        check_cached(file, i * 5 % 16 * MIB, 100, 0);
    CHECK_EQ(pool_stats(DMEM_POOL_FILE).bytes_read, 4 * MIB);
}

Test(files, stream_without_flushing_the_rest)
{
    struct sample bystander = resident_sample(3 * MIB, 2);
    dmem_file *file = open_cached(make_file(32 * MIB, 0), DMEM_MAP_READ);
    char bytes[16 * KIB];

    set_working_set(8 * MIB);
    for (size_t at = 0; at < 32 * MIB; at += sizeof bytes)
        read_exactly(file, bytes, sizeof bytes, at);
    CHECK(is_resident(bystander.memory, bystander.size));
    CHECK_LE(process_stats().resident_bytes, 8 * MIB);
}

Test(files, leave_room_for_the_rest_however_many_streams_have_stopped)
{
    set_working_set(8 * MIB);
    for (size_t i = 0; i < 8; i++) {
        dmem_file *file = open_cached(make_file(8 * MIB, 0), DMEM_MAP_READ);
        for (size_t at = 0; at < MIB; at += 64 * KIB)
            check_cached(file, at, 64 * KIB, 0);
    }

    struct sample first = resident_sample(MIB, 1);
    struct sample second = resident_sample(MIB, 2);
    struct sample third = resident_sample(MIB, 3);
    AWAIT(process_stats().resident_bytes <= 8 * MIB);
    CHECK(in_ram(&first) && in_ram(&second) && in_ram(&third));
}

#define RECORD 1000
#define RECORDS 4000

static atomic_size_t appended;

static void *append_records(void *file)
{
    char *bytes = map_filled((size_t)RECORDS * RECORD, 1);

    for (size_t index; (index = appended++) < RECORDS;) {
        CHECK_OK(dmem_file_write(file, bytes + index * RECORD, RECORD, index * RECORD));
        check_cached(file, index * RECORD, RECORD, 1);
        if (index % 500 == 0)
            CHECK_OK(dmem_file_sync(file));
    }
    return NULL;
}

Test(threads_files, append_read_and_sync_at_once)
{
    int fd = make_file(0, 0);
    dmem_file *file = open_cached(fd, READ_WRITE);
    pthread_t threads[3];

    set_file_pool(512 * KIB);
    for (size_t i = 0; i < COUNT(threads); i++)
        threads[i] = start_thread(append_records, file);
    for (size_t i = 0; i < COUNT(threads); i++)
        finish_thread(threads[i]);
    CHECK_OK(dmem_file_close(file));
    CHECK_FILE(fd, (size_t)RECORDS * RECORD, 1);
}
