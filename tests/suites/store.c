/* The store, and disks that fail. */
#include "os/sys.h"
#include "support/disk.h"
#include "support/paging.h"

#include <criterion/criterion.h>

#include <dirent.h>
#include <sys/resource.h>
#include <sys/stat.h>

TestSuite(store, .init = pin_disk);

static struct stat status_of(int fd)
{
    struct stat status;

    CHECK(fstat(fd, &status) == 0);
    return status;
}

static size_t disk_use(int fd)
{
    return (size_t)status_of(fd).st_blocks * 512;
}

Test(store, is_private_and_has_no_name)
{
    struct dirent **entries;

    (void)evicted_sample(SMALL, 1);
    CHECK_EQ(status_of(open_store()).st_mode & 07777, 0600);
    CHECK_EQ(status_of(open_store()).st_nlink, 0);
    CHECK(scandir(test_folder(), &entries, NULL, NULL) == 2);
    free(entries[0]);
    free(entries[1]);
    free(entries);
}

Test(store, leaves_nothing_in_the_page_cache)
{
    struct sample sample = evicted_sample(8 * MIB, 1);
    int store = open_store();
    size_t size = (size_t)status_of(store).st_size;
    char *view = mmap(NULL, size, PROT_READ, MAP_SHARED, store, 0);

    CHECK(view != MAP_FAILED && size >= sample.size);
    CHECK_LE(resident_bytes(view, size), sample.size / 8);
    CHECK_SAMPLE(sample);
    CHECK_LE(resident_bytes(view, size), sample.size / 8);
}

Test(store, reuses_freed_space)
{
    struct sample samples[] = {evicted_sample(MIB, 1), evicted_sample(300 * KIB, 2)};

    for (uint64_t seed = 3; seed < 60; seed++) {
        refill(&samples[seed % 2], seed);
        EVICT(samples[seed % 2]);
    }
    CHECK_LE(disk_use(open_store()), 8 * MIB);
}

Test(store, shrinks)
{
    struct sample large = evicted_sample(64 * MIB, 1);
    struct sample later = evicted_sample(SMALL, 2);
    int store = open_store();

    CHECK_LE(large.size, disk_use(store));
    CHECK(munmap(large.memory, large.size) == 0);
    AWAIT(disk_use(store) <= large.size / 2);
    CHECK_SAMPLE(later);
}

Test(store, a_failed_write_leaves_the_pages_in_ram)
{
    static const int errors[] = {ENOSPC, EIO, EDQUOT};

    for (size_t i = 0; i < COUNT(errors); i++) {
        struct sample sample = evicted_sample(LARGE, 1);

        refill(&sample, 2);
        watch_disk();
        disk_writes.error = errors[i];
        CHECK_RESULT(dmem_evict_group(sample.group), DMEM_ERR_IO);
        CHECK_CONTAINS(dmem_last_error(), strerror(errors[i]));
        CHECK(in_ram(&sample) && group_stats(sample.group).write_errors > 0);
        CHECK_SAMPLE(sample);
        CHECK_EQ(disk_reads.calls, 0);
        disk_writes.error = 0;
        EVICT(sample);
        CHECK_SAMPLE(sample);
    }
}

static atomic_int writing_out;
static atomic_bool overlapped;

static bool watch_writing_out(long number, long arguments[6], long *result)
{
    (void)arguments;
    (void)result;
    if (number == SYS_pwrite64) {
        if (++writing_out > 1)
            overlapped = true;
        sleep_ms(2);
    }
    writing_out -= number == SYS_fdatasync;
    return false;
}

/* Of two at once, only one would hear that the disk had failed, and it might be the wrong one. */
Test(store, writes_through_the_page_cache_take_turns)
{
    CHECK(setenv("DMEM_DISABLE", "direct_io,io_uring", 1) == 0);
    struct sample sample = resident_sample(12 * MIB, 1);

    dm_sys_set_hook(watch_writing_out);
    EVICT(sample);
    CHECK(!overlapped);
    CHECK_SAMPLE(sample);
}

