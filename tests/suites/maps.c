/* File maps: what reaches the file, and when. */
#include "os/sys.h"
#include "support/files.h"

#include <criterion/criterion.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <sys/syscall.h>

/* Both a whole window, which is moved, and pages that are copied; and it ends inside a page. */
#define ODD (2 * MIB + 300 * KIB + 123)

Test(maps, refuse_bad_arguments)
{
    int fd = make_file(3 * PAGE, 1);
    int ends[2];
    dmem_map *map = NULL;

    CHECK(pipe(ends) == 0);
    const struct {
        int fd;
        unsigned mode;
        uint64_t offset;
        size_t length;
        const char *cause;
    } cases[] = {{-1, DMEM_MAP_READ, 0, 1, "not open"},
                 {ends[0], DMEM_MAP_READ, 0, 1, "regular"},
                 {fd, 0, 0, 1, "mode"},
                 {fd, DMEM_MAP_READ | 4, 0, 1, "mode"},
                 {fd, DMEM_MAP_READ, 1, 1, "page size"},
                 {fd, DMEM_MAP_READ, 0, 0, "empty"},
                 {fd, DMEM_MAP_READ, PAGE, 2 * PAGE + 1, "past the end"},
                 {fd, DMEM_MAP_READ, 0 - PAGE, 2 * PAGE, "past the end"},
                 {fd, DMEM_MAP_READ, PAGE, SIZE_MAX, "past the end"},
                 {reopen_file(fd, O_RDONLY), READ_WRITE, 0, 1, "O_RDWR"},
                 {reopen_file(fd, O_WRONLY), DMEM_MAP_WRITE, 0, 1, "O_RDWR"},
                 {reopen_file(fd, O_WRONLY), DMEM_MAP_READ, 0, 1, "reading"},
                 {reopen_file(fd, O_PATH), DMEM_MAP_READ, 0, 1, "reading"},
                 {reopen_file(fd, O_RDWR | O_APPEND), READ_WRITE, 0, 1, "O_APPEND"}};
    for (size_t i = 0; i < COUNT(cases); i++) {
        set_context("case %zu", i);
        CHECK_RESULT(
            dmem_map_create(&map, cases[i].fd, cases[i].mode, cases[i].offset, cases[i].length),
            DMEM_ERR_INVALID);
        CHECK_CONTAINS(dmem_last_error(), cases[i].cause);
        CHECK(map == NULL);
    }
    CHECK_RESULT(dmem_map_create(NULL, fd, DMEM_MAP_READ, 0, 1), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_map_destroy(NULL), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_map_sync(NULL, 0, 0), DMEM_ERR_INVALID);
    CHECK(dmem_map_get(NULL) == NULL);

    CHECK_OK(dmem_map_create(&map, fd, DMEM_MAP_READ, 0, 100));
    CHECK_RESULT(dmem_map_read(map, 1, 100), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_map_read(map, 2, SIZE_MAX), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_map_sync(map, 101, 0), DMEM_ERR_INVALID);
    CHECK_RESULT(dmem_map_write(map, 0, 1), DMEM_ERR_INVALID);
    CHECK_OK(dmem_map_read(map, 100, 0));
    CHECK_OK(dmem_map_sync(map, 0, 100));
}

