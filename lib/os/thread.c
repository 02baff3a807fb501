#include "os/thread.h"

#include "os/descriptors.h"
#include "os/memory.h"
#include "os/sys.h"

#include <link.h>
#include <linux/futex.h>
#include <locale.h>
#include <sched.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#if defined(__x86_64__)
#include <cpuid.h>
#endif

/* Sanitizers have larger frames, and keep records of their own on a thread's stack. */
#define STACK_SIZE (DM_SANITIZED ? 8 * DM_MIB : 512 * DM_KIB)
#define CALLBACK_STACK_SIZE (8 * DM_MIB)

#define CAPABILITY_OVERLAYS (1UL << 63) /* HWCAP2_POE */

static _Atomic unsigned starting;

/* Any other model may call malloc at the first use. */
static _Thread_local bool ours __attribute__((tls_model("initial-exec")));

bool dm_thread_is_ours(void)
{
    return ours;
}

/* The ids of those that are in their bodies, as far as there is room. 0 is a free slot. */
static _Atomic int ids[32];

static void replace_id(int from, int to)
{
    for (size_t i = 0; i < DM_COUNT(ids); i++) {
        int expected = from;
        if (atomic_compare_exchange_strong(&ids[i], &expected, to))
            return;
    }
}

bool dm_thread_is_surely_ours(int id)
{
    for (size_t i = 0; i < DM_COUNT(ids); i++) {
        if (atomic_load_explicit(&ids[i], memory_order_relaxed) == id)
            return true;
    }
    return false;
}

void dm_thread_allow_all_keys(void)
{
#if defined(__x86_64__)
    /* cpuid traps in a virtual machine, so it is asked once. */
    static _Atomic enum { UNKNOWN, ABSENT, PRESENT } keys;
    unsigned a, b, c, d;

    if (keys == UNKNOWN)
        keys = __get_cpuid_count(7, 0, &a, &b, &c, &d) && (c & bit_OSPKE) ? PRESENT : ABSENT;
    if (keys == PRESENT)
        __asm__ volatile("wrpkru" : : "a"(0), "c"(0), "d"(0) : "memory");
#elif defined(__aarch64__)
    /* POR_EL0 has four bits for each of eight keys. */
    if (getauxval(AT_HWCAP2) & CAPABILITY_OVERLAYS)
        __asm__ volatile("msr S3_3_C10_C2_4, %0\n\tisb" : : "r"(0x77777777UL) : "memory");
#endif
}

/* Hardened services are commonly killed for the call. A policy that the user has chosen stays. */
void dm_thread_never_preempt(void)
{
    if (!dm_sys_is_filtered() && sched_getscheduler(0) == SCHED_OTHER)
        (void)sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0});
}

static void *thread_main(void *argument)
{
    struct dm_thread *thread = argument;

    ours = !thread->runs_callbacks;
    dm_descriptors_set_at_hand(thread->has_runtime_table);
    if (ours) {
        dm_thread_allow_all_keys();
        /* The program's locale is in its heap, which may be evicted. This one is static. */
        (void)uselocale(newlocale(LC_ALL_MASK, "C", (locale_t)0));
    }
    atomic_fetch_sub(&starting, 1);
    (void)prctl(PR_SET_NAME, thread->name);
    (void)prctl(PR_SET_TIMERSLACK, 1000UL);
    replace_id(0, gettid());
    thread->run(thread->argument);
    replace_id(gettid(), 0);
    return NULL;
}

static int add_storage(struct dl_phdr_info *object, size_t size, void *total)
{
    (void)size;
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        if (object->dlpi_phdr[i].p_type == PT_TLS)
            *(size_t *)total += object->dlpi_phdr[i].p_memsz + 2 * object->dlpi_phdr[i].p_align;
    }
    return 0;
}

/*
 * The C library carves static thread-local storage out of each stack. Its size is fixed when the
 * program starts. It is measured once, since a forked child may find the loader's lock taken.
 */
static size_t storage_size(void)
{
    static _Atomic size_t known;

    if (known == 0) {
        size_t total = 1;
        (void)dl_iterate_phdr(add_storage, &total);
        known = dm_round_up(total, dm_page());
    }
    return known;
}

static _Atomic(void *) lender; /* its thread pointer */

void dm_thread_lend_heap(bool lend)
{
    lender = lend && !DM_SANITIZED ? __builtin_thread_pointer() : NULL;
}

struct creation {
    struct dm_thread *thread;
    const pthread_attr_t *attributes;
    int result;
};

static int call_pthread_create(void *argument)
{
    struct creation *creation = argument;

    creation->result = pthread_create(&creation->thread->handle, creation->attributes, thread_main,
                                      creation->thread);
    return 0;
}

/* A bare thread has our descriptors, and the lender's thread-local storage. */
__attribute__((noinline)) static bool create_as_lender(struct creation *creation)
{
    int flags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM |
                CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID;
    _Alignas(64) char stack[128 * DM_KIB];
    _Atomic uint32_t id = 0;

    if (clone(call_pthread_create, stack + sizeof stack, flags, creation, &id, lender, &id) < 0)
        return false;
    dm_await_bare_thread(&id);
    return true;
}

