/* A child sees every byte as of the fork, whatever either side does next. */
#include "support/disk.h"
#include "support/paging.h"

#include <criterion/criterion.h>

#include <spawn.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>

/* Lets a child go on. */
static atomic_bool *go;

static void make_flag(void)
{
    go = map_shared(sizeof *go);
}

TestSuite(fork, .init = make_flag);

static void use_the_handle(void *argument)
{
    struct sample *sample = argument;

    CHECK_SAMPLE(*sample);
    EVICT(*sample);
    CHECK_SAMPLE(*sample);
    refill(sample, sample->seed + 1000);
    EVICT(*sample);
    CHECK_OK(dmem_destroy_group(sample->group));
    CHECK_SAMPLE(*sample);
}

static void fork_and_change_the_child(struct sample *sample)
{
    CHECK_CHILD(start_child(use_the_handle, sample));
    use_the_handle(sample);
}

Test(fork, a_childs_handles_work_and_its_changes_stay_its_own)
{
    for_each_state(fork_and_change_the_child);
}

static void check_later(void *sample)
{
    AWAIT(*go);
    check_sample(sample);
}

static void fork_and_change_the_parent(struct sample *sample)
{
    pid_t child;

    *go = false;
    child = start_child(check_later, sample);
    EVICT(*sample);
    for (uint64_t seed = 1; seed < 3; seed++) {
        CHECK_SAMPLE(*sample);
        refill(sample, seed);
        EVICT(*sample);
    }
    CHECK_OK(dmem_discard_group(sample->group));
    (void)evicted_sample(sample->size, 3);
    *go = true;
    CHECK_CHILD(child);
}

Test(fork, the_parent_may_rewrite_and_evict_again)
{
    for_each_state(fork_and_change_the_parent);
}

Test(fork, the_parent_may_shut_down)
{
    struct sample sample = evicted_sample(LARGE, 1);
    pid_t child = start_child(check_later, &sample);

    CHECK_OK(dmem_shutdown());
    *go = true;
    CHECK_CHILD(child);
}

static void check_nothing_loaded(void *argument)
{
    struct sample *sample = argument;

    CHECK(left_ram(sample));
    CHECK_EQ(disk_reads.calls + disk_writes.calls, 0);
}

Test(fork, nothing_is_loaded_or_written_for_it)
{
    struct sample sample = evicted_sample(LARGE, 1);

    (void)resident_sample(LARGE, 2);
    watch_disk();
    CHECK_CHILD(start_child(check_nothing_loaded, &sample));
    check_nothing_loaded(&sample);
}

/* Each generation adds an evicted sample, starts the next, and exits before that has read any. */
static struct sample heritage[4];
static size_t generation;

static void descend(void *unused)
{
    heritage[generation] = evicted_sample(SMALL, generation + 1);
    if (++generation < COUNT(heritage)) {
        (void)start_child(descend, unused);
        refill(&heritage[0], 99);
        EVICT(heritage[0]);
        return;
    }
    AWAIT(*go);
    for (size_t i = 0; i < COUNT(heritage); i++)
        use_the_handle(&heritage[i]);
}

Test(fork, descendants_outlive_their_ancestors)
{
    CHECK(prctl(PR_SET_CHILD_SUBREAPER, 1) == 0);
    (void)start_child(descend, NULL);
    for (size_t ended = 0; ended < COUNT(heritage); ended++) {
        int status;
        *go = ended == COUNT(heritage) - 1;
        CHECK(wait(&status) > 0 && status == 0);
    }
}

static void pass_on(void *sample)
{
    (void)start_child(check_later, sample);
}

Test(fork, a_grandchild_keeps_its_bytes_when_the_child_is_gone)
{
    struct sample sample = evicted_sample(SMALL, 1);
    int status;

    CHECK(prctl(PR_SET_CHILD_SUBREAPER, 1) == 0);
    CHECK_CHILD(start_child(pass_on, &sample));
    for (uint64_t seed = 2; seed < 10; seed++) {
        refill(&sample, seed);
        EVICT(sample);
        sleep_ms(5);
    }
    *go = true;
    CHECK(wait(&status) > 0 && status == 0);
}

static void fork_again(void *argument)
{
    struct sample *sample = argument;

    if (sample->seed % 2 == 0)
        EVICT(*sample);
    CHECK_CHILD(start_child(use_the_handle, sample));
}

/* Under a sanitizer, a fork in the midst of that leaves the grandchild with a lock taken. */
Test(fork, a_child_may_fork_while_its_threads_are_starting)
{
    struct sample sample = resident_sample(SMALL, 1);

    for (uint64_t seed = 2; seed < 10; seed++) {
        refill(&sample, seed);
        CHECK_CHILD(start_child(fork_again, &sample));
    }
}