Test(maps, refuse_more_than_the_limit)
{
    size_t size = 16384 * DM_GIB + 1;
    int fd = memfd_create("vast", 0);
    dmem_map *map;

    CHECK(ftruncate(fd, (off_t)size) == 0);
    CHECK_RESULT(dmem_map_create(&map, fd, DMEM_MAP_READ, 0, size), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_CONTAINS(dmem_last_error(), "16 TiB");
}

Test(maps, may_overlap_only_for_reading)
{
    int fd = make_file(4 * PAGE, 1);
    int same = reopen_file(fd, O_RDWR);
    dmem_map *maps[3];
    dmem_map *refused;

    CHECK_OK(dmem_map_create(&maps[0], fd, DMEM_MAP_READ, 0, 2 * PAGE));
    CHECK_OK(dmem_map_create(&maps[1], same, DMEM_MAP_READ, PAGE, PAGE));
    CHECK_RESULT(dmem_map_create(&refused, same, READ_WRITE, 0, 1), DMEM_ERR_BUSY);
    CHECK_OK(dmem_map_create(&maps[2], fd, READ_WRITE, 2 * PAGE, PAGE + 1));
    CHECK_RESULT(dmem_map_create(&refused, same, DMEM_MAP_READ, 3 * PAGE, 1), DMEM_ERR_BUSY);
    CHECK_OK(dmem_map_destroy(maps[2]));
    CHECK_OK(dmem_map_create(&maps[2], same, DMEM_MAP_READ, 3 * PAGE, 1));
}

Test(maps, are_busy_until_the_last_put)
{
    struct mapped file = map_file(make_file(PAGE, 1), DMEM_MAP_READ);

    CHECK(close(file.fd) == 0);
    CHECK(dmem_map_get(file.map) == file.memory);
    dmem_map_put(file.map);
    CHECK_RESULT(dmem_map_destroy(file.map), DMEM_ERR_BUSY);
    CHECK_BYTES(file.memory, PAGE, 1);
    dmem_map_put(file.map);
    dmem_map_put(file.map);
    CHECK_RESULT(dmem_shutdown(), DMEM_ERR_BUSY);
    CHECK_OK(dmem_map_destroy(file.map));
    CHECK_EQ(pool_stats(DMEM_POOL_FILE).managed_bytes, 0);
    CHECK_OK(dmem_shutdown());
}

static void find_the_lock(void *fd)
{
    struct flock lock = {.l_type = F_WRLCK};

    CHECK(fcntl(*(int *)fd, F_GETLK, &lock) == 0 && lock.l_type == F_WRLCK);
}

Test(maps, leave_the_descriptor_and_its_locks_alone)
{
    int fd = make_file(PAGE, 1);
    int flags = fcntl(fd, F_GETFL);

    CHECK(fcntl(fd, F_SETLK, &(struct flock){.l_type = F_WRLCK}) == 0);
    struct mapped file = map_file(fd, READ_WRITE);
    CHECK(fcntl(fd, F_GETFL) == flags && fcntl(fd, F_SETFL, O_APPEND) == 0);
    fill(file.memory, PAGE, 2);
    CHECK_CHILD(start_child(find_the_lock, &fd));
    unmap_file(&file);
    CHECK_CHILD(start_child(find_the_lock, &fd));
    CHECK_FILE(fd, PAGE, 2);
}

static void rewrite_through_a_small_pool(int fd, size_t pool)
{
    struct mapped file = map_file(fd, READ_WRITE);

    set_file_pool(pool);
    CHECK_BYTES(file.memory, file.size, 1);
    CHECK_EQ(pool_stats(DMEM_POOL_FILE).bytes_written, 0);
    fill(file.memory, file.size, 2);
    CHECK_LE(resident_bytes(file.memory, file.size), pool);
    CHECK_BYTES(file.memory, file.size, 2);
    CHECK_OK(dmem_map_write(file.map, 0, file.size));
    CHECK_LE(resident_bytes(file.memory, file.size), pool);
    fill(file.memory, file.size, 3);
    unmap_file(&file);
    CHECK_FILE(fd, file.size, 3);
}

Test(maps, may_be_eight_times_their_pool)
{
    rewrite_through_a_small_pool(make_file(16 * MIB + 77, 1), 2 * MIB);
}

Test(maps, work_on_a_file_system_in_ram)
{
    int fd = memfd_create("map", 0);

    fill_file(fd, 0, ODD, 1);
    rewrite_through_a_small_pool(fd, MIB);
}

Test(maps, work_where_direct_io_is_refused)
{
    int fd = make_file(ODD, 1);

    CHECK_OK(dmem_init(NULL, 0));
    fail_calls(SYS_openat, EINVAL);
    rewrite_through_a_small_pool(fd, MIB);
}

Test(maps, change_no_byte_outside_them)
{
    size_t size = PAGE + ODD + 5000;
    int fd = make_file(size, 1);
    dmem_map *map;

    CHECK_OK(dmem_map_create(&map, fd, READ_WRITE, PAGE, ODD));
    char *memory = dmem_map_get(map);
    CHECK_OK(dmem_map_write(map, 0, ODD));
    CHECK_PART(memory - PAGE, PAGE, ODD, 1);
    CHECK_BYTES(memory + ODD, PAGE - ODD % PAGE, 0);
    fill_part(memory - PAGE, PAGE, dm_round_up(ODD, PAGE), 2);
    fill_file(fd, PAGE + ODD, 5000, 3);
    CHECK_OK(dmem_map_sync(map, 0, ODD));

    const char *bytes = file_bytes(fd);
    CHECK_EQ(file_length(fd), size);
    CHECK_PART(bytes, 0, PAGE, 1);
    CHECK_PART(bytes, PAGE, ODD, 2);
    CHECK_PART(bytes, PAGE + ODD, 5000, 3);
}

Test(maps, write_only_pages_that_were_changed_or_declared)
{
    struct mapped file = map_file(make_file(ODD, 1), READ_WRITE);

    CHECK_OK(dmem_map_read(file.map, 0, ODD));
    CHECK(is_resident(file.memory, ODD));
    fill_file(file.fd, 0, ODD, 2);
    fill_part(file.memory, PAGE, PAGE, 3);
    CHECK_OK(dmem_map_write(file.map, 3 * PAGE + 1, 1));
    CHECK_OK(dmem_map_sync(file.map, 0, 0));
    fill_part(file.memory, 2 * MIB, PAGE, 4);
    unmap_file(&file);

    const char *bytes = file_bytes(file.fd);
    for (size_t at = 0; at < ODD; at += PAGE)
        CHECK_PART(bytes, at, dm_min(PAGE, ODD - at),
                   at == PAGE       ? 3
                   : at == 3 * PAGE ? 1
                   : at == 2 * MIB  ? 4
                                    : 2);
}

Test(maps, write_a_page_that_changes_back)
{
    struct mapped file = map_file(make_file(SMALL, 1), READ_WRITE);

    for (uint64_t round = 0; round < 4; round++) {
        fill(file.memory, SMALL, 2 - round % 2);
        CHECK_OK(dmem_map_sync(file.map, 0, SMALL));
        CHECK_FILE(file.fd, SMALL, 2 - round % 2);
    }
}

static void sync_and_die(void *fd)
{
    struct mapped file = map_file(*(int *)fd, READ_WRITE);

    set_file_pool(MIB);
    fill(file.memory, file.size, 2);
    CHECK_OK(dmem_map_sync(file.map, 0, file.size));
    (void)raise(SIGKILL);
}

Test(maps, keep_synced_bytes_through_a_kill)
{
    int fd = make_file(ODD, 1);

    CHECK_ENDING(start_child(sync_and_die, &fd), KILLED_BY(SIGKILL));
    CHECK_FILE(fd, ODD, 2);
}

Test(maps, report_a_sync_that_is_not_durable)
{
    struct mapped file = map_file(make_file(PAGE, 1), READ_WRITE);

    fill(file.memory, PAGE, 2);
    fail_calls(SYS_fdatasync, EIO);
    CHECK_RESULT(dmem_map_sync(file.map, 0, PAGE), DMEM_ERR_IO);
}

Test(maps, keep_changes_that_a_full_disk_refuses)
{
    struct mapped file = map_file(make_file(ODD, 1), READ_WRITE);

    set_file_pool(MIB);
    fail_calls(SYS_pwrite64, ENOSPC);
    fill(file.memory, ODD, 2);
    CHECK_RESULT(dmem_map_sync(file.map, 0, ODD), DMEM_ERR_IO);
    CHECK_CONTAINS(dmem_last_error(), "space");
    dmem_map_put(file.map);
    CHECK_RESULT(dmem_map_destroy(file.map), DMEM_ERR_IO);
    CHECK_BYTES(dmem_map_get(file.map), ODD, 2);
    CHECK_FILE(file.fd, ODD, 1);

    fail_calls(SYS_pwrite64, 0);
    AWAIT(dmem_map_sync(file.map, 0, ODD) == DMEM_OK);
    CHECK_FILE(file.fd, ODD, 2);
    unmap_file(&file);
}

Test(maps, report_a_failed_eviction_once_at_the_next_sync)
{
    struct mapped file = map_file(make_file(SMALL, 1), READ_WRITE);
    dmem_group group = group_of(file.memory, SMALL);

    fill(file.memory, SMALL, 2);
    fail_calls(SYS_pwrite64, EIO);
    CHECK_RESULT(dmem_evict_group(group), DMEM_ERR_IO);
    fail_calls(SYS_pwrite64, 0);
    CHECK_RESULT(dmem_map_sync(file.map, 0, SMALL), DMEM_ERR_IO);
    CHECK_OK(dmem_map_sync(file.map, 0, SMALL));
    CHECK_FILE(file.fd, SMALL, 2);
}

Test(maps, report_a_failed_read_and_try_again)
{
    struct mapped file = map_file(make_file(ODD, 1), READ_WRITE);

    fail_calls(SYS_pread64, EIO);
    CHECK_RESULT(dmem_map_read(file.map, 0, ODD), DMEM_ERR_IO);
    CHECK_RESULT(dmem_map_write(file.map, 2 * MIB, 1), DMEM_ERR_IO);
    fail_calls(SYS_pread64, 0);
    CHECK_OK(dmem_map_read(file.map, 0, ODD));
    CHECK_BYTES(file.memory, ODD, 1);
}

Test(maps, report_a_truncated_file)
{
    struct mapped file = map_file(make_file(ODD, 1), READ_WRITE);

    fill_part(file.memory, 2 * MIB, PAGE, 2);
    CHECK(ftruncate(file.fd, 512 * KIB) == 0);
    CHECK_RESULT(dmem_map_read(file.map, MIB, PAGE), DMEM_ERR_IO);
    CHECK_CONTAINS(dmem_last_error(), "truncated");
    CHECK(signal_from_read(file.memory + MIB) == SIGBUS);
    CHECK_BYTES(file.memory, PAGE, 1);
    CHECK_RESULT(dmem_map_sync(file.map, 0, ODD), DMEM_ERR_IO);
    CHECK_CONTAINS(dmem_last_error(), "truncated");
    CHECK_EQ(file_length(file.fd), 512 * KIB);

    /* The way to give up changes that can never be written. */
    CHECK(madvise(file.memory, ODD, MADV_DONTNEED) == 0);
    unmap_file(&file);
    CHECK_FILE(file.fd, 512 * KIB, 1);
}

Test(maps, report_changed_pages_that_are_unreadable)
{
    struct mapped file = map_file(make_file(SMALL, 1), READ_WRITE);

    fill(file.memory, SMALL, 2);
    CHECK(mprotect(file.memory, PAGE, PROT_NONE) == 0);
    CHECK_RESULT(dmem_map_sync(file.map, 0, SMALL), DMEM_ERR_IO);
    CHECK(mprotect(file.memory, PAGE, PROT_READ) == 0);
    unmap_file(&file);
    CHECK_FILE(file.fd, SMALL, 2);
}

static void expect_no_write(void *memory)
{
    CHECK(signal_from_write(memory) == SIGSEGV);
}

Test(maps, that_are_read_only_cannot_be_written)
{
    int fd = make_file(ODD, 1);
    struct mapped cold = map_file(fd, DMEM_MAP_READ);
    struct mapped warm = map_file(fd, DMEM_MAP_READ);

    CHECK_OK(dmem_map_read(warm.map, 0, ODD));
    CHECK_CHILD(start_child(expect_no_write, warm.memory));
    expect_no_write(cold.memory);
    expect_no_write(warm.memory);
    set_file_pool(MIB);
    CHECK_BYTES(cold.memory, ODD, 1);
    CHECK_BYTES(warm.memory, ODD, 1);
    CHECK_LE(resident_bytes(warm.memory, ODD), MIB);
}

static void change_the_end_in_a_child(void *argument)
{
    const struct mapped *file = argument;

    CHECK_BYTES(file->memory, 2 * MIB, 2);
    fill_part(file->memory, 2 * MIB, ODD - 2 * MIB, 3);
    set_file_pool(512 * KIB);
    AWAIT(pool_stats(DMEM_POOL_FILE).resident_bytes <= 512 * KIB);
    CHECK_LE(resident_bytes(file->memory, ODD), 512 * KIB);
    CHECK_BYTES(file->memory, 2 * MIB, 2);
    CHECK_OK(dmem_map_sync(file->map, 0, ODD));
    unmap_file(file);
}

Test(maps, in_a_child_write_only_its_own_changes)
{
    struct mapped file = map_file(make_file(ODD, 1), READ_WRITE);

    fill(file.memory, 2 * MIB, 2);
    CHECK_CHILD(start_child(change_the_end_in_a_child, &file));
    /* On a slow machine the parent's periodic write-back may have come. */
    if (pool_stats(DMEM_POOL_FILE).bytes_written == 0)
        CHECK_BYTES(file_bytes(file.fd), 2 * MIB, 1);
    set_file_pool(512 * KIB);
    unmap_file(&file);
    CHECK_BYTES(file_bytes(file.fd), 2 * MIB, 2);
    CHECK_PART(file_bytes(file.fd), 2 * MIB, ODD - 2 * MIB, 3);
}

Test(maps, in_a_child_have_the_files_bytes_where_they_were_just_dropped)
{
    struct mapped file = map_file(make_file(SMALL, 1), READ_WRITE);
    struct sample sample = {.memory = file.memory, .size = file.size, .seed = 1};

    for (int i = 0; i < 10; i++) {
        CHECK_SAMPLE(sample);
        CHECK(madvise(file.memory + PAGE, PAGE, MADV_DONTNEED) == 0);
        CHECK_CHILD(start_child(check_sample, &sample));
    }
}

Test(maps, are_written_back_at_exit)
{
    int mapped = make_file(ODD, 1);
    int cached = make_file(0, 0);

    CHECK(dup2(mapped, 100) == 100 && dup2(cached, 101) == 101);
    CHECK_CHILD(start_program((const char *[]){built_path("test_map_exit"), NULL}));
    CHECK_FILE(mapped, ODD, 3);
    CHECK_FILE(cached, 1000, 4);
}

Test(heavy_maps, are_written_back_periodically)
{
    struct mapped file = map_file(make_file(SMALL, 1), READ_WRITE);

    fill(file.memory, SMALL, 2);
    AWAIT(wrong_bytes(file_bytes(file.fd), 0, SMALL, 2) == 0);
}

Test(maps, join_a_group_with_other_files_and_the_heap, .init = pin_whole_loading)
{
    struct mapped first = map_file(make_file(ODD, 1), READ_WRITE);
    struct mapped second = map_file(make_file(4 * SMALL, 2), DMEM_MAP_READ);
    char *heap = map_filled(SMALL, 3);
    dmem_block blocks[] = {{first.memory, LARGE}, {second.memory + SMALL, SMALL}, {heap, SMALL}};
    dmem_group group;

    CHECK_OK(dmem_create_group(0, &group, COUNT(blocks), blocks));
    fill(first.memory, LARGE, 4);
    for (size_t touched = 0; touched < COUNT(blocks); touched++) {
        CHECK_OK(dmem_evict_group(group));
        for (size_t i = 0; i < COUNT(blocks); i++)
            CHECK(is_absent(blocks[i].addr, blocks[i].size));
        (void)peek(blocks[touched].addr);
        for (size_t i = 0; i < COUNT(blocks); i++)
            CHECK(is_resident(blocks[i].addr, blocks[i].size));
    }
    CHECK_BYTES(file_bytes(first.fd), LARGE, 4);
    CHECK(is_absent(second.memory, SMALL));

    CHECK_OK(dmem_evict_group(group));
    CHECK_OK(dmem_map_read(second.map, SMALL, 1));
    AWAIT(is_resident(heap, SMALL));
    CHECK_BYTES(second.memory, second.size, 2);
    unmap_file(&second);
    fill(first.memory, SMALL, 5);
    CHECK_OK(dmem_discard_group(group));
    CHECK_OK(dmem_destroy_group(group));
    CHECK_PART(first.memory, SMALL, LARGE - SMALL, 4);
    unmap_file(&first);
    CHECK_BYTES(file_bytes(first.fd), SMALL, 5);
}

static atomic_bool reading, may_read;

static bool hold_up_first_read(long number, long arguments[6], long *result)
{
    (void)result;
    if (number == SYS_pread64 && (size_t)arguments[2] == SMALL && !atomic_exchange(&reading, true))
        AWAIT(may_read);
    return false;
}

static void *load_whole_map(void *mapped)
{
    const struct mapped *file = mapped;

    CHECK_OK(dmem_map_read(file->map, 0, file->size));
    return NULL;
}

Test(maps, may_be_dropped_in_part_while_they_are_read)
{
    /* A worker thread can be held up without the pager. */
    CHECK(setenv("DMEM_DISABLE", "io_uring", 1) == 0);
    struct mapped file = map_file(make_file(SMALL - 100, 1), READ_WRITE);

    dm_sys_set_hook(hold_up_first_read);
    pthread_t thread = start_thread(load_whole_map, &file);
    AWAIT(reading);
    CHECK(madvise(file.memory + PAGE, PAGE, MADV_DONTNEED) == 0);
    may_read = true;
    finish_thread(thread);
    CHECK_BYTES(file.memory, file.size, 1);
    CHECK_PART(file.memory, file.size, 100, 0);
}

Test(maps, stay_where_they_are_locked_or_held)
{
    struct mapped file = map_file(make_file(8 * MIB, 1), READ_WRITE);
    int other = make_file(MIB + SMALL, 2);

    set_working_set(2 * MIB);
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, file.memory, SMALL));
    CHECK_OK(dmem_hold(file.memory + MIB, SMALL));
    CHECK_OK(dmem_map_sync(file.map, 0, 0));
    CHECK_PART(file.memory, 2 * MIB, 6 * MIB, 1);
    CHECK(is_resident(file.memory, SMALL) && is_resident(file.memory + MIB, SMALL));
    CHECK(pread(other, file.memory + MIB, SMALL, MIB) == (ssize_t)SMALL);

    CHECK_OK(dmem_unlock(file.memory));
    CHECK_OK(dmem_unhold(file.memory + MIB, SMALL));
    CHECK_PART(file.memory, 2 * MIB, 6 * MIB, 1);
    CHECK(is_absent(file.memory, 2 * MIB));
    unmap_file(&file);
    CHECK_PART(file_bytes(file.fd), MIB, SMALL, 2);
}

