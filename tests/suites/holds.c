/* Holds, and system calls on grouped memory. */
#include "support/paging.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <linux/io_uring.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>

static int file_with(size_t size, uint64_t seed, int flags)
{
    int fd = open(test_path("file"), O_WRONLY | O_CREAT | O_TRUNC, 0600);

    CHECK(write(fd, map_filled(size, seed), size) == (ssize_t)size && close(fd) == 0);
    return open(test_path("file"), O_RDWR | flags);
}

Test(holds, nest_page_by_page)
{
    struct sample sample = evicted_sample(SMALL, 1);

    CHECK_RESULT(dmem_unhold(sample.memory, PAGE), DMEM_ERR_NOT_LOCKED);
    CHECK_OK(dmem_hold(sample.memory + PAGE - 1, 2));
    CHECK(is_resident(sample.memory, 2 * PAGE));
    CHECK_OK(dmem_hold(sample.memory + PAGE, 2 * PAGE));
    CHECK_RESULT(dmem_unhold(sample.memory, 4 * PAGE), DMEM_ERR_NOT_LOCKED);
    CHECK_OK(dmem_unhold(sample.memory, 3 * PAGE));
    CHECK_RESULT(dmem_unhold(sample.memory, 1), DMEM_ERR_NOT_LOCKED);
    CHECK_RESULT(dmem_evict_group(sample.group), DMEM_ERR_BUSY);
    CHECK(is_resident(sample.memory + PAGE, PAGE));
    CHECK_OK(dmem_unhold(sample.memory + PAGE, 1));
    EVICT(sample);
    CHECK_SAMPLE(sample);
}

Test(holds, keep_nothing_that_mremap_has_taken_from_beside_them)
{
    struct sample sample = resident_sample(SMALL, 1);
    char *moved = map_memory(SMALL / 2);

    CHECK_OK(dmem_hold(sample.memory, PAGE));
    CHECK(mremap(sample.memory + SMALL / 2, SMALL / 2, SMALL / 2, MREMAP_MAYMOVE | MREMAP_FIXED,
                 moved) == moved);
    CHECK_OK(dmem_unhold(sample.memory, PAGE));
    CHECK_OK(dmem_evict_group(sample.group));
    CHECK(is_absent(sample.memory, SMALL / 2) && is_absent(moved, SMALL / 2));
    CHECK_PART(moved - SMALL / 2, SMALL / 2, SMALL / 2, 1);
}

Test(holds, keep_nothing_that_munmap_has_parted_from_them)
{
    struct sample sample = resident_sample(SMALL, 1);
    void *tail = sample.memory + SMALL / 2;

    CHECK_OK(dmem_hold(sample.memory + SMALL - PAGE, PAGE));
    CHECK(munmap(sample.memory + SMALL / 4, SMALL / 4) == 0);
    CHECK_OK(dmem_delete_memory_from_group(sample.group, 1, &tail));
    CHECK_OK(dmem_evict_group(sample.group));
    CHECK(is_absent(sample.memory, SMALL / 4));
    CHECK_BYTES(sample.memory, SMALL / 4, 1);
}

Test(holds, are_never_overridden)
{
    struct sample held = evicted_sample(4 * MIB, 1);

    set_working_set(MIB);
    CHECK_OK(dmem_hold(held.memory, held.size));
    CHECK_OK(dmem_set_idle_timeout(held.group, 1));
    CHECK_OK(dmem_set_cooperative_level(0, DMEM_COOP_EXCLUSIVE));
    CHECK_OK(dmem_set_focus(false));
    crowd_out(MIB);
    CHECK(is_resident(held.memory, held.size));
    CHECK_OK(dmem_unhold(held.memory, held.size));
    AWAIT(left_ram(&held));
    CHECK_SAMPLE(held);
}

Test(holds, may_come_before_the_group)
{
    char *memory = map_filled(SMALL, 1);
    dmem_group group;

    CHECK_OK(dmem_hold(memory, SMALL));
    group = group_of(memory + PAGE, 2 * PAGE);
    CHECK_RESULT(dmem_evict_group(group), DMEM_ERR_BUSY);
    CHECK_OK(dmem_unhold(memory, SMALL));
    CHECK_OK(dmem_evict_group(group));
    CHECK_BYTES(memory, SMALL, 1);
}

Test(holds, keep_a_shared_block_for_every_group)
{
    struct sample sample = resident_sample(SMALL, 1);
    dmem_group other = group_of(sample.memory, PAGE);

    CHECK_OK(dmem_hold(sample.memory, PAGE));
    CHECK_RESULT(dmem_evict_group(other), DMEM_ERR_BUSY);
    CHECK_OK(dmem_destroy_group(other));
    CHECK_RESULT(dmem_evict_group(sample.group), DMEM_ERR_BUSY);
    CHECK_OK(dmem_unhold(sample.memory, PAGE));
    EVICT(sample);
}

