/*
 * A program that knows nothing of DirectMemory, for tests/daemon/run.c to start with dmemctl run.
 * Its argument names what it does. It is built again with OWN_MALLOC, and with LINKED.
 */
#include "support/support.h"

#ifdef LINKED
#include <directmemory/directmemory.h>
#endif

#include <errno.h>
#include <fcntl.h>
#include <liburing.h>
#include <linux/aio_abi.h>
#include <linux/userfaultfd.h>
#include <locale.h>
#include <printf.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <threads.h>
#include <ucontext.h>

#define BALLAST (20 * MIB)
#define STACK (512 * KIB)

#ifdef OWN_MALLOC
void *__libc_malloc(size_t size);
void *__libc_calloc(size_t nmemb, size_t size);
void *__libc_realloc(void *ptr, size_t size);
void __libc_free(void *ptr);

void *malloc(size_t size)
{
    return __libc_malloc(size);
}

void *calloc(size_t nmemb, size_t size)
{
    return __libc_calloc(nmemb, size);
}

void *realloc(void *ptr, size_t size)
{
    return __libc_realloc(ptr, size);
}

void free(void *ptr)
{
    __libc_free(ptr);
}
#endif

/* Enough to make the process a large one. Only its first part has a pattern. */
static char *ballast;
#define FILLED (4 * MIB)

static void grow_large(void)
{
    ballast = map_memory(BALLAST);
    fill(ballast, FILLED, 1);
}

static void check_ballast(void *unused)
{
    (void)unused;
    CHECK_BYTES(ballast, FILLED, 1);
}

/* Returns once memory that is newer than all the rest has left. */
static void idle(void)
{
    char *newest = map_filled(64 * KIB, 9);

    AWAIT(is_absent(newest, 64 * KIB) && is_absent(ballast, FILLED));
}

static size_t thread_count(void)
{
    return proc_value("/proc/self/status", "Threads:");
}

static char *allocate_filled(size_t size, uint64_t seed)
{
    char *block = malloc(size);

    CHECK(block != NULL);
    fill(block, size, seed);
    return block;
}

/* ---- Memory of all kinds ---- */

static void stay_small(void)
{
    for (int i = 0; i < 100; i++)
        free(allocate_filled(MIB, 1));
    CHECK_EQ(thread_count(), 1);
}

static char data[8 * MIB];

static void *allocate_on_thread(void *block)
{
    *(char **)block = allocate_filled(100 * KIB, 5);
    return NULL;
}

static void sleep_and_wake(void)
{
    static char *small[512];
    char *of_thread;
    int lowest = dup(0);

    CHECK(close(lowest) == 0);
    grow_large();
    fill(data, sizeof data, 2);
    char *large = allocate_filled(24 * MIB, 3);
    for (size_t i = 0; i < COUNT(small); i++)
        small[i] = allocate_filled(32 * KIB, 10 + i);
    finish_thread(start_thread(allocate_on_thread, &of_thread));

    size_t warm = rss();
    idle();
    AWAIT(rss() < 16 * MIB || rss() + 40 * MIB < warm);
    CHECK_BYTES(data, sizeof data, 2);
    CHECK_BYTES(large, 24 * MIB, 3);
    CHECK_BYTES(of_thread, 100 * KIB, 5);
    for (size_t i = 0; i < COUNT(small); i++)
        CHECK_BYTES(small[i], 32 * KIB, 10 + i);
    CHECK(dup(0) == lowest);
}

/* Requests come less often than the idle time, as they do while a peer waits for its own pages. */
static void serve_now_and_then(void)
{
    enum { REQUESTS = 30 };
    char *memory = map_filled(BALLAST, 1);
    size_t cold = 0;

    AWAIT(is_absent(memory, BALLAST));
    for (int i = 0; i < REQUESTS; i++) {
        cold += resident_bytes(memory, BALLAST) < BALLAST / 2;
        for (size_t offset = 0; offset < BALLAST; offset += PAGE)
            (void)peek(memory + offset);
        sleep_ms(40);
    }
    CHECK_LE(cold, REQUESTS / 2);
    AWAIT(is_absent(memory, BALLAST));
    CHECK_BYTES(memory, BALLAST, 1);
}