Test(maps, keep_nothing_locked_that_was_cut_off_under_the_lock)
{
    struct mapped file = map_file(make_file(8 * MIB, 1), READ_WRITE);

    set_working_set(4 * MIB);
    CHECK_OK(dmem_map_read(file.map, 0, MIB));
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, file.memory, PAGE));
    CHECK_OK(dmem_destroy_group(group_of(file.memory + SMALL, SMALL)));
    CHECK_OK(dmem_unlock(file.memory));
    crowd_out(4 * MIB);
    CHECK(is_absent(file.memory, MIB));
}

Test(maps, lock_no_more_than_before_when_the_focus_returns, .init = pin_lru)
{
    struct mapped file = map_file(make_file(8 * MIB, 1), READ_WRITE);

    set_working_set(4 * MIB);
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, file.memory, PAGE));
    CHECK_OK(dmem_set_focus(false));
    crowd_out(4 * MIB);
    CHECK(is_absent(file.memory, file.size));
    CHECK_OK(dmem_set_focus(true));
    CHECK(is_resident(file.memory, PAGE));
    CHECK_BYTES(file.memory, file.size, 1);
    crowd_out(4 * MIB);
    CHECK(is_resident(file.memory, PAGE) && is_absent(file.memory + 2 * MIB, 6 * MIB));
}

