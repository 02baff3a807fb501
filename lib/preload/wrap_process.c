/*
 * Children. The kernel gives a child no userfaultfd, so it reads zeros from evicted pages until a
 * handler has paged it again. Whatever it can touch before that must be in place at the fork.
 */
#include "preload/preload.h"

#include "client/client.h"
#include "os/sys.h"
#include "os/tasks.h"
#include "os/thread.h"
#include "preload/exclusions.h"
#include "preload/next.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

/* The stack that fork and the pager's handlers use, below and above our handler's frame. */
#define STACK_BELOW (128 * DM_KIB)
#define STACK_ABOVE (16 * DM_KIB)

#define ALL_MEMORY ((struct dm_range){0, INTPTR_MAX})
#define THREAD_EXIT_WAIT (2 * DM_SECOND)

/* glibc's list of streams. */
void _IO_list_lock(void);
void _IO_list_unlock(void);
void *_IO_iter_begin(void);
void *_IO_iter_end(void);
void *_IO_iter_next(void *iterator);
FILE *_IO_iter_file(void *iterator);

#if !__GLIBC_PREREQ(2, 34)
pid_t _Fork(void);
#endif

/* ---- fork ---- */

static DM_THREAD_LOCAL struct {
    bool entered; /* the gate */
    bool frozen;  /* the pager */
} forking;

static void touch(const void *start, size_t size)
{
    (void)*(const volatile char *)start;
    (void)*((const volatile char *)start + size - 1);
}

/* The child resets each stream's lock first of all. A frozen pager evicts nothing. */
static void touch_streams(void)
{
    for (void *at = _IO_iter_begin(); at != _IO_iter_end(); at = _IO_iter_next(at)) {
        const FILE *stream = _IO_iter_file(at);
        touch(stream, sizeof(FILE));
        if (stream->_lock != NULL)
            touch(stream->_lock, 2 * sizeof(int) + sizeof(void *));
    }
}

/* A coroutine's stack is paged like any memory, and the handlers take the pager's lock on it. */
static void release_stack(void)
{
    uintptr_t frame = (uintptr_t)__builtin_frame_address(0);

    if (!dm_exclusions_cover(&dm_excluded_stacks, (struct dm_range){frame, frame + 1}))
        (void)dm_runtime_release(
            (struct dm_range){dm_less(frame, STACK_BELOW), frame + STACK_ABOVE});
}

static void before_fork(void)
{
    forking.frozen = false;
    forking.entered = !dm_run.own_malloc && dm_gate_enter(DM_ENTRY_BLOCKING);
    if (!forking.entered || !dm_runtime_is_running())
        return;
    release_stack();
    dm_pager_fork_prepare();
    forking.frozen = true;
    _IO_list_lock();
    touch_streams();
    _IO_list_unlock();
}

static void after_fork_in_parent(void)
{
    if (forking.frozen)
        dm_pager_fork_parent();
    if (forking.entered)
        dm_gate_leave();
}

static void reset_in_child(void)
{
    dm_gate_adopt();
    dm_stacks_after_fork();
    dm_threads_count_main(true);
    dm_runtime_veto(DM_VETO_LOCKED, false);
}

static void after_fork_in_child(void)
{
    if (!forking.entered)
        return;
    reset_in_child();
    if (forking.frozen) {
        dm_client_fork_child();
        (void)dm_pager_fork_child(false);
        dm_runtime_continue_in_child();
    }
    dm_gate_leave();
}

/*
 * An executable's own allocator must be unlocked before the child can start a thread, and may touch
 * any page to unlock. So paging stops for the fork, in handlers that are outside the allocator's.
 */

static DM_THREAD_LOCAL bool stopped_for_fork;

static void stop_before_fork(void)
{
    stopped_for_fork = dm_gate_enter(DM_ENTRY_BLOCKING);
    if (stopped_for_fork && !dm_runtime_stop())
        dm_die(SIGBUS, "evicted memory cannot be read back for a fork");
}

static void start_in_parent(void)
{
    dm_after_solo_call(stopped_for_fork);
}

static void start_in_child(void)
{
    if (stopped_for_fork)
        reset_in_child();
    dm_after_solo_call(stopped_for_fork);
}