Test(store, a_full_one_stalls_nobody_and_is_tried_again)
{
    struct sample samples[8];

    for (size_t i = 0; i < COUNT(samples); i++)
        samples[i] = evicted_sample(MIB, i + 1);
    set_working_set(2 * MIB);
    watch_disk();
    disk_writes.error = ENOSPC;
    for (size_t i = 0; i < COUNT(samples); i++)
        refill(&samples[i], i + 11);
    CHECK(process_stats().write_errors > 0);
    CHECK_EQ(process_stats().resident_bytes, COUNT(samples) * MIB);

    /* It does not spin on the disk meanwhile. */
    disk_writes.calls = 0;
    sleep_ms(100);
    CHECK_LE(disk_writes.calls, 200);
    disk_writes.error = 0;
    AWAIT(process_stats().resident_bytes <= 2 * MIB);
    for (size_t i = 0; i < COUNT(samples); i++)
        CHECK_SAMPLE(samples[i]);
}

static void exceed_the_file_size_limit(void *unused)
{
    struct sample sample = resident_sample(4 * MIB, 1);

    (void)unused;
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){MIB, MIB}) == 0);
    CHECK_RESULT(dmem_evict_group(sample.group), DMEM_ERR_IO);
    CHECK_SAMPLE(sample);
}

Test(store, a_file_size_limit_is_an_error_and_not_a_signal)
{
    CHECK_CHILD(start_child(exceed_the_file_size_limit, NULL));
}

static void check_unreadable(const struct sample *sample, char *damaged)
{
    CHECK_RESULT(dmem_load_group(sample->group), DMEM_ERR_IO);
    CHECK_RESULT(dmem_hold(damaged, 1), DMEM_ERR_IO);
    CHECK_RESULT(dmem_unhold(damaged, 1), DMEM_ERR_NOT_LOCKED);
    CHECK(signal_from_read(damaged) == SIGBUS);
    CHECK(signal_from_write(damaged) == SIGBUS);
    CHECK_RESULT(delete_block(sample->group, sample->memory), DMEM_ERR_IO);
    CHECK_RESULT(dmem_destroy_group(sample->group), DMEM_ERR_IO);
    CHECK_RESULT(dmem_shutdown(), DMEM_ERR_IO);
    CHECK(signal_from_read(damaged) == SIGBUS);
    CHECK(group_stats(sample->group).read_errors > 0);
}

Test(store, a_failed_read_is_an_error_or_sigbus_until_the_disk_heals)
{
    struct sample sample = evicted_sample(LARGE, 1);

    watch_disk();
    disk_reads.error = EIO;
    CHECK(signal_from_read(sample.memory + PAGE) == SIGBUS);
    check_unreadable(&sample, sample.memory + PAGE);
    CHECK_CONTAINS(dmem_last_error(), strerror(EIO));
    disk_reads.error = 0;
    CHECK_OK(dmem_load_group(sample.group));
    CHECK_SAMPLE(sample);
    EVICT(sample);
    CHECK_SAMPLE(sample);
}

Test(store, a_wrong_bit_damages_only_its_extent, .init = pin_plain_store)
{
    struct sample sample = evicted_sample(6 * MIB, 1);
    int store = open_store();
    off_t at = find_in_store(store, 3 * MIB, sample.seed) + 100;

    flip_bit(store, at);
    CHECK_BYTES(sample.memory, 2 * MIB, 1);
    CHECK_PART(sample.memory, 4 * MIB, 2 * MIB, 1);
    check_unreadable(&sample, sample.memory + 3 * MIB);
    CHECK_OK(dmem_hold(sample.memory, PAGE));
    CHECK_OK(dmem_unhold(sample.memory, PAGE));
    CHECK_OK(dmem_evict_group(sample.group));
    flip_bit(store, at);
    CHECK_OK(dmem_load_group(sample.group));
    CHECK_SAMPLE(sample);
}

static struct sample truncated_sample(void)
{
    struct sample sample = evicted_sample(SMALL, 1);

    CHECK(ftruncate(open_store(), 0) == 0);
    return sample;
}