static void remap(void)
{
    grow_large();
    char *block = allocate_filled(3 * MIB, 2);
    char *mapped = map_filled(2 * MIB, 3);
    idle();
    CHECK((block = realloc(block, 40 * MIB)) != NULL);
    CHECK((mapped = mremap(mapped, 2 * MIB, 6 * MIB, MREMAP_MAYMOVE)) != MAP_FAILED);
    fill_part(mapped, 2 * MIB, 2 * MIB, 3);
    AWAIT(is_absent(mapped, 4 * MIB));
    CHECK(madvise(mapped, MIB, MADV_DONTNEED) == 0);
    CHECK_BYTES(block, 3 * MIB, 2);
    CHECK_BYTES(mapped, MIB, 0);
    CHECK_PART(mapped, MIB, 3 * MIB, 3);
    CHECK_PART(mapped, 4 * MIB, 2 * MIB, 0);
    free(block);

    /* The part that is opened later is one mapping with the rest, unless only that is paged. */
    char *partly = map_filled(2 * MIB, 4);
    CHECK(mprotect(partly + MIB, MIB, PROT_NONE) == 0);
    AWAIT(is_absent(partly, MIB));
    CHECK(mprotect(partly + MIB, MIB, PROT_READ | PROT_WRITE) == 0);
    CHECK((partly = mremap(partly, 2 * MIB, 8 * MIB, MREMAP_MAYMOVE)) != MAP_FAILED);
    CHECK_BYTES(partly, 2 * MIB, 4);
}

#define GROWTH (48 * MIB)

static void *grow_by_small_blocks(void *unused)
{
    char **blocks = calloc(GROWTH / 2 / 4000, sizeof *blocks);

    CHECK(blocks != NULL);
    for (size_t i = 0; i < GROWTH / 2 / 4000; i++)
        blocks[i] = allocate_filled(4000, 1 + i);
    for (size_t i = 0; i < GROWTH / 2 / 4000; i += 16)
        CHECK_BYTES(blocks[i], 4000, 1 + i);
    free(blocks);
    return unused;
}