/* The earliest handlers run last before a fork and first after it. */
static void register_earliest(void)
{
    (void)dm_next()->__register_atfork(before_fork, after_fork_in_parent, after_fork_in_child,
                                       NULL);
}

/* The child walks the list of handlers, so it comes from the arena. */
DM_EXPORT int __register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void),
                                void *object)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    bool before = dm_use_arena();

    (void)pthread_once(&once, register_earliest);

    int result = dm_next()->__register_atfork(prepare, parent, child, object);
    dm_self.in_arena = before;
    return result;
}

void dm_follow_forks(void)
{
    if (dm_run.own_malloc)
        (void)__register_atfork(stop_before_fork, start_in_parent, start_in_child, NULL);
    else
        (void)__register_atfork(NULL, NULL, NULL, NULL);
}

/* ---- Children that no handler sees: they get all memory in place, and are not paged ---- */

bool dm_before_clone(uint64_t flags, bool *entered)
{
    *entered = (flags & CLONE_VM) == 0 && dm_gate_enter(DM_ENTRY_PLAIN);
    if (!*entered || dm_runtime_release(ALL_MEMORY))
        return true;
    dm_gate_leave();
    errno = ENOMEM;
    return false;
}

void dm_after_clone(bool entered, bool in_child)
{
    int error = errno;

    if (entered && in_child)
        dm_gate_disown();
    if (entered)
        dm_gate_leave();
    errno = error;
}

DM_EXPORT pid_t _Fork(void)
{
    bool entered;

    if (!dm_before_clone(0, &entered))
        return -1;

    pid_t child = dm_next()->_Fork();
    dm_after_clone(entered, child == 0);
    return child;
}

struct cloned {
    int (*routine)(void *);
    void *argument;
};

static int run_cloned(void *argument)
{
    const struct cloned *cloned = argument;

    dm_after_clone(true, true);
    return cloned->routine(cloned->argument);
}

DM_EXPORT int clone(int (*fn)(void *), void *child_stack, int flags, void *arg, ...)
{
    struct cloned cloned = {fn, arg};
    va_list more;
    bool entered;

    va_start(more, arg);
    pid_t *parent_tid = va_arg(more, pid_t *);
    void *tls = va_arg(more, void *);
    pid_t *child_tid = va_arg(more, pid_t *);
    va_end(more);

    /* The kernel clears this word as the child exits, when it no longer waits for a page. */
    if ((flags & CLONE_VM) != 0 && (flags & CLONE_CHILD_CLEARTID) != 0)
        dm_exclude(dm_pages_of((uintptr_t)child_tid, sizeof *child_tid));
    if (fn == NULL || !dm_before_clone((unsigned)flags, &entered)) {
        errno = fn == NULL ? EINVAL : errno;
        return -1;
    }

    int child = dm_next()->clone(entered ? run_cloned : fn, child_stack, flags,
                                 entered ? &cloned : arg, parent_tid, tls, child_tid);
    dm_after_clone(entered, false);
    return child;
}

/* ---- Calls that need a single thread ---- */

static bool check_thread(int thread, void *found)
{
    static const char prefix[] = "dmem-";
    char path[64], name[32];

    (void)snprintf(path, sizeof path, "/proc/self/task/%d/comm", thread);
    *(bool *)found =
        dm_read_text(path, name, sizeof name) > 0 && strncmp(name, prefix, strlen(prefix)) == 0;
    return !*(bool *)found;
}

/* A thread that has been joined still counts for a moment. */
static void await_thread_exits(void)
{
    for (uint64_t until = dm_now() + THREAD_EXIT_WAIT; dm_now() < until;) {
        bool found = false;
        (void)dm_tasks_each(check_thread, &found);
        if (!found)
            return;
        dm_sleep(100 * DM_MICROSECOND);
    }
}

bool dm_before_solo_call(void)
{
    if (!dm_gate_enter(DM_ENTRY_BLOCKING))
        return false;
    if (dm_runtime_is_running() && dm_runtime_stop())
        await_thread_exits();
    return true;
}

void dm_after_solo_call(bool entered)
{
    int error = errno;

    if (entered) {
        dm_runtime_start_if_large();
        dm_gate_leave();
    }
    errno = error;
}
