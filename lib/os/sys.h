/* The one door to the kernel. Calls return a negative errno, and are no cancellation points. */
#ifndef DM_OS_SYS_H
#define DM_OS_SYS_H

#include "base/common.h"
#include "os/anchors.h"

#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>

/* dm_sys(close, fd) makes that system call. It takes one to six arguments. */
#define dm_sys(name, ...) DM_SYS_PADDED(SYS_##name, __VA_ARGS__, 0, 0, 0, 0, 0, 0)
#define DM_SYS_PADDED(number, a, b, c, d, e, f, ...) \
    dm_syscall(number, (long[6]){(long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f)})

long dm_syscall(long number, long arguments[6]);

/*
 * In the checked build, a test's hook sees each system call before it is made, on whichever thread
 * makes it. It may change the arguments, or return true to answer with `*result` instead. Reads
 * and writes that go through io_uring are shown to it as pread64 and pwrite64. Calls that cannot
 * fail (futex, signal masks, clocks) pass it by.
 */
typedef bool (*dm_sys_hook)(long number, long arguments[6], long *result);
void dm_sys_set_hook(dm_sys_hook hook);
bool dm_sys_hooked(long number, long arguments[6], long *result);

/* Closes `*fd` if it is open, and sets it to -1. */
void dm_close(int *fd);

/* Reads the start of a small file as a string. Returns its length or a negative errno. */
long dm_read_text(const char *path, char *text, size_t size);

/*
 * Whether this thread is under a seccomp filter. One may kill for a call that it does not list, so
 * calls outside systemd's @system-service are made only when there is none.
 */
bool dm_sys_is_filtered(void);

/* The monotonic clock. */
uint64_t dm_now(void);

static inline size_t dm_page(void)
{
#if defined(__x86_64__)
    return 4096;
#else
    return (size_t)getpagesize();
#endif
}

/* Prints a line and ends the process with `signal`. The last resort, when a byte would be wrong. */
_Noreturn void dm_die(int signal, const char *message);

#define DM_STRING(x) DM_STRING_EXPANDED(x)
#define DM_STRING_EXPANDED(x) #x
#define DM_ASSERT(condition)    \
    (!DM_CHECKED || (condition) \
         ? (void)0              \
         : dm_die(6, __FILE__ ":" DM_STRING(__LINE__) ": assertion failed: " #condition))

#endif
