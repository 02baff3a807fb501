#include "os/sys.h"

#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

static _Atomic(dm_sys_hook) current_hook;

void dm_sys_set_hook(dm_sys_hook hook)
{
    atomic_store(&current_hook, hook);
}

bool dm_sys_hooked(long number, long arguments[6], long *result)
{
    dm_sys_hook hook = DM_CHECKED ? atomic_load(&current_hook) : NULL;

    return hook != NULL && hook(number, arguments, result);
}

long dm_syscall(long number, long arguments[6])
{
    long result;

    if (dm_sys_hooked(number, arguments, &result))
        return result;
    result = syscall(number, arguments[0], arguments[1], arguments[2], arguments[3], arguments[4],
                     arguments[5]);
    return result == -1 ? -errno : result;
}

void dm_close(int *fd)
{
    if (*fd >= 0)
        (void)syscall(SYS_close, *fd);
    *fd = -1;
}

long dm_read_text(const char *path, char *text, size_t size)
{
    int fd = (int)dm_sys(openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
    size_t length = 0;
    long got = fd;

    while (fd >= 0 && length < size - 1) {
        got = dm_sys(read, fd, text + length, size - 1 - length);
        if (got <= 0)
            break;
        length += (size_t)got;
    }
    dm_close(&fd);
    text[length] = '\0';
    return got < 0 ? got : (long)length;
}

uint64_t dm_now(void)
{
    struct timespec now;

    (void)clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * DM_SECOND + (uint64_t)now.tv_nsec;
}

size_t dm_page(void)
{
    return (size_t)getpagesize();
}

_Noreturn void dm_die(int signal, const char *message)
{
    static const char prefix[] = "directmemory: ";
    struct iovec line[] = {
        {(void *)prefix, sizeof prefix - 1}, {(void *)message, strlen(message)}, {"\n", 1}};
    struct sigaction fatal = {.sa_handler = SIG_DFL};
    sigset_t set;

    /* The runtime's threads have descriptors of their own, and no standard error among them. */
    long fd = syscall(SYS_openat, AT_FDCWD, "/proc/self/fd/2", O_WRONLY | O_APPEND | O_NONBLOCK);
    if (fd < 0 && lseek(STDERR_FILENO, 0, SEEK_CUR) < 0) /* a file would be the store */
        fd = STDERR_FILENO;
    (void)syscall(SYS_writev, fd, line, DM_COUNT(line));

    (void)sigaction(signal, &fatal, NULL);
    (void)sigemptyset(&set);
    (void)sigaddset(&set, signal);
    (void)pthread_sigmask(SIG_UNBLOCK, &set, NULL);
    (void)raise(signal);
    _exit(128 + signal);
}
