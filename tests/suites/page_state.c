/* What a program, or the kernel, can make of single pages: locks, keys, guards and splits. */
#include "support/files.h"
#include "support/paging.h"
#include "support/pins.h"
#include "support/timing.h"

#include "os/sys.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

enum { GUARD_INSTALL = 102, GUARD_REMOVE = 103 };

static void lock_all(void)
{
    SKIP_IF(DM_SANITIZED, "sanitizers ignore mlockall");
    SKIP_IF(geteuid() != 0, "this user may not lock so much");
    CHECK(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
}

Test(page_state, mlockall_takes_little_beside_the_data_and_is_undone)
{
    pin_defaults();

    struct sample sample = evicted_sample(64 * MIB, 1);
    size_t before = rss();

    lock_all();
    if (!has_feature(DMEM_CAP_KERNEL_FAULTS))
        CHECK_SAMPLE(sample); /* mlockall could not load it */
    AWAIT(rss() <= before + sample.size + 48 * MIB);
    CHECK_RESULT(dmem_evict_group(sample.group), DMEM_ERR_BUSY);
    CHECK_CONTAINS(dmem_last_error(), "mlock");
    CHECK(is_resident(sample.memory, sample.size));
    CHECK(munlockall() == 0);
    refill(&sample, 2);
    EVICT(sample);
    CHECK_LE(rss(), before + 48 * MIB);
    CHECK_SAMPLE(sample);
}

/* It fills the holes of the cooling page's frame, and those are not the stored pages. */
Test(page_state, mlockall_loses_no_stored_page_beside_a_cooling_one)
{
    struct sample sample = {.memory = map_filled(2 * MIB, 1), .size = 2 * MIB, .seed = 1};

    pin_defaults();
    CHECK_OK(try_group(DMEM_GROUP_ADAPTIVE, &sample.group, sample.memory, sample.size));
    EVICT(sample);
    CHECK_PART(sample.memory, 0, PAGE, 1);
    CHECK_OK(dmem_set_idle_timeout(sample.group, 400));
    AWAIT(is_absent(sample.memory, sample.size));
    lock_all();
    CHECK_SAMPLE(sample);
}

Test(page_state, the_runtime_starts_in_few_addresses)
{
    SKIP_IF(DM_SANITIZED, "sanitizers reserve addresses for each thread");
    pin_defaults();

    char *memory = map_filled(SMALL, 1);
    size_t before = proc_value("/proc/self/status", "VmSize:");

    (void)group_of(memory, SMALL);
    CHECK_LE(proc_value("/proc/self/status", "VmSize:"), before + 48 * MIB);
}

Test(page_state, one_small_group_needs_four_threads)
{
    uint64_t fast = DMEM_CAP_MOVE | DMEM_CAP_IO_URING | DMEM_CAP_DIRECT_IO;

    pin_defaults();
    for (uint64_t bit = 1; bit <= fast; bit *= 2)
        SKIP_IF((fast & bit) != 0 && !has_feature(bit), "a fallback has threads of its own");

    struct sample sample = evicted_sample(SMALL, 1);

    CHECK_SAMPLE(sample);
    CHECK_LE(runtime_threads(), 4);
}

Test(page_state, memory_with_a_protection_key_is_paged_and_keeps_its_key)
{
    struct sample first = resident_sample(SMALL, 3);
    int key = pkey_alloc(0, 0);

    SKIP_IF(key < 0, "there are no protection keys");

    struct sample samples[] = {first, resident_sample(LARGE, 4)};

    for (struct sample *sample = samples; sample < samples + COUNT(samples); sample++) {
        CHECK(pkey_mprotect(sample->memory, sample->size, PROT_READ | PROT_WRITE, key) == 0);
        EVICT(*sample);
        CHECK_SAMPLE(*sample);
        EVICT(*sample);
        CHECK(pkey_set(key, PKEY_DISABLE_ACCESS) == 0);
        CHECK_EQ((uint64_t)signal_from_read(sample->memory), SIGSEGV);
        CHECK(pkey_set(key, 0) == 0);
        CHECK_SAMPLE(*sample);
    }
}

/* Linux 6.13 has guard regions, and 6.15 shows them. */
static void install_guard(char *page)
{
    char *probe = map_memory(PAGE);
    int fd = open("/proc/self/pagemap", O_RDONLY);
    uint64_t entry = 0;

    SKIP_IF(madvise(probe, PAGE, GUARD_INSTALL) != 0, "there are no guard regions");
    CHECK(pread(fd, &entry, sizeof entry, (off_t)((uintptr_t)probe / PAGE * sizeof entry)) ==
              sizeof entry &&
          close(fd) == 0);
    SKIP_IF((entry >> 58 & 1) == 0, "the pagemap does not show guard regions");
    CHECK(madvise(page, PAGE, GUARD_INSTALL) == 0);
}

static void check_around_guard(const struct sample *sample)
{
    CHECK_PART(sample->memory, 0, 3 * PAGE, sample->seed);
    CHECK_PART(sample->memory, 4 * PAGE, sample->size - 4 * PAGE, sample->seed);
    CHECK_EQ((uint64_t)signal_from_read(sample->memory + 3 * PAGE), SIGSEGV);
}

static void guard_and_page(size_t size, int protection, bool evict_first)
{
    struct sample sample = evict_first ? evicted_sample(size, 1) : resident_sample(size, 1);

    set_context("%zu KiB, protection %d, evicted first: %d", size / KIB, protection, evict_first);
    install_guard(sample.memory + 3 * PAGE);
    CHECK(mprotect(sample.memory, size, protection) == 0);
    for (int round = 0; round < 2; round++) {
        if (!evict_first || round != 0)
            EVICT(sample);
        check_around_guard(&sample);
    }
    EVICT(sample);
    CHECK(madvise(sample.memory + 3 * PAGE, PAGE, GUARD_REMOVE) == 0);
    CHECK_PART(sample.memory, 3 * PAGE, PAGE, 0);
}

Test(page_state, a_guard_region_stays_while_the_pages_around_it_travel)
{
    for (int kind = 0; kind < 8; kind++)
        guard_and_page(kind & 1 ? LARGE : SMALL, kind & 2 ? PROT_READ : PROT_READ | PROT_WRITE,
                       (kind & 4) != 0);
}

Test(page_state, a_shortened_file_keeps_the_pages_that_it_still_has)
{
    struct mapped mapped = map_file(make_file(4 * MIB, 1), DMEM_MAP_READ);
    size_t length = 2 * MIB + 5 * PAGE + 100;

    CHECK(ftruncate(mapped.fd, (off_t)length) == 0);
    CHECK_BYTES(mapped.memory, length, 1);
    CHECK_PART(mapped.memory, length, PAGE - 100, 0);
    CHECK_EQ((uint64_t)signal_from_read(mapped.memory + 2 * MIB + 6 * PAGE), SIGBUS);
}

static bool is_huge(const char *window)
{
    uint64_t run[3];
    uint64_t scan[12] = {
        sizeof scan, 0,   (uintptr_t)window, (uintptr_t)window + PAGE, 0, (uintptr_t)run, 1, 0,
        0,           0x40};
    int fd = open("/proc/self/pagemap", O_RDONLY);
    bool huge = ioctl(fd, _IOWR('f', 16, scan), scan) == 1;

    CHECK(close(fd) == 0);
    return huge;
}

/* Some kernels drop the protection of such a page's zeros when they split it. */
Test(page_state, no_huge_page_with_zeros_is_trusted_to_stay_protected)
{
    int fd = make_file(2 * MIB, 1);

    SKIP_IF(!has_feature(DMEM_CAP_WRITE_PROTECT), "no page is known to be clean");
    fill_file(fd, 7 * PAGE, PAGE, 0);

    struct mapped mapped = map_file(fd, READ_WRITE);

    CHECK_OK(dmem_map_read(mapped.map, 0, mapped.size));
    SKIP_IF(!is_huge(mapped.memory), "the map has no huge page");
    CHECK_OK(dmem_map_sync(mapped.map, 0, mapped.size));
    CHECK(!is_huge(mapped.memory));
    poke(mapped.memory + 7 * PAGE, 42);
    CHECK_OK(dmem_map_sync(mapped.map, 0, mapped.size));
    CHECK(file_bytes(fd)[7 * PAGE] == 42);
}