/* The kernel's wake-up at a thread's end is not a private one. */
void dm_await_bare_thread(_Atomic uint32_t *id)
{
    for (uint32_t seen; (seen = atomic_load(id)) != 0;)
        (void)syscall(SYS_futex, id, FUTEX_WAIT, seen, NULL);
}

static int create(struct dm_thread *thread)
{
    pthread_attr_t attributes;
    sigset_t saved;

    thread->stack = dm_memory_map(thread->stack_size, 0);
    if (thread->stack == NULL)
        return -ENOMEM;
    (void)pthread_attr_init(&attributes);
    (void)pthread_attr_setstack(&attributes, thread->stack, thread->stack_size);
    dm_signals_block(&saved);
    atomic_fetch_add(&starting, 1);
    struct creation creation = {thread, &attributes, 0};

    if (lender == NULL || lender == __builtin_thread_pointer() || !ours ||
        !create_as_lender(&creation))
        (void)call_pthread_create(&creation);

    int result = creation.result;
    dm_signals_restore(&saved);
    (void)pthread_attr_destroy(&attributes);
    if (result != 0) {
        atomic_fetch_sub(&starting, 1);
        dm_thread_forget(thread);
    }
    return -result;
}

static int start(struct dm_thread *thread, struct dm_thread plan)
{
    long result;

    if (dm_sys_hooked(SYS_clone, (long[6]){0}, &result))
        return (int)result;
    *thread = plan;
    thread->has_runtime_table = dm_descriptors_at_hand();
    thread->stack_size = (plan.runs_callbacks ? CALLBACK_STACK_SIZE : STACK_SIZE) + storage_size();
    return create(thread);
}

int dm_thread_start(struct dm_thread *thread, const char *name, void (*run)(void *), void *argument)
{
    return start(thread, (struct dm_thread){.name = name, .run = run, .argument = argument});
}

int dm_thread_start_for_callbacks(struct dm_thread *thread, const char *name, void (*run)(void *),
                                  void *argument)
{
    return start(
        thread,
        (struct dm_thread){.runs_callbacks = true, .name = name, .run = run, .argument = argument});
}

bool dm_threads_are_starting(void)
{
    return atomic_load(&starting) != 0;
}

void dm_threads_after_fork(void)
{
    atomic_store(&starting, 0);
    for (size_t i = 0; i < DM_COUNT(ids); i++)
        atomic_store(&ids[i], 0);
}

void dm_thread_join(struct dm_thread *thread)
{
    if (thread->stack != NULL)
        (void)pthread_join(thread->handle, NULL);
    dm_thread_forget(thread);
}

void dm_thread_forget(struct dm_thread *thread)
{
    /* A thread that a fork left behind has not cleaned up after its frames. */
    if (thread->stack != NULL)
        ASAN_UNPOISON_MEMORY_REGION(thread->stack, thread->stack_size);
    dm_memory_unmap(thread->stack, thread->stack_size);
    thread->stack = NULL;
}

void dm_signals_block(sigset_t *saved)
{
    sigset_t all;

    (void)sigfillset(&all);
    (void)pthread_sigmask(SIG_SETMASK, &all, saved);
}

void dm_signals_restore(const sigset_t *saved)
{
    (void)pthread_sigmask(SIG_SETMASK, saved, NULL);
}

static struct timespec timespec_of(uint64_t time)
{
    return (struct timespec){(time_t)(time / DM_SECOND), (long)(time % DM_SECOND)};
}

void dm_futex_wait(_Atomic uint32_t *word, uint32_t value, uint64_t deadline)
{
    struct timespec until = timespec_of(deadline);

    (void)syscall(SYS_futex, word, FUTEX_WAIT_BITSET_PRIVATE, value,
                  deadline == DM_NEVER ? NULL : &until, NULL, FUTEX_BITSET_MATCH_ANY);
}

void dm_futex_wake(_Atomic uint32_t *word, int count)
{
    (void)syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, count);
}

void dm_await_change(_Atomic uint32_t *word, uint32_t value, uint64_t spin)
{
    if (spin != 0 && dm_spinning_helps()) {
        uint64_t until = dm_now() + spin;
        while (atomic_load(word) == value && dm_now() < until)
            ;
    }
    while (atomic_load(word) == value)
        dm_futex_wait(word, value, DM_NEVER);
}

void dm_sleep(uint64_t duration)
{
    struct timespec time = timespec_of(duration);

    (void)syscall(SYS_nanosleep, &time, NULL);
}

size_t dm_processors(void)
{
    static _Atomic int processors;

    if (atomic_load_explicit(&processors, memory_order_relaxed) == 0) {
        cpu_set_t set;
        atomic_store(&processors,
                     sched_getaffinity(0, sizeof set, &set) == 0 ? CPU_COUNT(&set) : 2);
    }
    return (size_t)atomic_load_explicit(&processors, memory_order_relaxed);
}

bool dm_spinning_helps(void)
{
    return dm_processors() > 1;
}
