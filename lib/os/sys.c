#include "os/sys.h"

#include "os/descriptors.h"

#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/prctl.h>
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
    int fd = dm_open(path, O_RDONLY);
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

bool dm_sys_is_filtered(void)
{
    int mode = prctl(PR_GET_SECCOMP, 0, 0, 0, 0);

    /* EINVAL is from a kernel that has no seccomp. */
    return mode > 0 || (mode < 0 && errno != EINVAL);
}

uint64_t dm_now(void)
{
    struct timespec now;

    (void)clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * DM_SECOND + (uint64_t)now.tv_nsec;
}

/* The runtime's table has no standard error, and /proc cannot open a socket. */
static int find_standard_error(void)
{
    if (!dm_descriptors_at_hand())
        return STDERR_FILENO;

    int fd = dm_proc_open("self/fd/2", O_WRONLY | O_APPEND | O_NONBLOCK | O_NOCTTY);
    if (fd < 0)
        fd = dm_anchor_fd(DM_ANCHOR_JOURNAL);
    return fd < 0 ? dm_descriptor_take(getpid(), STDERR_FILENO) : fd;
}

_Noreturn void dm_die(int signal, const char *message)
{
    static const char prefix[] = "directmemory: ";
    struct iovec line[] = {
        {(void *)prefix, sizeof prefix - 1}, {(void *)message, strlen(message)}, {"\n", 1}};
    struct sigaction fatal = {.sa_handler = SIG_DFL};
    sigset_t set;

    /* A test's failures must not hide the message. */
    dm_sys_set_hook(NULL);
    (void)syscall(SYS_writev, find_standard_error(), line, DM_COUNT(line));

    (void)sigaction(signal, &fatal, NULL);
    (void)sigemptyset(&set);
    (void)sigaddset(&set, signal);
    (void)pthread_sigmask(SIG_UNBLOCK, &set, NULL);
    (void)raise(signal);
    _exit(128 + signal);
}