Test(maps, keep_many_small_locks_within_the_working_set)
{
    struct mapped file = map_file(make_file(16 * MIB, 1), READ_WRITE);

    set_working_set(4 * MIB);
    for (size_t at = 0; at < file.size; at += 2 * MIB)
        CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, file.memory + at, PAGE));
    crowd_out(4 * MIB);
    for (size_t at = 0; at < file.size; at += 2 * MIB)
        CHECK(is_resident(file.memory + at, PAGE));
    CHECK_EQ(resident_bytes(file.memory, file.size), 8 * PAGE);
}

Test(maps, stay_locked_when_they_leave_a_group)
{
    struct mapped file = map_file(make_file(SMALL, 1), READ_WRITE);
    dmem_group group = group_of(file.memory, SMALL);

    set_working_set(4 * MIB);
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, file.memory, SMALL));
    CHECK_OK(dmem_destroy_group(group));
    crowd_out(4 * MIB);
    CHECK(is_resident(file.memory, SMALL));
}

Test(maps, give_up_clean_pages_before_dirty_ones)
{
    struct mapped file = map_file(make_file(2 * MIB, 1), READ_WRITE);
    size_t grain = 256 * KIB;

    SKIP_IF(!has_feature(DMEM_CAP_WRITE_PROTECT), "no page is known to be clean");
    uint64_t start = now_ms();
    CHECK_OK(dmem_map_write(file.map, 0, grain));
    CHECK_OK(dmem_map_read(file.map, 2 * grain, grain));
    sleep_ms(8 * (now_ms() - start + 1));
    set_file_pool(grain);
    AWAIT(pool_stats(DMEM_POOL_FILE).resident_bytes == grain);
    CHECK(is_absent(file.memory + 2 * grain, grain));

    uint64_t read = pool_stats(DMEM_POOL_FILE).bytes_read;
    CHECK_BYTES(file.memory, grain, 1);
    CHECK_EQ(pool_stats(DMEM_POOL_FILE).bytes_read, read);
}

