/*
 * System calls that make memory, or make it unfit for paging. Each comes through its function in
 * the C library or through syscall, and is passed on the way that it came.
 */
#include "preload/preload.h"

#include "os/memory.h"
#include "os/sys.h"
#include "preload/exclusions.h"
#include "preload/next.h"

#include <linux/futex.h>
#include <linux/userfaultfd.h>
#include <stdarg.h>

/* What the build machine's headers may lack. */
#define IOCTL_MOVE _IOWR(0xAA, 0x05, struct uffdio_copy)
#define ADVICE_GUARD_INSTALL 102
#define FUTEX_LOCK_PI_2 13
#define NEW_TIME_NAMESPACE 0x80

/* The watcher may page a range again between its release and the next attempt. */
#define REMAP_TRIES 4

struct call {
    long number;
    bool raw; /* it came through syscall */
    long arguments[6];
};

#define CALL(name, ...) (&(struct call){SYS_##name, false, {__VA_ARGS__}})

/* Returns -1 and sets errno on failure. */
static long pass_on(const struct call *call)
{
    const struct dm_next *next = dm_next();
    const long *a = call->arguments;

    switch (call->raw ? -1 : call->number) {
    case SYS_mmap:
        return (long)next->mmap((void *)a[0], (size_t)a[1], (int)a[2], (int)a[3], (int)a[4], a[5]);
    case SYS_munmap:
        return next->munmap((void *)a[0], (size_t)a[1]);
    case SYS_mremap:
        return (long)next->mremap((void *)a[0], (size_t)a[1], (size_t)a[2], (int)a[3], a[4]);
    case SYS_mprotect:
        return next->mprotect((void *)a[0], (size_t)a[1], (int)a[2]);
    case SYS_madvise:
        return next->madvise((void *)a[0], (size_t)a[1], (int)a[2]);
    case SYS_mlockall:
        return next->mlockall((int)a[0]);
    case SYS_munlockall:
        return next->munlockall();
    case SYS_sigaltstack:
        return next->sigaltstack((const stack_t *)a[0], (stack_t *)a[1]);
    case SYS_ioctl:
        return next->ioctl((int)a[0], (unsigned long)a[1], a[2]);
    case SYS_unshare:
        return next->unshare((int)a[0]);
    case SYS_setns:
        return next->setns((int)a[0], (int)a[1]);
    default:
        return next->syscall(call->number, a[0], a[1], a[2], a[3], a[4], a[5]);
    }
}

/* The pages of a call that begins with an address and a size. */
static struct dm_range pages_in(const struct call *call)
{
    return dm_pages_of((uintptr_t)call->arguments[0], (size_t)call->arguments[1]);
}

/* ---- Mappings ---- */

static long map(struct call *call)
{
    size_t size = (size_t)call->arguments[1];
    long flags = call->arguments[3];
    long kind = flags & (MAP_TYPE | MAP_ANONYMOUS | MAP_HUGETLB | MAP_LOCKED);

    if (kind != (MAP_PRIVATE | MAP_ANONYMOUS) || (call->arguments[2] & PROT_WRITE) == 0)
        return pass_on(call);

    /* Filled only once it is paged, or it could overshoot the working set by any amount. */
    bool populate = dm_run.working_set != 0 && size >= DM_COUNT_BATCH &&
                    (flags & (MAP_POPULATE | MAP_NONBLOCK)) == MAP_POPULATE;
    call->arguments[3] = populate ? flags & ~MAP_POPULATE : flags;

    long address = pass_on(call);
    if (address == -1)
        return address;
    dm_note_growth(size);
    if (populate) {
        int error = errno;
        (void)dm_next()->madvise((void *)address, size, DM_MADV_POPULATE_WRITE);
        errno = error;
    }
    return address;
}

/* Afterwards would be too late: another thread may have excluded new memory there. */
static long unmap(const struct call *call)
{
    struct dm_range pages = pages_in(call);

    if (pages.start == (uintptr_t)call->arguments[0] &&
        dm_exclusions_may_overlap(&dm_excluded_pages, pages) && dm_gate_enter(DM_ENTRY_OPTIONAL)) {
        dm_exclusions_remove(&dm_excluded_pages, pages);
        dm_gate_leave();
    }
    return pass_on(call);
}

/* Returns whether any memory is paged. */
static bool release(struct dm_range pages)
{
    if (!dm_gate_enter(DM_ENTRY_OPTIONAL))
        return false;

    bool released = dm_runtime_is_running() && dm_runtime_release(pages);
    dm_gate_leave();
    return released;
}

