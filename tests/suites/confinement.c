/* What programs do to themselves: new roots, users and namespaces, and ending thread by thread. */
#include "os/hugepages.h"
#include "os/sys.h"
#include "os/thread.h"
#include "support/cache.h"
#include "support/files.h"
#include "support/seccomp.h"

#include <criterion/criterion.h>

#include <fcntl.h>
#include <locale.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>

#define NOBODY 65534

static void run_in_child(void (*body)(void *), void *argument)
{
    CHECK_CHILD(start_child(body, argument));
}

static void try_unshare(void *flags)
{
    _exit(unshare(*(int *)flags) != 0);
}

static bool may_unshare(int flags)
{
    return finish_child(start_child(try_unshare, &flags)) == 0;
}

static size_t open_descriptors(void)
{
    size_t count = 0;

    for (int fd = 0; fd < 256; fd++)
        count += fcntl(fd, F_GETFD) >= 0;
    return count;
}

/* ---- A server that confines itself ---- */

static int served_file;
static bool had_kernel_faults;

static void enter_jail(void)
{
    CHECK(chroot(test_path("jail")) == 0 && chdir("/") == 0);
}

static void give_up_root(void)
{
    CHECK(setgid(NOBODY) == 0 && setuid(NOBODY) == 0);
}

static void prepare_server(void)
{
    SKIP_IF(geteuid() != 0, "only root can confine itself");
    CHECK(mkdir(test_path("jail"), 0755) == 0 && chmod(test_folder(), 0777) == 0);
    served_file = make_file(LARGE, 9);
}

static void check_kernel_faults(const struct sample *sample)
{
    int ends[2];

    CHECK_EQ(has_feature(DMEM_CAP_KERNEL_FAULTS), had_kernel_faults);
    CHECK(pipe(ends) == 0);
    CHECK_EQ(write(ends[1], sample->memory, 1) == 1, had_kernel_faults);
    CHECK(close(ends[0]) == 0 && close(ends[1]) == 0);
}

static void serve(void *unused)
{
    static char data[4 * 65536] = {7}; /* pages of a file, which take the longer way */
    struct sample sample = evicted_sample(LARGE, 1);
    struct mapped mapped = map_file(served_file, DMEM_MAP_READ);
    dmem_group group;
    char local[1];

    (void)unused;
    check_kernel_faults(&sample);
    CHECK_SAMPLE(sample);
    CHECK_BYTES(mapped.memory, LARGE, 9);
    unmap_file(&mapped);
    CHECK_RESULT(try_group(0, &group, DM_SANITIZED ? __builtin_frame_address(0) : local, 1),
                 DMEM_ERR_BAD_ADDRESS);

    group = group_of(data, sizeof data);
    CHECK_OK(dmem_evict_group(group));
    CHECK(peek(data) == 7);
    CHECK_OK(dmem_destroy_group(group));

    CHECK(madvise(sample.memory, sample.size, MADV_FREE) == 0);
    refill(&sample, 2);
    EVICT(sample);
    CHECK_SAMPLE(sample);
    CHECK_OK(dmem_discard_group(sample.group));
    CHECK_BYTES(sample.memory, sample.size, 0);
    CHECK_OK(dmem_destroy_group(sample.group));
}

static void serve_with_inheritance(void *inherited)
{
    check_kernel_faults(inherited);
    check_sample(inherited);
    serve(NULL);
    run_in_child(serve, NULL);
}

static void start_runtime_as_root(void)
{
    /* Without the device, nothing can carry the privilege past setuid. */
    if (access("/dev/userfaultfd", R_OK | W_OK) != 0) {
        char disabled[256];
        const char *before = getenv("DMEM_DISABLE");
        (void)snprintf(disabled, sizeof disabled, "kernel_faults%s%s", before && *before ? "," : "",
                       before ? before : "");
        CHECK(setenv("DMEM_DISABLE", disabled, 1) == 0);
    }
    had_kernel_faults = has_feature(DMEM_CAP_KERNEL_FAULTS);
}