Test(store, truncation_gives_sigbus_and_discard_recovers)
{
    struct sample sample = truncated_sample();

    check_unreadable(&sample, sample.memory);
    /* A later write leaves a hole where the bytes were, and that reads as zeros. */
    struct sample later = evicted_sample(SMALL, 2);
    check_unreadable(&sample, sample.memory);
    CHECK_SAMPLE(later);
    CHECK_OK(dmem_discard_group(sample.group));
    CHECK_BYTES(sample.memory, SMALL, 0);
    CHECK_OK(dmem_destroy_group(sample.group));
}

Test(store, dontneed_turns_unreadable_pages_into_zeros)
{
    struct sample sample = truncated_sample();

    CHECK(signal_from_read(sample.memory) == SIGBUS);
    CHECK(madvise(sample.memory, SMALL / 2, MADV_DONTNEED) == 0);
    CHECK_BYTES(sample.memory, SMALL / 2, 0);
    CHECK(signal_from_read(sample.memory + SMALL / 2) == SIGBUS);
}

static void expect_sigbus(void *address)
{
    CHECK(signal_from_read(address) == SIGBUS);
}

Test(store, a_child_gets_sigbus_too)
{
    struct sample sample = truncated_sample();

    CHECK_CHILD(start_child(expect_sigbus, sample.memory));
    expect_sigbus(sample.memory);
    CHECK_CHILD(start_child(expect_sigbus, sample.memory));
}

static void read_with_sigbus_blocked(void *address)
{
    sigset_t set;

    CHECK(sigemptyset(&set) == 0 && sigaddset(&set, SIGBUS) == 0);
    CHECK(pthread_sigmask(SIG_BLOCK, &set, NULL) == 0);
    (void)peek(address);
}

static void read_with_sigbus_ignored(void *address)
{
    (void)signal(SIGBUS, SIG_IGN);
    (void)peek(address);
}

Test(store, blocking_or_ignoring_sigbus_does_not_hang)
{
    struct sample sample = truncated_sample();

    CHECK_ENDING(start_child(read_with_sigbus_blocked, sample.memory), KILLED_BY(SIGBUS));
    CHECK_ENDING(start_child(read_with_sigbus_ignored, sample.memory), KILLED_BY(SIGBUS));
}

static void write_from(void *address)
{
    int ends[2];

    CHECK(pipe(ends) == 0);
    CHECK(syscall(SYS_write, ends[1], address, 1) == -1 && errno == EFAULT);
}

static void write_from_or_get_sigbus(void *address)
{
    CHECK(signal_from(write_from, address) != SIGSEGV);
}

Test(store, a_system_call_on_an_unreadable_page_does_not_hang)
{
    struct sample sample = truncated_sample();
    int ending = finish_child(start_child(write_from_or_get_sigbus, sample.memory));

    CHECK(ending == 0 || (ending == KILLED_BY(SIGBUS) && !has_feature(DMEM_CAP_POISON)));
}

static atomic_uint spoiled;

static bool spoil_completions(long number, long arguments[6], long *result)
{
    static const int errors[] = {EAGAIN, EINTR, 0};

    if (!is_store_read(number, arguments) && !is_store_write(number, arguments))
        return false;
    *result = -errors[spoiled++ % COUNT(errors)];
    arguments[2] = (long)dm_round_up((size_t)arguments[2] / 2, PAGE);
    return *result != 0;
}

Test(store, short_and_interrupted_transfers_are_resubmitted)
{
    struct sample sample = resident_sample(LARGE, 1);

    dm_sys_set_hook(spoil_completions);
    EVICT(sample);
    CHECK_SAMPLE(sample);
    CHECK(spoiled > 12);
    CHECK_EQ(process_stats().read_errors + process_stats().write_errors, 0);
}

static bool write_nothing(long number, long arguments[6], long *result)
{
    *result = 0;
    return is_store_write(number, arguments);
}

Test(store, a_write_that_makes_no_progress_is_an_error)
{
    struct sample sample = resident_sample(SMALL, 1);

    dm_sys_set_hook(write_nothing);
    CHECK_RESULT(dmem_evict_group(sample.group), DMEM_ERR_IO);
    CHECK_SAMPLE(sample);
}