/* A range that is only partly registered is two mappings, which mremap refuses. */
static long remap(const struct call *call)
{
    struct dm_range from = pages_in(call);
    size_t size = (size_t)call->arguments[2];
    bool excluded = dm_exclusions_cover(&dm_excluded_pages, from);
    int error = errno;
    long address = pass_on(call);

    for (int tries = 1; address == -1 && errno == EFAULT && tries < REMAP_TRIES && release(from);
         tries++) {
        errno = error;
        address = pass_on(call);
    }
    if (address == -1)
        return address;
    dm_note_move(dm_pages_of((uintptr_t)address, size));
    if (excluded)
        dm_exclude(dm_pages_of((uintptr_t)address, size));
    else
        dm_note_growth(dm_less(size, from.end - from.start));
    return address;
}

static long protect(const struct call *call)
{
    long result = pass_on(call);

    if (result == 0 && (call->arguments[2] & (PROT_WRITE | PROT_EXEC)) == PROT_WRITE)
        dm_note_growth((size_t)call->arguments[1]);
    return result;
}

/* Otherwise the runtime's own reserves would be locked and filled too. */
static long lock_all(const struct call *call)
{
    bool entered =
        call->number == SYS_mlockall ? dm_before_solo_call() : dm_gate_enter(DM_ENTRY_BLOCKING);
    long result = pass_on(call);

    if (entered && result == 0)
        dm_runtime_veto(DM_VETO_LOCKED, call->number == SYS_mlockall);
    dm_after_solo_call(entered);
    return result;
}

/* ---- Processes ---- */

static long call_solo(const struct call *call, bool needed)
{
    bool entered = needed && dm_before_solo_call();
    long result = pass_on(call);

    dm_after_solo_call(entered);
    return result;
}

static long call_clone(const struct call *call, uint64_t flags)
{
    bool entered;

    if (!dm_before_clone(flags, &entered))
        return -1;

    long child = pass_on(call);
    dm_after_clone(entered, child == 0);
    return child;
}

/* ---- Memory that has to stay ---- */

static void exclude_word(long address)
{
    dm_exclude(dm_pages_of((uintptr_t)address, sizeof(uint32_t)));
}

/* The kernel writes these words itself, and fails if one is not there. */
static void exclude_for_futex(const long *arguments)
{
    switch ((int)arguments[1] & FUTEX_CMD_MASK) {
    case FUTEX_LOCK_PI:
    case FUTEX_LOCK_PI_2:
    case FUTEX_TRYLOCK_PI:
    case FUTEX_UNLOCK_PI:
        exclude_word(arguments[0]);
        break;
    case FUTEX_WAKE_OP:
    case FUTEX_WAIT_REQUEUE_PI:
    case FUTEX_CMP_REQUEUE_PI:
        exclude_word(arguments[4]);
        break;
    default:
        break;
    }
}

/* A mapping has one userfaultfd at most, and a move would take evicted pages for holes. */
static void exclude_for_ioctl(unsigned request, const void *argument)
{
    const struct uffdio_register *registration = argument;
    const struct uffdio_copy *move = argument;

    if (argument != NULL && request == UFFDIO_REGISTER)
        dm_exclude(dm_pages_of(registration->range.start, registration->range.len));
    else if (argument != NULL && request == IOCTL_MOVE)
        dm_exclude(dm_pages_of(move->src, move->len));
}

static void exclude_for(const struct call *call)
{
    const long *a = call->arguments;
    const stack_t *stack = (const stack_t *)a[0];

    if (call->number == SYS_futex)
        exclude_for_futex(a);
    else if (call->number == SYS_ioctl)
        exclude_for_ioctl((unsigned)a[1], (const void *)a[2]);
    else if (call->number == SYS_madvise &&
             ((int)a[2] == MADV_WIPEONFORK || (int)a[2] == ADVICE_GUARD_INSTALL))
        dm_exclude(pages_in(call));
    else if (call->number == SYS_sigaltstack && stack != NULL && !(stack->ss_flags & SS_DISABLE))
        dm_exclude(dm_pages_of((uintptr_t)stack->ss_sp, stack->ss_size));
    else if (call->number == SYS_set_tid_address && a[0] != 0)
        exclude_word(a[0]);
}