Test(fork, each_child_has_the_bytes_of_its_own_moment)
{
    struct sample sample = resident_sample(SMALL, 1);
    pid_t children[12];

    for (size_t i = 0; i < COUNT(children); i++) {
        refill(&sample, i + 2);
        EVICT(sample);
        children[i] = start_child(check_later, &sample);
    }
    *go = true;
    for (size_t i = 0; i < COUNT(children); i++)
        CHECK_CHILD(children[i]);
}

Test(fork, the_store_is_reused_once_children_are_gone, .init = pin_disk)
{
    struct sample sample = evicted_sample(2 * MIB, 1);
    int store = open_store();
    struct stat status;

    for (uint64_t seed = 2; seed < 22; seed++) {
        CHECK_CHILD(start_child(check_sample, &sample));
        refill(&sample, seed);
        EVICT(sample);
    }
    CHECK(fstat(store, &status) == 0);
    CHECK_LE((uint64_t)status.st_blocks * 512, 10 * sample.size);
}

static void check_unlocked(void *argument)
{
    struct sample *sample = argument;

    CHECK_RESULT(dmem_unlock(sample->memory), DMEM_ERR_NOT_LOCKED);
    use_the_handle(sample);
}

Test(fork, a_child_inherits_no_lock)
{
    struct sample sample = resident_sample(SMALL, 1);

    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, sample.memory, SMALL));
    CHECK_CHILD(start_child(check_unlocked, &sample));
    CHECK_RESULT(dmem_evict_group(sample.group), DMEM_ERR_BUSY);
}

static void check_within_working_set(void *argument)
{
    struct sample *sample = argument;

    CHECK_SAMPLE(*sample);
    refill(sample, 2);
    CHECK_LE(resident_bytes(sample->memory, sample->size), sample->size / 2);
    CHECK_SAMPLE(*sample);
}

Test(fork, a_child_keeps_to_the_working_set)
{
    struct sample sample = resident_sample(16 * MIB, 1);

    set_working_set(4 * MIB);
    CHECK_CHILD(start_child(check_within_working_set, &sample));
}

static void check_left_out(void *argument)
{
    struct sample *sample = argument;
    size_t half = sample->size / 2;

    CHECK_BYTES(sample->memory, half, sample->seed);
    CHECK(signal_from_read(sample->memory + half) == SIGSEGV);
    CHECK_OK(dmem_evict_group(sample->group));
    CHECK_OK(dmem_destroy_group(sample->group));
    CHECK_BYTES(sample->memory, half, sample->seed);
}

static void fork_without_a_half(struct sample *sample)
{
    CHECK(madvise(sample->memory + sample->size / 2, sample->size / 2, MADV_DONTFORK) == 0);
    CHECK_CHILD(start_child(check_left_out, sample));
    CHECK_SAMPLE(*sample);
}

Test(fork, dont_fork_is_obeyed)
{
    for_each_state(fork_without_a_half);
}

/* The manual promises it only for pages that are in place. */
Test(fork, wipe_on_fork_is_obeyed_for_held_pages)
{
    struct sample sample = evicted_sample(SMALL, 1);
    struct sample wiped = {sample.group, sample.memory, SMALL, 0};

    CHECK(madvise(sample.memory, SMALL, MADV_WIPEONFORK) == 0);
    CHECK_OK(dmem_hold(sample.memory, SMALL));
    CHECK_CHILD(start_child(check_sample, &wiped));
    CHECK_SAMPLE(sample);
}

static struct sample for_handlers[3];

static void read_in_prepare(void)
{
    CHECK_SAMPLE(for_handlers[0]);
    CHECK(madvise(for_handlers[0].memory, SMALL, MADV_DONTNEED) == 0);
    for_handlers[0].seed = 0;
}

static void read_in_parent(void)
{
    CHECK_SAMPLE(for_handlers[1]);
}

static void read_in_child(void)
{
    CHECK_SAMPLE(for_handlers[2]);
}

Test(fork, the_programs_own_handlers_may_use_evicted_memory)
{
    /* Before the first call, as a program's start-up code would. */
    CHECK(pthread_atfork(read_in_prepare, read_in_parent, read_in_child) == 0);
    for (size_t i = 0; i < COUNT(for_handlers); i++)
        for_handlers[i] = evicted_sample(SMALL, i + 1);
    CHECK_CHILD(start_child(check_sample, &for_handlers[0]));
}

static void *fork_from_here(void *sample)
{
    CHECK_CHILD(start_child(use_the_handle, sample));
    return NULL;
}

Test(fork, any_thread_may_fork)
{
    struct sample sample = evicted_sample(SMALL, 1);

    finish_thread(start_thread(fork_from_here, &sample));
    CHECK_SAMPLE(sample);
}