static void read_into(struct sample *sample, int flags)
{
    int fd = file_with(sample->size, 7, flags);

    SKIP_IF(fd < 0 && errno == EINVAL, "this file system has no direct I/O");
    CHECK_OK(dmem_hold(sample->memory, sample->size));
    CHECK(read(fd, sample->memory, sample->size) == (ssize_t)sample->size);
    CHECK_OK(dmem_unhold(sample->memory, sample->size));
    CHECK(close(fd) == 0);
    EVICT(*sample);
    CHECK_BYTES(sample->memory, sample->size, 7);
}

static void read_buffered(struct sample *sample)
{
    read_into(sample, 0);
}

static void read_direct(struct sample *sample)
{
    read_into(sample, O_DIRECT);
}

Test(holds, what_the_kernel_reads_into_held_memory_is_kept)
{
    for_each_state(read_buffered);
}

Test(holds, direct_io_into_held_memory_is_kept)
{
    for_each_state(read_direct);
}

Test(holds, cover_pages_that_were_never_touched_or_were_dropped)
{
    char *memory = map_memory(LARGE);
    struct sample sample = {group_of(memory, LARGE), memory, LARGE, 0};

    read_buffered(&sample);
    CHECK(madvise(memory + PAGE, SMALL, MADV_DONTNEED) == 0);
    read_buffered(&sample);
    CHECK_OK(dmem_discard_group(sample.group));
    read_buffered(&sample);
}

Test(holds, cover_untouched_pages_that_join_later)
{
    char *memory = map_memory(SMALL);

    CHECK_OK(dmem_hold(memory, SMALL));
    (void)group_of(memory, SMALL);
    CHECK(read(file_with(SMALL, 7, 0), memory, SMALL) == (ssize_t)SMALL);
    CHECK_BYTES(memory, SMALL, 7);
}

Test(holds, outlast_a_discard)
{
    struct sample sample = resident_sample(SMALL, 1);

    CHECK_OK(dmem_hold(sample.memory, SMALL));
    CHECK_OK(dmem_discard_group(sample.group));
    CHECK(read(file_with(PAGE, 7, 0), sample.memory, PAGE) == (ssize_t)PAGE);
    CHECK_BYTES(sample.memory, PAGE, 7);
    CHECK_PART(sample.memory, PAGE, SMALL - PAGE, 0);
}

Test(holds, let_a_futex_wait)
{
    struct sample sample = evicted_sample(SMALL, 0);
    struct timespec briefly = {0, 1000};

    CHECK_OK(dmem_hold(sample.memory, sizeof(int)));
    CHECK(syscall(SYS_futex, sample.memory, FUTEX_WAIT_PRIVATE, 0, &briefly) == -1);
    CHECK(errno == ETIMEDOUT);
    CHECK(syscall(SYS_futex, sample.memory, FUTEX_LOCK_PI_PRIVATE, 0, NULL) == 0);
}

static void pass_through_a_file(struct sample *sample)
{
    int fd = file_with(sample->size, 7, 0);
    char *copy = map_memory(sample->size);
    ssize_t size = (ssize_t)sample->size;

    CHECK(pwrite(fd, sample->memory, sample->size, size) == size);
    CHECK(pread(fd, copy, sample->size, size) == size);
    CHECK_BYTES(copy, sample->size, sample->seed);
    CHECK(pread(fd, sample->memory, sample->size, 0) == size);
    EVICT(*sample);
    CHECK_BYTES(sample->memory, sample->size, 7);
}

Test(holds, are_not_needed_with_faults_from_kernel_mode)
{
    SKIP_IF(!has_feature(DMEM_CAP_KERNEL_FAULTS), "only user-mode faults are served");
    for_each_state(pass_through_a_file);
}

Test(holds, without_one_an_ordinary_user_gets_efault)
{
    SKIP_IF(has_feature(DMEM_CAP_KERNEL_FAULTS), "faults from kernel mode are served");
    struct sample sample = evicted_sample(SMALL, 1);

    CHECK(syscall(SYS_write, file_with(PAGE, 7, 0), sample.memory, PAGE) == -1 && errno == EFAULT);
    CHECK_SAMPLE(sample);
}

Test(holds, a_page_that_the_kernel_has_pinned_stays)
{
    SKIP_IF(!has_feature(DMEM_CAP_MOVE), "only UFFDIO_MOVE reveals pins");
    struct sample sample = resident_sample(SMALL, 2);
    struct iovec pinned = {sample.memory + 3 * PAGE, PAGE};
    long ring = syscall(SYS_io_uring_setup, 1, &(struct io_uring_params){0});

    SKIP_IF(syscall(SYS_io_uring_register, ring, IORING_REGISTER_BUFFERS, &pinned, 1) != 0,
            "io_uring cannot pin a page here");
    CHECK_RESULT(dmem_evict_group(sample.group), DMEM_ERR_BUSY);
    CHECK(is_resident(pinned.iov_base, PAGE));
    CHECK_SAMPLE(sample);
    CHECK(syscall(SYS_io_uring_register, ring, IORING_UNREGISTER_BUFFERS, NULL, 0) == 0);
    AWAIT(dmem_evict_group(sample.group) == DMEM_OK);
    CHECK(is_absent(sample.memory, SMALL));
    CHECK_SAMPLE(sample);
}