/* Prints its peak of RAM beyond what it began with. */
static void grow_fast(void)
{
    size_t before = peak_rss();
    pthread_t threads[2];

    for (size_t i = 0; i < COUNT(threads); i++)
        threads[i] = start_thread(grow_by_small_blocks, NULL);
    (void)grow_by_small_blocks(NULL);
    for (size_t i = 0; i < COUNT(threads); i++)
        finish_thread(threads[i]);

    char *large = allocate_filled(GROWTH, 2);
    char *populated = mmap(NULL, GROWTH, PROT_READ | PROT_WRITE,
                           MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    CHECK(populated != MAP_FAILED);
    CHECK_BYTES(large, GROWTH, 2);
    free(large);
    printf("%zu\n", peak_rss() - before);
}

static void make_system_calls(void)
{
    int fd = open(test_path("file"), O_RDWR | O_CREAT | O_DIRECT, 0600);
    char *buffer = map_memory(FILLED);
    aio_context_t context = 0;
    struct io_event event;

    if (fd < 0)
        fd = open(test_path("file"), O_RDWR | O_CREAT, 0600);
    grow_large();
    idle();
    CHECK(pwrite(fd, ballast, FILLED, 0) == FILLED);
    for (int round = 0; round < 3; round++) {
        struct iocb request = {.aio_lio_opcode = IOCB_CMD_PREAD,
                               .aio_fildes = (uint32_t)fd,
                               .aio_buf = (uintptr_t)buffer,
                               .aio_nbytes = FILLED};
        fill(buffer, FILLED, 2);
        AWAIT(is_absent(buffer, FILLED));
        if (context == 0 && syscall(SYS_io_setup, 1, &context) != 0) {
            CHECK(pread(fd, buffer, FILLED, 0) == FILLED);
        } else {
            CHECK(syscall(SYS_io_submit, context, 1, &(struct iocb *){&request}) == 1);
            CHECK(syscall(SYS_io_getevents, context, 1, 1, &event, NULL) == 1);
            CHECK_EQ((uint64_t)event.res, FILLED);
        }
        idle();
        CHECK_BYTES(buffer, FILLED, 1);
    }
}

/* The kernel keeps the pages that it was given, so one that was evicted would miss the read. */
static void use_fixed_buffers(void)
{
    struct iovec buffer = {map_filled(8 * PAGE, 2), 8 * PAGE};
    int fd = memfd_create("source", 0);
    struct io_uring_cqe *completion;
    struct io_uring ring;

    grow_large();
    AWAIT(is_absent(buffer.iov_base, buffer.iov_len));
    CHECK(write(fd, ballast, buffer.iov_len) == (ssize_t)buffer.iov_len);
    if (io_uring_queue_init(1, &ring, 0) != 0 ||
        io_uring_register_buffers(&ring, &buffer, 1) != 0) {
        printf("no io_uring");
        return;
    }
    idle();
    CHECK(is_resident(buffer.iov_base, buffer.iov_len));
    io_uring_prep_read_fixed(io_uring_get_sqe(&ring), fd, buffer.iov_base, (unsigned)buffer.iov_len,
                             0, 0);
    CHECK(io_uring_submit(&ring) == 1 && io_uring_wait_cqe(&ring, &completion) == 0);
    CHECK_EQ((uint64_t)completion->res, buffer.iov_len);
    CHECK(io_uring_unregister_buffers(&ring) == 0);
    idle();
    CHECK_BYTES(buffer.iov_base, buffer.iov_len, 1);
}

static int print_nothing(FILE *stream, const struct printf_info *info, const void *const *arguments)
{
    return stream == NULL || info == NULL || arguments == NULL;
}

static int take_nothing(const struct printf_info *info, size_t count, int *types, int *sizes)
{
    return info == NULL && count == 0 && types == sizes;
}

/* Each of these gives the C library memory from malloc that any thread may read. */
static void customize_the_c_library(void)
{
    char *before = allocate_filled(64 * KIB, 2);

    CHECK(register_printf_specifier('Y', print_nothing, take_nothing) == 0);
    CHECK(setenv("DMEM_STORE_DIR", "/does/not/exist", true) == 0);
    (void)setlocale(LC_ALL, "C.UTF-8");
    grow_large();
    for (int round = 0; round < 3; round++) {
        idle();
        fill(ballast + FILLED, MIB, 3);
        CHECK(madvise(ballast + FILLED, MIB, MADV_FREE) == 0);
        CHECK_CHILD(start_child(check_ballast, NULL));
    }
    CHECK_BYTES(before, 64 * KIB, 2);
    free(before);
}

/* ---- What has to stay ---- */

static void lock_memory(void)
{
    grow_large();
    idle();
    CHECK(mlock(ballast + FILLED - 4 * PAGE, 4 * PAGE) == 0);
    AWAIT(is_absent(ballast, FILLED - 2 * MIB));
    CHECK(is_resident(ballast + FILLED - 4 * PAGE, 4 * PAGE));
    CHECK(munlock(ballast + FILLED - 4 * PAGE, 4 * PAGE) == 0);
    if (mlockall(MCL_CURRENT) == 0) {
        CHECK(is_resident(ballast, BALLAST));
        CHECK(munlockall() == 0);
        idle();
    }
    check_ballast(NULL);
}

static pthread_mutex_t *new_mutex(int protocol, int robustness)
{
    pthread_mutex_t *mutex = (pthread_mutex_t *)(void *)(map_filled(MIB, 2) + MIB / 2);
    pthread_mutexattr_t attributes;

    idle();
    CHECK(pthread_mutexattr_init(&attributes) == 0);
    CHECK(pthread_mutexattr_setprotocol(&attributes, protocol) == 0);
    CHECK(pthread_mutexattr_setrobust(&attributes, robustness) == 0);
    CHECK(pthread_mutex_init(mutex, &attributes) == 0);
    return mutex;
}

static void *die_with(void *mutex)
{
    CHECK(pthread_mutex_lock(mutex) == 0);
    idle();
    return NULL;
}

static void *pass_through(void *mutex)
{
    CHECK(pthread_mutex_lock(mutex) == 0 && pthread_mutex_unlock(mutex) == 0);
    return NULL;
}

static void use_mutexes(void)
{
    grow_large();
    pthread_mutex_t *robust = new_mutex(PTHREAD_PRIO_NONE, PTHREAD_MUTEX_ROBUST);
    finish_thread(start_thread(die_with, robust));
    CHECK(pthread_mutex_trylock(robust) == EOWNERDEAD);

    pthread_mutex_t *inheriting = new_mutex(PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_STALLED);
    CHECK(pthread_mutex_lock(inheriting) == 0);
    pthread_t waiter = start_thread(pass_through, inheriting);
    idle();
    CHECK(is_resident(inheriting, PAGE));
    CHECK(pthread_mutex_unlock(inheriting) == 0);
    finish_thread(waiter);
}

static void *idle_on_stack(void *unused)
{
    char local[64 * KIB];

    fill(local, sizeof local, 3);
    idle();
    CHECK(is_resident((void *)dm_round_up((uintptr_t)local, PAGE), 32 * KIB));
    CHECK_BYTES(local, sizeof local, 3);
    return unused;
}

static void run_thread(char *stack, size_t guard)
{
    pthread_attr_t attributes;
    pthread_t thread;

    CHECK(pthread_attr_init(&attributes) == 0);
    CHECK(pthread_attr_setguardsize(&attributes, guard) == 0);
    CHECK(stack == NULL || pthread_attr_setstack(&attributes, stack, STACK) == 0);
    CHECK(pthread_create(&thread, &attributes, idle_on_stack, NULL) == 0);
    finish_thread(thread);
}

static void run_thread_in_child(void *unused)
{
    run_thread(NULL, PAGE);
    check_ballast(unused);
}

static void notify(union sigval semaphore)
{
    if (ballast != NULL)
        (void)idle_on_stack(NULL);
    CHECK(sem_post(semaphore.sival_ptr) == 0);
}

static void set_off(timer_t timer, sem_t *notified)
{
    CHECK(timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 1}, NULL) == 0);
    CHECK(sem_wait(notified) == 0);
}

