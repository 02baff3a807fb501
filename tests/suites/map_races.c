/* A map's change is made while the runtime is part of the way through something else. */
#include "os/sys.h"
#include "support/files.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <linux/userfaultfd.h>
#include <stdatomic.h>
#include <sys/ioctl.h>

static struct mapped file;
static _Atomic uint64_t held_until;
static atomic_bool holding;

static void hold_until_told(bool (*hook)(long, long[6], long *))
{
    held_until = UINT64_MAX;
    dm_sys_set_hook(hook);
}

/* Long enough for a sync that does not wait to end first. */
static void sync_while_held(void)
{
    held_until = now_ms() + scaled(50);
    CHECK_OK(dmem_map_sync(file.map, 0, file.size));
}

static bool refuse_second_half(long number, long arguments[6], long *result)
{
    const struct uffdio_copy *copy = (const struct uffdio_copy *)arguments[2];

    *result = -ENOMEM;
    return number == SYS_ioctl && (unsigned)arguments[1] == UFFDIO_COPY &&
           copy->dst >= (uintptr_t)file.memory + file.size / 2 && now_ms() < held_until;
}

static void *load(void *unused)
{
    CHECK_OK(dmem_map_read(file.map, 0, file.size));
    return unused;
}

Test(maps, sync_writes_a_change_to_pages_whose_neighbours_are_still_arriving)
{
    file = map_file(make_file(256 * KIB, 1), READ_WRITE);
    hold_until_told(refuse_second_half);
    pthread_t thread = start_thread(load, NULL);
    AWAIT(is_resident(file.memory, PAGE));
    fill(file.memory, PAGE, 2);
    sync_while_held();

    CHECK_BYTES(file_bytes(file.fd), PAGE, 2);
    CHECK_PART(file_bytes(file.fd), PAGE, file.size - PAGE, 1);
    finish_thread(thread);
}

static bool delay_first_write(long number, long arguments[6], long *result)
{
    (void)arguments;
    (void)result;
    if (number == SYS_pwrite64 && !atomic_exchange(&holding, true))
        AWAIT(now_ms() >= held_until);
    return false;
}

static void *sync_early(void *unused)
{
    CHECK_OK(dmem_map_sync(file.map, 0, file.size));
    return unused;
}

Test(maps, a_slow_write_of_dropped_changes_does_not_land_on_later_ones)
{
    file = map_file(make_file(SMALL, 1), READ_WRITE);
    fill(file.memory, SMALL, 2);
    hold_until_told(delay_first_write);
    pthread_t thread = start_thread(sync_early, NULL);
    AWAIT(holding);
    CHECK(madvise(file.memory, SMALL, MADV_DONTNEED) == 0);
    fill(file.memory, SMALL, 3);
    sync_while_held();

    finish_thread(thread);
    AWAIT(now_ms() > held_until + scaled(20));
    CHECK_FILE(file.fd, SMALL, 3);
}
