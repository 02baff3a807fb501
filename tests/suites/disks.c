/* Real file systems on disks that really fill up and fail. tests/vm/disks sets them up. */
#include "support/files.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <fcntl.h>

static void need_disk(void)
{
    SKIP_IF(!IN_GUEST || getenv("DMEM_TEST_DISK") == NULL, "runs only in tests/run --disks");
    pin_defaults();
}

TestSuite(disks, .init = need_disk);
TestSuite(disks_spoiled, .init = need_disk);

static void make_disk(const char *state)
{
    CHECK_CHILD(start_program((const char *const[]){"/disks", state, NULL}));
}

static size_t cached_bytes(int fd)
{
    size_t size = file_length(fd);
    char *view = mmap(NULL, size, PROT_READ, MAP_SHARED, fd, 0);

    CHECK(view != MAP_FAILED);
    return resident_bytes(view, size);
}

/* btrfs compresses such data, and serves direct reads of what it has compressed from the cache. */
Test(disks, data_that_compresses_leaves_the_page_cache_too)
{
    char *memory = memset(map_memory(8 * MIB), 'x', 8 * MIB);
    dmem_group group = group_of(memory, 8 * MIB);

    CHECK_OK(dmem_evict_group(group));
    CHECK_LE(cached_bytes(open_store()), MIB);
    CHECK_OK(dmem_load_group(group));
    CHECK_LE(cached_bytes(open_store()), MIB);
    CHECK(memory[0] == 'x' && memcmp(memory, memory + 1, 8 * MIB - 1) == 0);
}

Test(disks, an_overlay_on_tmpfs_is_no_disk)
{
    pin_setting("DMEM_STORE_DIR", "/mnt/overlay_on_ram");
    CHECK_RESULT(dmem_init(NULL, 0), DMEM_ERR_IO);
    CHECK_CONTAINS(dmem_last_error(), "tmpfs");
}

/* Returns a file that has taken all the room there is. */
static int fill_disk(void)
{
    int fd = make_file(0, 0);
    off_t size = 0;

    for (off_t step = 256 * (off_t)MIB; step >= (off_t)PAGE; step /= 4) {
        while (fallocate(fd, 0, size, step) == 0)
            size += step;
        CHECK(errno == ENOSPC);
    }
    return fd;
}

Test(disks_spoiled, a_full_one_loses_nothing_and_is_used_again)
{
    struct sample early = evicted_sample(LARGE, 1);
    struct sample late = resident_sample(12 * MIB, 2);
    int filler = fill_disk();

    CHECK_RESULT(dmem_evict_group(late.group), DMEM_ERR_IO);
    CHECK_CONTAINS(dmem_last_error(), strerror(ENOSPC));
    CHECK_SAMPLE(late);
    CHECK_SAMPLE(early);
    CHECK(ftruncate(filler, 0) == 0 && syncfs(filler) == 0);
    AWAIT(dmem_evict_group(late.group) == DMEM_OK);
    CHECK(is_absent(late.memory, late.size));
    CHECK_SAMPLE(late);
}

/* The tests of a suite run in the order of their names. The file system may not survive this one.
 */
Test(disks_spoiled, one_that_fails_gives_errors_and_never_wrong_bytes)
{
    struct sample early = evicted_sample(LARGE, 1);
    struct sample late[] = {resident_sample(LARGE, 2), resident_sample(SMALL, 3)};
    struct mapped file = map_file(make_file(SMALL, 4), READ_WRITE);

    fill(file.memory, SMALL, 5);
    CHECK(syncfs(file.fd) == 0);
    make_disk("unwritable");
    for (size_t i = 0; i < COUNT(late); i++) {
        CHECK_RESULT(dmem_evict_group(late[i].group), DMEM_ERR_IO);
        CHECK(in_ram(&late[i]));
    }
    CHECK_RESULT(dmem_map_sync(file.map, 0, SMALL), DMEM_ERR_IO);

    make_disk("dead");
    CHECK_RESULT(dmem_load_group(early.group), DMEM_ERR_IO);
    CHECK(signal_from_read(early.memory) == SIGBUS);
    for (size_t i = 0; i < COUNT(late); i++)
        CHECK_SAMPLE(late[i]);
    CHECK_BYTES(file.memory, SMALL, 5);
}
