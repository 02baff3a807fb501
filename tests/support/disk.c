#include "support/disk.h"

#include "os/sys.h"
#include "support/paging.h"
#include "support/timing.h"

#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

struct traffic disk_reads, disk_writes;

/* A raw call, since TSan would take the runtime's descriptors for the program's. */
static bool is_store(long fd)
{
    struct stat status;

    return syscall(SYS_fstat, fd, &status) == 0 && S_ISREG(status.st_mode) && status.st_nlink == 0;
}

bool is_store_read(long number, const long arguments[6])
{
    return number == SYS_pread64 && is_store(arguments[0]);
}

bool is_store_write(long number, const long arguments[6])
{
    return number == SYS_pwrite64 && is_store(arguments[0]);
}

static bool pass(struct traffic *traffic, long bytes, long *result)
{
    traffic->calls++;
    traffic->bytes += (size_t)bytes;
    if (traffic->delay_ms != 0)
        sleep_ms(traffic->delay_ms);
    *result = -traffic->error;
    return *result != 0;
}

static bool disk_hook(long number, long arguments[6], long *result)
{
    if (is_store_read(number, arguments))
        return pass(&disk_reads, arguments[2], result);
    return is_store_write(number, arguments) && pass(&disk_writes, arguments[2], result);
}

static void reset(struct traffic *traffic)
{
    traffic->calls = 0;
    traffic->bytes = 0;
    traffic->error = 0;
    traffic->delay_ms = 0;
}

void watch_disk(void)
{
    reset(&disk_reads);
    reset(&disk_writes);
    dm_sys_set_hook(disk_hook);
}

static bool flaky_hook(long number, long arguments[6], long *result)
{
    static _Atomic uint64_t calls;

    if (number != SYS_pread64 && number != SYS_pwrite64)
        return false;

    uint64_t state = calls++;
    size_t choice = random_below(&state, 64);
    if (choice < 4 && (size_t)arguments[2] >= 2 * PAGE)
        arguments[2] = (long)dm_round_down((size_t)arguments[2] / 2, PAGE);
    *result = choice == 4 ? -EINTR : choice == 5 ? -EAGAIN : choice == 6 ? -EIO : -ENOSPC;
    return choice >= 4 && choice < (number == SYS_pwrite64 ? 8 : 6);
}

void make_disk_flaky(void)
{
    writes_may_fail = true;
    dm_sys_set_hook(flaky_hook);
}