static void confine_and_serve(void *also_setuid)
{
    start_runtime_as_root();
    enter_jail();
    if (*(bool *)also_setuid)
        give_up_root();
    run_in_child(serve, NULL);
    serve(NULL);

    struct sample sample = evicted_sample(SMALL, 3);
    run_in_child(serve_with_inheritance, &sample);
}

Test(confinement, a_server_and_its_workers_page_after_chroot)
{
    prepare_server();
    run_in_child(confine_and_serve, &(bool){false});
}

Test(confinement, a_server_and_its_workers_page_after_chroot_and_setuid)
{
    prepare_server();
    run_in_child(confine_and_serve, &(bool){true});
}

static void confine_before_any_group(void *unused)
{
    set_working_set(64 * MIB);
    enter_jail();
    run_in_child(check_sample, (struct sample[]){evicted_sample(SMALL, 1)});
    (void)unused;
}

Test(confinement, the_store_can_be_opened_after_chroot)
{
    prepare_server();
    run_in_child(confine_before_any_group, NULL);
}

static void give_up_root_and_page(void *unused)
{
    (void)unused;
    give_up_root();

    struct sample sample = evicted_sample(SMALL, 1);
    check_kernel_faults(&sample);
    CHECK_SAMPLE(sample);
}

static void try_store_as_nobody(void *folder)
{
    give_up_root();
    _exit(access(folder, W_OK) != 0);
}

Test(confinement, a_worker_that_gives_up_root_keeps_faults_from_kernel_mode)
{
    prepare_server();
    SKIP_IF(finish_child(start_child(try_store_as_nobody, (void *)test_folder())) != 0,
            "other users cannot reach the test's folder");
    start_runtime_as_root();
    run_in_child(give_up_root_and_page, NULL);
}

/* ---- A service under systemd's filter ---- */

static void use_a_cache(void)
{
    dmem_cache *cache;

    CHECK_OK(dmem_cache_register(&cache, PAGE, NULL, NULL));
    CHECK_OK(dmem_cache_find(cache, 1, 0, CREATE, NULL, NULL));
    CHECK_OK(dmem_cache_unregister(cache));
}

/* The harness's own look at residency is mincore, which the filter does not allow. */
static void page_as_service(void *inherited)
{
    struct sample sample = resident_sample(16 * MIB, 1);
    struct mapped mapped = map_file(make_file(LARGE, 2), READ_WRITE);
    size_t before = rss();

    CHECK_OK(dmem_evict_group(sample.group));
    CHECK(DM_SANITIZED || rss() < before - 4 * MIB);
    if (inherited == NULL)
        run_in_child(page_as_service, &sample);
    else
        check_sample(inherited);
    CHECK_SAMPLE(sample);
    CHECK(madvise(sample.memory, MIB, MADV_FREE) == 0);
    refill(&sample, 3);
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, sample.memory, PAGE));
    CHECK_OK(dmem_unlock(sample.memory));
    CHECK_OK(dmem_evict_group(sample.group));
    CHECK_OK(dmem_hold(sample.memory, PAGE));
    CHECK_OK(dmem_unhold(sample.memory, PAGE));
    CHECK_SAMPLE(sample);
    CHECK(dmem_group_alloc(sample.group, 100) != NULL);
    fill(mapped.memory, LARGE, 4);
    unmap_file(&mapped);
    CHECK_FILE(mapped.fd, LARGE, 4);
    use_a_cache();
}

static void run_as_service(void *unused)
{
    CHECK(setenv("DMEM_TRACE", test_path("trace"), 1) == 0);
    confine_as_service();
    page_as_service(unused);
    CHECK_OK(dmem_shutdown());
}

Test(confinement, a_service_pages_forks_and_maps_under_systemds_filter, .init = pin_disk)
{
    run_in_child(run_as_service, NULL);
}

/* ---- Network namespaces ---- */

static void check_map(void *mapped)
{
    CHECK_BYTES(((struct mapped *)mapped)->memory, LARGE, 1);
}