static int idle_in_c11_thread(void *unused)
{
    return idle_on_stack(unused) != NULL;
}

static void use_stacks(void)
{
    char *stack = map_filled(STACK, 2);
    static sem_t notified;
    struct sigevent event = {.sigev_notify = SIGEV_THREAD,
                             .sigev_notify_function = notify,
                             .sigev_value.sival_ptr = &notified};
    timer_t timer;
    thrd_t thread;

    /* This leaves a thread of the C library's own, and a stack in its cache. */
    CHECK(sem_init(&notified, 0, 0) == 0 && timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    set_off(timer, &notified);
    AWAIT(thread_count() == 2);
    grow_large();
    set_off(timer, &notified);
    CHECK(thrd_create(&thread, idle_in_c11_thread, NULL) == thrd_success);
    CHECK(thrd_join(thread, NULL) == thrd_success);
    run_thread(NULL, 0);
    run_thread(NULL, PAGE);
    run_thread(stack, 0);
    idle();
    CHECK_CHILD(start_child(run_thread_in_child, NULL));

    /* Once it is used for something else, a stack of the program's is ordinary memory. */
    fill(stack, STACK, 4);
    AWAIT(is_absent(stack, STACK));
    CHECK_BYTES(stack, STACK, 4);
}

static void on_signal(int signal)
{
    (void)signal;
    check_ballast(NULL);
}

static void use_signal_stack(void)
{
    stack_t stack = {.ss_sp = map_filled(STACK, 2), .ss_size = STACK};

    grow_large();
    AWAIT(is_absent(stack.ss_sp, STACK));
    CHECK(sigaltstack(&stack, NULL) == 0);
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = on_signal, .sa_flags = SA_ONSTACK},
                    NULL) == 0);
    idle();
    CHECK(is_resident(stack.ss_sp, STACK));
    CHECK(raise(SIGUSR1) == 0);

    /* What is mapped in its place is paged again. */
    CHECK(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) == 0);
    CHECK(munmap(stack.ss_sp, STACK) == 0);
    CHECK(mmap(stack.ss_sp, STACK, PROT_READ | PROT_WRITE,
               MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0) == stack.ss_sp);
    fill(stack.ss_sp, STACK, 3);
    AWAIT(is_absent(stack.ss_sp, STACK));
}

static void in_coroutine(void)
{
    char local[64 * KIB];

    fill(local, sizeof local, 3);
    for (int round = 0; round < 2; round++) {
        free(allocate_filled(8 * MIB, 4));
        idle();
        pid_t child = fork();
        CHECK_BYTES(local, sizeof local, 3);
        check_ballast(NULL);
        if (child == 0)
            _exit(0);
        CHECK_CHILD(child);
    }
}

static void use_coroutine(void)
{
    static ucontext_t caller, coroutine;

    grow_large();
    CHECK(getcontext(&coroutine) == 0);
    coroutine.uc_stack = (stack_t){.ss_sp = map_filled(STACK, 2), .ss_size = STACK};
    coroutine.uc_link = &caller;
    makecontext(&coroutine, in_coroutine, 0);
    AWAIT(is_absent(coroutine.uc_stack.ss_sp, STACK));
    CHECK(swapcontext(&caller, &coroutine) == 0);
}

