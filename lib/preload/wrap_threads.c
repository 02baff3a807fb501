/* Threads' stacks, and mutexes that the kernel touches at moments when it cannot wait for a page.
 */
#include "preload/preload.h"

#include "os/sys.h"
#include "os/tasks.h"
#include "preload/exclusions.h"
#include "preload/next.h"

/* What the C library may add to the size that is asked for. */
#define STACK_SLACK (256 * DM_KIB)

struct launch {
    void *(*routine)(void *);
    void *argument;
    bool counted;
};

static struct {
    pthread_once_t once;
    pthread_key_t key; /* its destructor sees each of the program's threads end */
    _Atomic size_t count;
} threads = {.once = PTHREAD_ONCE_INIT, .count = 1};

/* A process exits when its last thread ends, and the runtime's threads would keep it alive. */
static void note_end(void *unused)
{
    (void)unused;
    if (atomic_fetch_sub(&threads.count, 1) != 1 || !dm_gate_enter(DM_ENTRY_BLOCKING))
        return;
    dm_runtime_veto(DM_VETO_FAILED, true);
    (void)dm_runtime_stop();
    dm_gate_leave();
}

static void create_key(void)
{
    (void)pthread_key_create(&threads.key, note_end);
}

static void watch_for_end(void)
{
    (void)pthread_once(&threads.once, create_key);
    (void)pthread_setspecific(threads.key, &threads);
}

void dm_threads_count_main(bool only)
{
    if (only)
        threads.count = 1;
    watch_for_end();
}

/* An executable's own free knows nothing of the arena. */
static void free_launch(struct launch *launch)
{
    if (dm_arena_has(launch))
        dm_arena_free(launch);
    else
        free(launch);
}

static struct launch take_launch(struct launch *launch)
{
    struct launch copy = *launch;

    free_launch(launch);
    return copy;
}

static void *run_for_runtime(void *argument)
{
    dm_self.own = true;

    struct launch launch = take_launch(argument);
    return launch.routine(launch.argument);
}

/* Not inlined, so that the thread's routine gets the stack that it would have had. */
__attribute__((noinline)) static void exclude_own_stack(void)
{
    uintptr_t descriptor = dm_task_control_block(0);
    struct dm_exclusion known;
    struct dm_range stack;

    if (dm_stack_of_self(&stack) &&
        !(dm_exclusions_find(&dm_excluded_stacks, stack, &known) &&
          known.bytes.start == stack.start && known.descriptor == descriptor))
        dm_exclude_stack(stack, descriptor);
    dm_stacks_arrived();
}

static void *run_for_program(void *argument)
{
    struct launch launch = take_launch(argument);

    exclude_own_stack();
    if (launch.counted)
        watch_for_end();
    return launch.routine(launch.argument);
}

/* Returns whether the stack is the caller's. */
static bool expect_stack(const pthread_attr_t *attributes)
{
    pthread_attr_t defaults;
    void *start = NULL;
    size_t size = 0;

    (void)pthread_attr_init(&defaults);
    (void)pthread_attr_getstacksize(attributes != NULL ? attributes : &defaults, &size);
    (void)pthread_attr_destroy(&defaults);
    dm_stacks_expect(size + STACK_SLACK);

    /* Without a stack of the caller's, this gives one that ends at 0. */
    if (attributes == NULL || pthread_attr_getstack(attributes, &start, &size) != 0 ||
        (uintptr_t)start + size == 0)
        return false;
    dm_exclude_stack((struct dm_range){(uintptr_t)start, (uintptr_t)start + size}, 0);
    return true;
}

/*
 * A thread that is not counted can only make paging stop early. Those with a stack of their own are
 * not, since libdirectmemory's are such, and those wait for ours to end.
 */
static int create_for_program(pthread_t *thread, const pthread_attr_t *attributes,
                              struct launch *launch)
{
    bool counted = !expect_stack(attributes);

    launch->counted = counted;
    threads.count += counted;
    dm_self.nesting += DM_IN_LINKER;
    int result = dm_next()->pthread_create(thread, attributes, run_for_program, launch);
    dm_self.nesting -= DM_IN_LINKER;
    if (result != 0) {
        threads.count -= counted;
        dm_stacks_arrived();
    }
    return result;
}

DM_EXPORT int pthread_create(pthread_t *newthread, const pthread_attr_t *attr,
                             void *(*start_routine)(void *), void *arg)
{
    struct launch *launch = dm_arena_alloc(sizeof *launch);

    if (launch == NULL && (launch = malloc(sizeof *launch)) == NULL)
        return EAGAIN;
    *launch = (struct launch){.routine = start_routine, .argument = arg};

    int result = dm_self.own ? dm_next()->pthread_create(newthread, attr, run_for_runtime, launch)
                             : create_for_program(newthread, attr, launch);
    if (result != 0)
        free_launch(launch);
    return result;
}

/* It does not go through pthread_create. Once it returns, a scan can recognise the stack. */
DM_EXPORT int thrd_create(thrd_t *thr, thrd_start_t func, void *arg)
{
    (void)expect_stack(NULL);

    int result = dm_next()->thrd_create(thr, func, arg);
    dm_stacks_arrived();
    return result;
}

DM_EXPORT int pthread_mutex_init(pthread_mutex_t *mutex, const pthread_mutexattr_t *mutexattr)
{
    int protocol = PTHREAD_PRIO_NONE;
    int robustness = PTHREAD_MUTEX_STALLED;

    if (mutexattr != NULL) {
        (void)pthread_mutexattr_getprotocol(mutexattr, &protocol);
        (void)pthread_mutexattr_getrobust(mutexattr, &robustness);
    }
    if (protocol == PTHREAD_PRIO_INHERIT || robustness == PTHREAD_MUTEX_ROBUST)
        dm_exclude(dm_pages_of((uintptr_t)mutex, sizeof(pthread_mutex_t)));
    return dm_next()->pthread_mutex_init(mutex, mutexattr);
}