Test(fork, other_programs_start_and_nothing_is_loaded)
{
    const char *const command[] = {"sh", "-c", "exit 7", NULL};
    struct sample sample = evicted_sample(LARGE, 1);
    pid_t child;

    CHECK(WEXITSTATUS(system("exit 7")) == 7);
    CHECK(posix_spawnp(&child, "sh", NULL, NULL, (char *const *)command, environ) == 0);
    CHECK_ENDING(child, 7);
    CHECK_ENDING(start_program(command), 7);
    CHECK(is_absent(sample.memory, LARGE));
    use_the_handle(&sample);
}

Test(fork, no_descriptor_survives_exec)
{
    const char *const command[] = {
        "sh", "-c", "! ls -l /proc/self/fd/ | grep -e userfaultfd -e io_uring -e dmem-tests", NULL};
    struct sample sample = evicted_sample(SMALL, 1);

    CHECK_CHILD(start_program(command));
    CHECK_SAMPLE(sample);
}

Test(fork, a_child_made_without_handlers_does_not_harm_the_parent)
{
    struct sample evicted = evicted_sample(LARGE, 1);
    struct sample resident = resident_sample(LARGE, 3);
    pid_t child = (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);

    if (child == 0) {
        bool intact = wrong_bytes(resident.memory, 0, LARGE, resident.seed) == 0;
        (void)syscall(SYS_munmap, evicted.memory, LARGE);
        (void)syscall(SYS_exit_group, !intact);
    }
    CHECK_CHILD(child);
    use_the_handle(&evicted);
    use_the_handle(&resident);
}

static void fork_with_few_descriptors(void *sample)
{
    for (int spare = 0; spare < 8; spare++) {
        int lowest = dup(STDERR_FILENO);
        struct rlimit limit;

        set_context("%d descriptors to spare", spare);
        CHECK(close(lowest) == 0 && getrlimit(RLIMIT_NOFILE, &limit) == 0);
        CHECK(setrlimit(RLIMIT_NOFILE,
                        &(struct rlimit){(rlim_t)(lowest + spare), limit.rlim_max}) == 0);
        /* It may have to end, but it must not read zeros. */
        int ending = finish_child(start_child(check_sample, sample));
        CHECK(ending == 0 || ending == KILLED_BY(SIGBUS) || ending == KILLED_BY(SIGSEGV));
        CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
    }
    use_the_handle(sample);
}

Test(fork, a_lack_of_descriptors_never_gives_a_child_wrong_bytes)
{
    struct sample sample = evicted_sample(SMALL, 1);

    CHECK_CHILD(start_child(fork_with_few_descriptors, &sample));
}

static void become_nobody(void *argument)
{
    struct sample *sample = argument;

    CHECK(setgid(65534) == 0 && setuid(65534) == 0);
    CHECK_CHILD(start_child(check_sample, sample));
    CHECK_SAMPLE(*sample);
    refill(sample, 2);
    /* The store's folder is closed to it now. */
    (void)dmem_evict_group(sample->group);
    CHECK_SAMPLE(*sample);
}

Test(fork, a_child_may_give_up_its_privileges)
{
    SKIP_IF(geteuid() != 0, "there are none to give up");
    struct sample sample = evicted_sample(SMALL, 1);

    CHECK_CHILD(start_child(become_nobody, &sample));
}

static struct sample busy[4];
static atomic_bool stop;

static void *fault_and_allocate(void *argument)
{
    struct sample *sample = argument;

    while (!stop) {
        /* The allocator's lock is held while its memory faults, and fork takes that lock. */
        char *block = malloc(100000);
        dmem_group group;
        CHECK(block != NULL);
        group = group_of(block, 100000);
        CHECK_OK(dmem_evict_group(sample->group));
        CHECK_SAMPLE(*sample);
        CHECK_OK(dmem_evict_group(group));
        free(block);
        CHECK_OK(dmem_destroy_group(group));
    }
    return NULL;
}

static void check_busy(void *unused)
{
    (void)unused;
    for (size_t i = 0; i < COUNT(busy); i++)
        use_the_handle(&busy[i]);
}

Test(fork, works_while_other_threads_fault)
{
    pthread_t threads[COUNT(busy)];

    SKIP_IF(DM_SANITIZED, "a sanitizer's allocator is not safe against fork");
    for (size_t i = 0; i < COUNT(busy); i++)
        busy[i] = evicted_sample(SMALL, i + 1);
    for (size_t i = 0; i < COUNT(busy); i++)
        threads[i] = start_thread(fault_and_allocate, &busy[i]);
    for (int i = 0; i < 8; i++)
        CHECK_CHILD(start_child(check_busy, NULL));
    stop = true;
    for (size_t i = 0; i < COUNT(busy); i++)
        finish_thread(threads[i]);
}