static void leave_the_network(void *unused)
{
    struct sample sample = evicted_sample(SMALL, 2);

    (void)unused;
    CHECK(unshare(CLONE_NEWNET) == 0);

    struct mapped mapped = map_file(make_file(LARGE, 1), DMEM_MAP_READ);
    run_in_child(check_map, &mapped);
    run_in_child(check_sample, &sample);
    CHECK(is_absent(sample.memory, sample.size));
    check_map(&mapped);
}

Test(confinement, maps_and_forks_work_in_a_new_network_namespace)
{
    SKIP_IF(!may_unshare(CLONE_NEWNET), "no network namespace can be made");
    SKIP_IF(dm_sys_is_filtered(), "there is a seccomp filter");
    run_in_child(leave_the_network, NULL);
}

static void leave_the_network_under_a_filter(void *unused)
{
    dmem_map *map;

    (void)unused;
    kill_on_call(SYS_pidfd_getfd);

    struct sample sample = evicted_sample(SMALL, 2);
    CHECK(unshare(CLONE_NEWNET) == 0);
    CHECK_RESULT(dmem_map_create(&map, make_file(SMALL, 1), DMEM_MAP_READ, 0, SMALL),
                 DMEM_ERR_UNSUPPORTED);
    CHECK_CONTAINS(dmem_last_error(), "network namespace");
    run_in_child(check_sample, &sample);
}

Test(confinement, under_a_filter_a_new_network_namespace_is_named_as_the_cause)
{
    SKIP_IF(!may_unshare(CLONE_NEWNET), "no network namespace can be made");
    run_in_child(leave_the_network_under_a_filter, NULL);
}

/* ---- A child's first try to start ---- */

static pid_t parent;

static bool fail_in_child_once_unshared(long number, long arguments[6], long *result)
{
    static int failures;

    *result = -ENOMEM;
    return number == SYS_close_range && arguments[2] == 0 && getpid() != parent && failures++ == 0;
}

