/* Starting, stopping, exiting, and what programs do to a whole process. */
#include "os/sys.h"
#include "support/paging.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>

static void shut_down(struct sample *sample)
{
    CHECK(runtime_threads() > 0);
    CHECK_OK(dmem_shutdown());
    AWAIT(runtime_threads() == 0);
    CHECK_SAMPLE(*sample);
    CHECK(group_of(sample->memory, sample->size) != sample->group);
    CHECK_RESULT(dmem_evict_group(sample->group), DMEM_ERR_BAD_GROUP);
}

Test(life_cycle, shutdown_gives_every_byte_back)
{
    CHECK_OK(dmem_shutdown());
    for_each_state(shut_down);
}

Test(life_cycle, shutdown_ends_holds_and_locks)
{
    struct sample sample = evicted_sample(SMALL, 1);

    CHECK_OK(dmem_hold(sample.memory, PAGE));
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, sample.memory, PAGE));
    CHECK_OK(dmem_shutdown());
    sample.group = group_of(sample.memory, SMALL);
    EVICT(sample);
    CHECK_SAMPLE(sample);
}

static int lowest_free_descriptor(void)
{
    int fd = open("/dev/null", O_RDONLY);

    CHECK(close(fd) == 0);
    return fd;
}

static atomic_int reads_to_go;

/* Each turn begins with a read. */
static bool delay_one_turn(long number, long arguments[6], long *result)
{
    (void)arguments;
    (void)result;
    if (number == SYS_read && --reads_to_go == 0)
        sleep_ms(30);
    return false;
}

static void shut_down_slowly(void *sample)
{
    CHECK_OK(dmem_destroy_group(((struct sample *)sample)->group));
    sleep_ms(2);
    dm_sys_set_hook(delay_one_turn);
    CHECK_OK(dmem_shutdown());
}

/* A child's call thread goes to start the other threads 20 ms after the fork. */
Test(life_cycle, shutdown_ends_just_when_more_threads_are_due)
{
    struct sample sample = resident_sample(SMALL, 1);

    for (int round = 0; round < 24; round++) {
        reads_to_go = 1 + round % 8;
        CHECK_CHILD(start_child(shut_down_slowly, &sample));
    }
}

Test(life_cycle, restarts_leak_nothing)
{
    char *memory = map_filled(SMALL, 1);
    int descriptor = lowest_free_descriptor();
    size_t mappings = 0;

    for (int round = 0; round < 8; round++) {
        CHECK_OK(dmem_evict_group(group_of(memory, SMALL)));
        CHECK_OK(dmem_shutdown());
        if (round == 1)
            mappings = mapping_count();
    }
    CHECK(lowest_free_descriptor() == descriptor);
    /* A sanitizer maps more for each thread that it has seen. */
    if (!DM_SANITIZED)
        CHECK_LE(mapping_count(), mappings);
    CHECK_BYTES(memory, SMALL, 1);
}

static void *make_sample(void *sample)
{
    *(struct sample *)sample = evicted_sample(LARGE, 1);
    CHECK_OK(dmem_prefetch_group(((struct sample *)sample)->group));
    return NULL;
}

Test(life_cycle, the_thread_that_started_the_runtime_may_end)
{
    struct sample sample;

    finish_thread(start_thread(make_sample, &sample));
    CHECK_SAMPLE(sample);
    EVICT(sample);
    CHECK_SAMPLE(sample);
}

static void close_everything(void *argument)
{
    struct sample *inherited = argument;
    struct sample own = evicted_sample(SMALL, 2);

    closefrom(3);
    /* The numbers that were closed come into use again. */
    for (int i = 0; i < 16; i++)
        CHECK(open("/dev/zero", O_RDWR) >= 0);
    CHECK_SAMPLE(own);
    CHECK_CHILD(start_child(check_sample, inherited));
    CHECK_SAMPLE(*inherited);
    refill(&own, 3);
    EVICT(own);
    CHECK_CHILD(start_child(check_sample, &own));
    CHECK_SAMPLE(own);
}

Test(life_cycle, the_program_may_close_every_descriptor)
{
    struct sample sample = evicted_sample(LARGE, 1);

    CHECK_CHILD(start_child(close_everything, &sample));
}