#define WRITERS 3

static struct mapped shared;
static atomic_size_t writers;

/* Each has every third page, so they all share each extent. */
static void *write_own_pages(void *unused)
{
    size_t self = writers++;
    uint64_t state = self + 1;
    uint8_t seeds[1024];

    memset(seeds, 1, sizeof seeds);
    for (int step = 0; step < 150; step++) {
        size_t index = random_below(&state, shared.size / PAGE / WRITERS);
        size_t at = (index * WRITERS + self) * PAGE;
        CHECK_PART(shared.memory, at, PAGE, seeds[index]);
        if (step % 7 == 0)
            CHECK_OK(dmem_map_write(shared.map, at, PAGE));
        fill_part(shared.memory, at, PAGE, ++seeds[index]);
        if (step % 25 != 0)
            continue;
        char *page = map_memory(at + PAGE) + at;
        CHECK_OK(dmem_map_sync(shared.map, at, PAGE));
        CHECK(pread(shared.fd, page, PAGE, (off_t)at) == (ssize_t)PAGE);
        CHECK_PART(page - at, at, PAGE, seeds[index]);
    }
    return unused;
}

Test(threads_maps, write_sync_and_evict_at_once)
{
    pthread_t threads[WRITERS];
    char *expected = map_memory(ODD);

    shared = map_file(make_file(ODD, 1), READ_WRITE);
    set_file_pool(3 * MIB / 2);
    for (size_t i = 0; i < WRITERS; i++)
        threads[i] = start_thread(write_own_pages, NULL);
    for (size_t i = 0; i < WRITERS; i++)
        finish_thread(threads[i]);
    memcpy(expected, shared.memory, ODD);
    unmap_file(&shared);
    CHECK(memcmp(expected, file_bytes(shared.fd), ODD) == 0);
}