Test(confinement, a_failed_start_in_a_child_leaves_nothing_in_the_way_of_the_next)
{
    struct mapped mapped = map_file(make_file(LARGE, 1), DMEM_MAP_READ);
    cpu_set_t one;

    /* There, the thread that waits for the failed one often runs before that has quite gone. */
    CPU_ZERO(&one);
    CPU_SET((size_t)sched_getcpu(), &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
    parent = getpid();
    dm_sys_set_hook(fail_in_child_once_unshared);
    for (int i = 0; i < 20; i++)
        run_in_child(check_map, &mapped);
}

/* ---- Children with nothing to page ---- */

static dmem_group stale;
static size_t descriptors_before;

static void use_and_destroy_groups(void)
{
    struct sample sample = evicted_sample(SMALL, 1);

    set_working_set(48 * MIB);
    CHECK(dmem_group_alloc(sample.group, 100) != NULL);
    CHECK_OK(dmem_destroy_group(sample.group));
    stale = sample.group;
    descriptors_before = open_descriptors();
}

static void check_at_rest(void)
{
    CHECK_EQ(runtime_threads(), 0);
    CHECK_LE(open_descriptors(), descriptors_before + (geteuid() == 0));
}

static void wake_and_page(void *unused)
{
    struct sample sample = {.size = SMALL};
    size_t bytes;

    (void)unused;
    check_at_rest();
    CHECK_RESULT(dmem_init(&(dmem_options){0}, sizeof(dmem_options)), DMEM_ERR_BUSY);
    CHECK_OK(dmem_get_working_set_size(DMEM_MODE_SHARED, &bytes));
    CHECK_EQ(bytes, 48 * MIB);
    CHECK_EQ(open_descriptors(), descriptors_before);
    sample.group = new_group();
    CHECK_RESULT(dmem_evict_group(stale), DMEM_ERR_BAD_GROUP);
    sample.memory = dmem_group_aligned_alloc(sample.group, PAGE, SMALL);
    CHECK(sample.memory != NULL);
    refill(&sample, 2);
    EVICT(sample);
    run_in_child(check_sample, &sample);
    CHECK_SAMPLE(sample);
}

static void fork_again_and_shut_down(void *unused)
{
    run_in_child(wake_and_page, unused);
    CHECK_OK(dmem_shutdown());
    CHECK_EQ(runtime_threads(), 0);
    CHECK_EQ(open_descriptors(), descriptors_before);
    check_sample((struct sample[]){evicted_sample(SMALL, 3)});
}

Test(confinement, a_child_with_no_groups_starts_at_its_first_call)
{
    use_and_destroy_groups();
    run_in_child(wake_and_page, NULL);
    run_in_child(fork_again_and_shut_down, NULL);
}

static void reuse_descriptors_and_page(void *unused)
{
    int file = make_file(PAGE, 1);

    (void)unused;
    for (int fd = STDERR_FILENO + 1; fd < 64; fd++)
        CHECK(dup2(file, fd) == fd);
    check_sample((struct sample[]){evicted_sample(SMALL, 3)});
    for (int fd = STDERR_FILENO + 1; fd < 64; fd++)
        CHECK_EQ(file_length(fd), PAGE);
}

Test(confinement, a_child_with_no_groups_may_reuse_every_descriptor)
{
    use_and_destroy_groups();
    run_in_child(reuse_descriptors_and_page, NULL);
}

static void fail_to_wake(void *unused)
{
    dmem_group group;

    fail_calls(SYS_eventfd2, EMFILE);
    CHECK_RESULT(dmem_create_group(0, &group, 0, NULL), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_CONTAINS(dmem_last_error(), "Too many open files");
    fail_calls(0, 0);
    AWAIT(runtime_threads() == 0);
    wake_and_page(unused);
}

Test(confinement, a_child_that_cannot_start_says_why_and_can_try_again)
{
    use_and_destroy_groups();
    run_in_child(fail_to_wake, NULL);
}

Test(confinement, a_child_with_no_groups_can_enter_a_user_namespace)
{
    SKIP_IF(!may_unshare(CLONE_NEWUSER), "no user namespace can be made");
    use_and_destroy_groups();
    CHECK(may_unshare(CLONE_NEWUSER));
}

/* ---- The end of a process ---- */

static void check_ending(const char *how)
{
    char output[64];

    set_context("%s", how);
    CHECK_CHILD(start_program(
        (const char *[]){built_path("test_last_thread"), how, test_path("output"), NULL}));
    CHECK(dm_read_text(test_path("output"), output, sizeof output) >= 0);
    CHECK_CONTAINS(output, "work\nhandler\n");
}

Test(confinement, a_process_ends_with_its_last_thread)
{
    const char *ways[] = {"plain", "relay", "late", "handler", "shutdown", "fork"};

    SKIP_IF(DM_SANITIZED, "sanitizers have threads of their own, and need /proc/self at exit");
    for (size_t i = 0; i < COUNT(ways); i++)
        check_ending(ways[i]);
    if (geteuid() == 0)
        check_ending("chroot");
}

Test(confinement, a_plugin_with_the_static_library_outlives_dlclose)
{
    CHECK_CHILD(start_program(
        (const char *[]){built_path("test_dlclose"), built_path("test_plugin.so"), NULL}));
}

static bool die_on_the_runtime_thread(long number, long arguments[6], long *result)
{
    (void)number, (void)arguments;
    *result = 0;
    if (dm_thread_is_ours() && number == SYS_ppoll)
        dm_die(SIGTERM, "last words");
    return false;
}

static void die_to_socket(void *as_service)
{
    struct stat status;
    char stream[48];

    CHECK(fstat(STDERR_FILENO, &status) == 0);
    (void)snprintf(stream, sizeof stream, "%ju:%ju", (uintmax_t)status.st_dev,
                   (uintmax_t)status.st_ino);
    if (*(bool *)as_service) {
        CHECK(setenv("JOURNAL_STREAM", stream, 1) == 0);
        kill_on_call(SYS_pidfd_getfd);
    }
    struct sample sample = evicted_sample(SMALL, 1);
    dm_sys_set_hook(die_on_the_runtime_thread);
    CHECK_SAMPLE(sample);
    for (;;)
        (void)pause();
}

static void check_last_message(bool as_service)
{
    char message[64] = "";
    int own = dup(STDERR_FILENO);
    int ends[2];

    CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
    CHECK(dup2(ends[1], STDERR_FILENO) == STDERR_FILENO);
    pid_t child = start_child(die_to_socket, &as_service);
    CHECK(dup2(own, STDERR_FILENO) == STDERR_FILENO);
    CHECK_ENDING(child, KILLED_BY(SIGTERM));
    CHECK(read(ends[0], message, sizeof message - 1) > 0);
    CHECK_CONTAINS(message, "directmemory: last words\n");
}

Test(confinement, the_last_message_reaches_the_journal_under_a_filter)
{
    check_last_message(true);
}

Test(confinement, the_last_message_reaches_any_socket)
{
    SKIP_IF(dm_sys_is_filtered(), "there is a seccomp filter");
    check_last_message(false);
}

/* ---- What the runtime's threads inherit ---- */

static void read_byte(void *address)
{
    CHECK(dm_thread_is_ours());
    CHECK(uselocale((locale_t)0) != LC_GLOBAL_LOCALE);
    CHECK(peek(address) == 0);
}

Test(confinement, our_threads_can_read_memory_of_any_protection_key)
{
    char *memory = map_memory(PAGE);
    int key = pkey_alloc(0, PKEY_DISABLE_ACCESS);
    struct dm_thread thread;

    SKIP_IF(key < 0, "there are no protection keys");
    CHECK(pkey_mprotect(memory, PAGE, PROT_READ, key) == 0);
    CHECK(dm_thread_start(&thread, "dmem-test", read_byte, memory) == 0);
    dm_thread_join(&thread);
    CHECK(!dm_thread_is_ours());
    CHECK(signal_from_read(memory) == SIGSEGV);
}

/* ---- Huge pages ---- */

static const char *obstacle_with(const char *all_sizes, const char *this_size)
{
    const char *script = "d=$0/sys/kernel/mm/transparent_hugepage; mkdir -p $d/hugepages-2048kB; "
                         "echo \"$1\" >$d/enabled; f=$d/hugepages-2048kB/enabled; "
                         "rm -f $f; [ -z \"$2\" ] || echo \"$2\" >$f";

    CHECK_CHILD(start_program(
        (const char *[]){"sh", "-c", script, test_folder(), all_sizes, this_size, NULL}));
    const char *obstacle = dm_hugepages_obstacle(test_folder());
    return obstacle != NULL ? obstacle : "none";
}

Test(confinement, the_huge_page_setting_for_the_size_overrides_the_general_one)
{
    SKIP_IF(PAGE != 4 * KIB, "huge pages have another size");
    CHECK(prctl(PR_SET_THP_DISABLE, 0, 0, 0, 0) == 0);
    CHECK_CONTAINS(obstacle_with("always [madvise] never", ""), "none");
    CHECK_CONTAINS(obstacle_with("always madvise [never]", ""), "hugepage/enabled is never");
    CHECK_CONTAINS(obstacle_with("[never]", "always inherit [madvise] never"), "none");
    CHECK_CONTAINS(obstacle_with("[never]", "[inherit]"), "hugepage/enabled is never");
    CHECK_CONTAINS(obstacle_with("[always]", "[inherit]"), "none");
    CHECK_CONTAINS(obstacle_with("[always]", "[never]"), "2048kB/enabled is never");
}

Test(confinement, huge_pages_that_are_off_except_when_advised_can_be_had)
{
    enum { EXCEPT_ADVISED = 2 };

    SKIP_IF(PAGE != 4 * KIB, "huge pages have another size");
    CHECK(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0);
    CHECK_CONTAINS(obstacle_with("[always]", ""), "PR_SET_THP_DISABLE");
    SKIP_IF(prctl(PR_SET_THP_DISABLE, 1, EXCEPT_ADVISED, 0, 0) != 0, "it needs Linux 6.18");
    CHECK_CONTAINS(obstacle_with("[always]", ""), "none");
}