Test(life_cycle, the_runtime_keeps_none_of_the_programs_descriptors_open)
{
    int ends[2];
    char byte;

    CHECK(pipe2(ends, O_NONBLOCK) == 0);
    (void)evicted_sample(SMALL, 1);
    CHECK(close(ends[1]) == 0);
    CHECK(read(ends[0], &byte, 1) == 0);
}

static void wait_for_own_signal(void *unused)
{
    sigset_t set;

    (void)unused;
    (void)evicted_sample(SMALL, 1);
    CHECK(sigemptyset(&set) == 0 && sigaddset(&set, SIGTERM) == 0);
    CHECK(pthread_sigmask(SIG_BLOCK, &set, NULL) == 0);
    CHECK(kill(getpid(), SIGTERM) == 0);
    sleep_ms(10);
    CHECK(sigwaitinfo(&set, NULL) == SIGTERM);
}

Test(life_cycle, the_runtimes_threads_take_no_signals)
{
    CHECK_CHILD(start_child(wait_for_own_signal, NULL));
}

static void page_with_all_locked(void *unused)
{
    struct sample sample = resident_sample(SMALL, 1);
    size_t before = rss();

    (void)unused;
    EVICT(sample);
    CHECK_OK(dmem_destroy_group(sample.group));
    CHECK_OK(dmem_shutdown());
    CHECK(mlockall(MCL_FUTURE) == 0);
    sample.group = group_of(sample.memory, SMALL);
    EVICT(sample);
    CHECK_SAMPLE(sample);
    CHECK_LE(rss(), before + 32 * MIB);
}

Test(life_cycle, mlockall_does_not_fill_the_runtimes_reservations)
{
    SKIP_IF(geteuid() != 0 || DM_SANITIZED, "it needs root, and no sanitizer");
    CHECK_CHILD(start_child(page_with_all_locked, NULL));
}

static void page_until_told(void *stop)
{
    struct sample sample = resident_sample(LARGE, 1);

    for (uint64_t seed = 2; !*(atomic_bool *)stop; seed++) {
        EVICT(sample);
        CHECK_SAMPLE(sample);
        refill(&sample, seed);
    }
}

Test(life_cycle, the_process_may_be_stopped_and_continued)
{
    atomic_bool *stop = map_shared(sizeof *stop);
    pid_t child = start_child(page_until_told, stop);

    for (int i = 0; i < 40; i++) {
        sleep_ms(2);
        CHECK(kill(child, SIGSTOP) == 0);
        /* The stop may never be reported: a thread that waits for its event cannot stop. */
        sleep_ms(2);
        CHECK(kill(child, SIGCONT) == 0);
    }
    *stop = true;
    CHECK_CHILD(child);
}

static void check_program(const char *name, const char *argument)
{
    CHECK_CHILD(start_program((const char *[]){built_path(name), argument, NULL}));
}

Test(life_cycle, exit_is_safe_while_threads_fault)
{
    for (int i = 0; i < 5; i++)
        check_program("test_exit", NULL);
}

Test(life_cycle, dlclose_is_safe)
{
    check_program("test_dlclose", built_path("../lib/libdirectmemory.so"));
}

static void check_allocator(const char *library)
{
    SKIP_IF(DM_SANITIZED, "a sanitizer brings its own malloc");
    if (library != NULL)
        CHECK(setenv("LD_PRELOAD", library, 1) == 0);
    /* Each gives freed memory back at once, so that paging meets madvise and munmap. */
    CHECK(setenv("MALLOC_CONF", "dirty_decay_ms:0,muzzy_decay_ms:5", 1) == 0);
    CHECK(setenv("MIMALLOC_DECOMMIT_DELAY", "0", 1) == 0);
    CHECK(setenv("MIMALLOC_PAGE_RESET", "1", 1) == 0);

    int ending = finish_child(start_program((const char *[]){built_path("test_malloc"), NULL}));
    SKIP_IF(ending == 77, "that allocator is not installed");
    CHECK_EQ((uint64_t)ending, 0);
}

Test(allocators, glibc)
{
    check_allocator(NULL);
}

Test(allocators, jemalloc)
{
    check_allocator("libjemalloc.so.2");
}

Test(allocators, mimalloc)
{
    check_allocator("libmimalloc.so.2");
}