static void use_own_userfaultfd(void)
{
    int fd = (int)syscall(SYS_userfaultfd, O_CLOEXEC | O_NONBLOCK | UFFD_USER_MODE_ONLY);
    char *memory = map_memory(2 * MIB);
    struct uffdio_register request = {
        {(uintptr_t)memory, 2 * MIB}, UFFDIO_REGISTER_MODE_MISSING, 0};

    grow_large();
    fill(memory, 2 * MIB, 2);
    AWAIT(is_absent(memory, 2 * MIB));
    CHECK(fd >= 0 && ioctl(fd, UFFDIO_API, &(struct uffdio_api){.api = UFFD_API}) == 0);
    CHECK(ioctl(fd, UFFDIO_REGISTER, &request) == 0);
    CHECK(madvise(memory, PAGE, MADV_DONTNEED) == 0);
    idle();

    size_t page = PAGE;
    struct uffdio_copy copy = {.dst = (uintptr_t)memory, .src = (uintptr_t)ballast, .len = page};
    CHECK(ioctl(fd, UFFDIO_COPY, &copy) == 0);
    CHECK_BYTES(memory, PAGE, 1);
    CHECK_PART(memory, PAGE, 2 * MIB - PAGE, 2);
}

/* ---- Children ---- */

static char *neighbours[3];
static char *wiped;

static void *set_late_key(void *key)
{
    neighbours[0] = allocate_filled(1000, 20);
    CHECK(pthread_setspecific(*(pthread_key_t *)key, key) == 0);
    neighbours[1] = allocate_filled(1000, 21);
    while (true)
        (void)pause();
}

static void page_in_child(void *generations)
{
    for (size_t i = 0; i < COUNT(neighbours); i++)
        CHECK_BYTES(neighbours[i], 1000, 20 + i);
    CHECK_BYTES(wiped, MIB, 0);
    check_ballast(NULL);
    idle();
    if (generations != NULL)
        CHECK_CHILD(start_child(page_in_child, NULL));
    check_ballast(NULL);
}

/* Before any handler, a child writes to each stream's lock, and to other threads' keys. */
static void make_forks(void)
{
    static pthread_key_t key;

    grow_large();
    wiped = map_filled(MIB, 2);
    for (int i = 0; i < 40; i++)
        CHECK(pthread_key_create(&key, NULL) == 0);
    (void)start_thread(set_late_key, &key);
    AWAIT(*(char *volatile *)&neighbours[1] != NULL);

    FILE *stream = fopen(test_path("stream"), "w");
    neighbours[2] = allocate_filled(1000, 22);
    idle();
    CHECK(madvise(wiped, MIB, MADV_WIPEONFORK) == 0);
    idle();
    CHECK_CHILD(start_child(page_in_child, &key));
    CHECK_BYTES(wiped, MIB, 2);
    CHECK(stream != NULL && fclose(stream) == 0);
}

static int check_in_clone(void *unused)
{
    check_ballast(unused);
    free(allocate_filled(8 * MIB, 2));
    return 0;
}

static void finish_raw_fork(long child)
{
    if (child == 0)
        _exit(check_in_clone(NULL));
    CHECK_CHILD((pid_t)child);
    idle();
}

static void make_raw_forks(void)
{
    char *stack = map_filled(STACK, 2);

    grow_large();
    idle();
#if __GLIBC_PREREQ(2, 34)
    finish_raw_fork(_Fork());
#endif
    finish_raw_fork(syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0));
    finish_raw_fork(clone(check_in_clone, stack + STACK, SIGCHLD, NULL));
    finish_raw_fork(clone(check_in_clone, stack + STACK, CLONE_VM | CLONE_VFORK | SIGCHLD, NULL));
    CHECK(system("exit 3") == 3 << 8);
}

static atomic_bool forking_is_over;

static void *allocate_briefly(void *unused)
{
    char *block = allocate_filled(300 * KIB, 6);

    CHECK_BYTES(block, 300 * KIB, 6);
    free(block);
    return unused;
}

static void *churn(void *unused)
{
    while (!forking_is_over)
        finish_thread(start_thread(allocate_briefly, NULL));
    return unused;
}