static long intercept(struct call *call)
{
    const int solo = CLONE_NEWUSER | CLONE_THREAD | CLONE_SIGHAND | CLONE_VM;
    const int solo_to_join = CLONE_NEWUSER | CLONE_NEWNS | NEW_TIME_NAMESPACE;
    const long *a = call->arguments;

    switch (dm_self.own ? -1 : call->number) {
    case -1:
        return pass_on(call);
    case SYS_mmap:
        return map(call);
    case SYS_munmap:
        return unmap(call);
    case SYS_mremap:
        return remap(call);
    case SYS_mprotect:
        return protect(call);
    case SYS_mlockall:
    case SYS_munlockall:
        return lock_all(call);
    case SYS_unshare:
        return call_solo(call, (a[0] & solo) != 0);
    case SYS_setns:
        return call_solo(call, (int)a[1] == 0 || (a[1] & solo_to_join) != 0);
#ifdef SYS_fork
    case SYS_fork:
        return call_clone(call, 0);
#endif
    case SYS_clone:
        return call_clone(call, (uint64_t)a[0]);
    case SYS_clone3:
        /* The flags come first. Programs probe for the call with a size that is too small. */
        return a[0] == 0 || (size_t)a[1] < sizeof(uint64_t)
                   ? pass_on(call)
                   : call_clone(call, *(const uint64_t *)a[0]);
    default:
        exclude_for(call);
        return pass_on(call);
    }
}

/* ---- The functions ---- */

DM_EXPORT long syscall(long sysno, ...)
{
    struct call call = {.number = sysno, .raw = true};
    va_list arguments;

    va_start(arguments, sysno);
    for (size_t i = 0; i < DM_COUNT(call.arguments); i++)
        call.arguments[i] = va_arg(arguments, long);
    va_end(arguments);
    return intercept(&call);
}

DM_EXPORT int ioctl(int fd, unsigned long request, ...)
{
    va_list arguments;

    va_start(arguments, request);
    long argument = va_arg(arguments, long);
    va_end(arguments);
    return (int)intercept(CALL(ioctl, fd, (long)request, argument));
}

DM_EXPORT void *mmap(void *addr, size_t len, int prot, int flags, int fd, off_t offset)
{
    return (void *)intercept(CALL(mmap, (long)addr, (long)len, prot, flags, fd, offset));
}

DM_EXPORT void *mmap64(void *addr, size_t len, int prot, int flags, int fd, off64_t offset)
    __attribute__((alias("mmap")));

DM_EXPORT int munmap(void *addr, size_t len)
{
    return (int)intercept(CALL(munmap, (long)addr, (long)len));
}

DM_EXPORT void *mremap(void *addr, size_t old_len, size_t new_len, int flags, ...)
{
    va_list arguments;

    va_start(arguments, flags);
    long to = va_arg(arguments, long);
    va_end(arguments);
    return (void *)intercept(CALL(mremap, (long)addr, (long)old_len, (long)new_len, flags, to));
}

DM_EXPORT int mprotect(void *addr, size_t len, int prot)
{
    return (int)intercept(CALL(mprotect, (long)addr, (long)len, prot));
}

DM_EXPORT int madvise(void *addr, size_t len, int advice)
{
    return (int)intercept(CALL(madvise, (long)addr, (long)len, advice));
}

DM_EXPORT int mlockall(int flags)
{
    return (int)intercept(CALL(mlockall, flags));
}

DM_EXPORT int munlockall(void)
{
    return (int)intercept(CALL(munlockall, 0));
}

DM_EXPORT int sigaltstack(const stack_t *ss, stack_t *oss)
{
    return (int)intercept(CALL(sigaltstack, (long)ss, (long)oss));
}

DM_EXPORT int unshare(int flags)
{
    return (int)intercept(CALL(unshare, flags));
}

DM_EXPORT int setns(int fd, int nstype)
{
    return (int)intercept(CALL(setns, fd, nstype));
}

DM_EXPORT void *sbrk(intptr_t delta)
{
    void *before = dm_next()->sbrk(delta);

    if (delta > 0 && (intptr_t)before != -1)
        dm_note_growth((size_t)delta);
    return before;
}

DM_EXPORT int brk(void *addr)
{
    uintptr_t before = (uintptr_t)dm_next()->sbrk(0);
    int result = dm_next()->brk(addr);

    if (result == 0)
        dm_note_growth(dm_less((uintptr_t)addr, before));
    return result;
}