static void fork_among_threads(void)
{
    pthread_t threads[] = {start_thread(churn, NULL), start_thread(churn, NULL)};

    grow_large();
    for (int i = 0; i < 8; i++) {
        AWAIT(!is_resident(ballast, FILLED));
        CHECK_CHILD(start_child(check_ballast, NULL));
    }
    forking_is_over = true;
    for (size_t i = 0; i < COUNT(threads); i++)
        finish_thread(threads[i]);
}

/* It needs no privilege, and fails only if there is another thread. */
static void unshare_memory(void)
{
    grow_large();
    idle();
    CHECK(unshare(CLONE_VM) == 0 || errno == EPERM);
    check_ballast(NULL);
    idle();
    check_ballast(NULL);
}

static void write_ballast(void *unused)
{
    int fd = memfd_create("copy", 0);

    sleep_ms(50);
    CHECK(write(fd, ballast, FILLED) == FILLED);
    check_ballast(unused);
}

static void drop_privilege(void)
{
    grow_large();
    idle();
    CHECK(geteuid() != 0 || setuid(65534) == 0 || errno == EINVAL);
    CHECK_CHILD(start_child(write_ballast, NULL));
    check_ballast(NULL);
}

static void *outlive_main(void *unused)
{
    idle();
    check_ballast(NULL);
    printf("the last thread ends");
    return unused;
}

static void end_main_thread(void)
{
    grow_large();
    (void)start_thread(outlive_main, NULL);
    pthread_exit(NULL);
}

/* ---- For the test to look at from outside ---- */

static void wait_for_signal(void)
{
    sigset_t signals;
    int signal;

    CHECK(sigemptyset(&signals) == 0 && sigaddset(&signals, SIGUSR1) == 0);
    CHECK(sigprocmask(SIG_BLOCK, &signals, NULL) == 0);
    char *block = allocate_filled(48 * MIB, 2);
    CHECK(puts("ready") >= 0 && fflush(stdout) == 0);
    CHECK(sigwait(&signals, &signal) == 0);
    CHECK_BYTES(block, 48 * MIB, 2);
    free(block);
}

#ifdef LINKED
static char *grouped;

static void check_both(void *unused)
{
    CHECK_BYTES(grouped, 4 * MIB, 2);
    check_ballast(unused);
}

static void use_groups(void)
{
    dmem_group_info info;
    dmem_group group;

    grow_large();
    grouped = map_filled(4 * MIB, 2);
    AWAIT(is_absent(grouped, 4 * MIB));
    CHECK_OK(dmem_create_group(0, &group, 1, &(dmem_block){grouped, 4 * MIB}));
    CHECK_OK(dmem_next_group(0, &info, sizeof info));
    CHECK_EQ(info.group, group);
    CHECK_RESULT(dmem_next_group(group, &info, sizeof info), DMEM_ERR_NOT_FOUND);
    for (int round = 0; round < 2; round++) {
        idle();
        CHECK(is_resident(grouped, 4 * MIB));
        CHECK_OK(dmem_evict_group(group));
        CHECK(is_absent(grouped, 4 * MIB));
        idle();
        CHECK_CHILD(start_child(check_both, NULL));
        check_both(NULL);
    }
}
#endif

#define SCENARIO(function)  \
    {                       \
#function, function \
    }

static const struct {
    const char *name;
    void (*run)(void);
} scenarios[] = {
    SCENARIO(stay_small),         SCENARIO(sleep_and_wake),
    SCENARIO(serve_now_and_then), SCENARIO(remap),
    SCENARIO(grow_fast),          SCENARIO(make_system_calls),
    SCENARIO(use_fixed_buffers),  SCENARIO(customize_the_c_library),
    SCENARIO(lock_memory),        SCENARIO(use_mutexes),
    SCENARIO(use_stacks),         SCENARIO(use_signal_stack),
    SCENARIO(use_coroutine),      SCENARIO(use_own_userfaultfd),
    SCENARIO(make_forks),         SCENARIO(make_raw_forks),
    SCENARIO(fork_among_threads), SCENARIO(unshare_memory),
    SCENARIO(drop_privilege),     SCENARIO(end_main_thread),
    SCENARIO(wait_for_signal),
#ifdef LINKED
    SCENARIO(use_groups),
#endif
};

int main(int argc, char **argv)
{
    set_time_out(25);
    for (size_t i = 0; argc == 2 && i < COUNT(scenarios); i++) {
        if (strcmp(argv[1], scenarios[i].name) == 0) {
            scenarios[i].run();
            return 0;
        }
    }
    FAIL("there is no such scenario");
}
