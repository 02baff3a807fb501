/* dmemctl run: the command, and what tests/programs/unmodified.c finds under it. */
#include "rig.h"

#include "dmemctl/run.h"
#include "preload/exclusions.h"

#include <link.h>
#include <sys/stat.h>

#define PROGRAM built_path("test_unmodified")

static void prepare(void)
{
    pin_defaults();
    pin_setting("DMEM_ENCRYPTION", NULL);
}

TestSuite(run, .init = prepare);

static bool can_page(void)
{
    const uint64_t needed = DMEM_CAP_KERNEL_FAULTS | DMEM_CAP_MOVE;
    dmem_capabilities capabilities;

    CHECK_OK(dmem_get_capabilities(&capabilities, sizeof capabilities));
    CHECK_OK(dmem_shutdown());
    return (capabilities.features & needed) == needed;
}

static void skip_if_sanitized(void)
{
    SKIP_IF(DM_SANITIZED, "a sanitizer's runtime has to be the first library");
}

static void need_paging(void)
{
    skip_if_sanitized();
    SKIP_IF(!can_page(), "needs faults from kernel mode, and UFFDIO_MOVE");
}

static const char *play(const char *program, const char *scenario)
{
    need_paging();
    return DMEMCTL(0, "run", "--idle", "10ms", built_path(program), scenario);
}

static const char *write_program(const char *name, const void *bytes, size_t size, mode_t mode)
{
    FILE *file = fopen(test_path(name), "w");

    CHECK(file != NULL && fwrite(bytes, 1, size, file) == size && fclose(file) == 0);
    CHECK(chmod(test_path(name), mode) == 0);
    return test_path(name);
}

static const char *write_script(const char *name, const char *text, mode_t mode)
{
    return write_program(name, text, strlen(text), mode);
}

/* ---- The command ---- */

Test(run, reads_times)
{
    static const struct {
        const char *text;
        uint64_t milliseconds;
    } good[] = {{"500ms", 500},     {"30s", 30000}, {"5m", 300000}, {"2h", 7200000},
                {"1.5 min", 90000}, {"7", 7000},    {".25S", 250},  {" 1 Day ", 86400000}};
    static const char *const bad[] = {"",      "s",   "-1s",    "1.",
                                      "1..5",  "1e3", "5 mb",   "1 s s",
                                      "1m30s", "nan", "99999d", "99999999999999999999"};
    uint64_t time;

    for (size_t i = 0; i < COUNT(good); i++) {
        set_context("%s", good[i].text);
        CHECK(dm_parse_time(good[i].text, &time));
        CHECK_EQ(time, good[i].milliseconds * DM_MILLISECOND);
    }
    for (size_t i = 0; i < COUNT(bad); i++) {
        set_context("%s", bad[i]);
        CHECK(!dm_parse_time(bad[i], &time));
    }
}

Test(run, explains_bad_usage)
{
    CHECK_CONTAINS(DMEMCTL(0, "run", "--help"), "--working-set SIZE");
    CHECK_CONTAINS(DMEMCTL(125, "run"), "a program is needed");
    CHECK_CONTAINS(DMEMCTL(125, "run", "--idle"), "a value must follow --idle");
    CHECK_CONTAINS(DMEMCTL(125, "run", "--idle=soon", "true"), "\"soon\", which is not a time");
    CHECK_CONTAINS(DMEMCTL(125, "run", "--idle", "0", "true"), "above zero");
    CHECK_CONTAINS(DMEMCTL(125, "run", "--working-set", "512", "true"), "give a unit");
    CHECK_CONTAINS(DMEMCTL(125, "run", "--working-set", "much", "true"), "not a size");
    CHECK_CONTAINS(DMEMCTL(125, "run", "--fast\033", "true"), "no option \"--fast?\"");
}

Test(run, tells_missing_programs_from_unusable_ones)
{
    CHECK(setenv("PATH", test_folder(), true) == 0);
    CHECK_CONTAINS(DMEMCTL(127, "run", "no such program"), "cannot run \"no such program\"");
    CHECK_CONTAINS(DMEMCTL(127, "run", ""), "No such file");
    CHECK_CONTAINS(DMEMCTL(126, "run", test_folder()), "Permission denied");
    (void)write_script("plain", "true\n", 0644);
    CHECK_CONTAINS(DMEMCTL(126, "run", "plain"), "Permission denied");
}

Test(run, refuses_programs_that_take_no_preload)
{
    struct {
        ElfW(Ehdr) header;
        ElfW(Phdr) segment;
    } file = {.segment.p_type = PT_LOAD};
    FILE *self = fopen("/proc/self/exe", "r");
    char script[PATH_MAX + 8];

    CHECK(self != NULL && fread(&file.header, sizeof file.header, 1, self) == 1);
    CHECK(fclose(self) == 0);
    file.header.e_phoff = sizeof file.header;
    file.header.e_phnum = 1;
    CHECK_CONTAINS(DMEMCTL(125, "run", write_program("static", &file, sizeof file, 0755)),
                   "statically linked");
    (void)snprintf(script, sizeof script, "#! %s -x\n", test_path("static"));
    CHECK_CONTAINS(DMEMCTL(125, "run", write_script("script", script, 0755)), "the interpreter");

    file.segment.p_type = PT_INTERP;
    CHECK_CONTAINS(DMEMCTL(125, "run", write_program("setuid", &file, sizeof file, 04700)),
                   "set-user-id");
    file.header.e_machine = EM_VAX;
    CHECK_CONTAINS(DMEMCTL(125, "run", write_program("foreign", &file, sizeof file, 0755)),
                   "another architecture");
}

Test(run, refuses_what_it_could_not_page)
{
    skip_if_sanitized();
    if (!can_page()) {
        const char *text = DMEMCTL(125, "run", PROGRAM, "stay_small");
        CHECK(strstr(text, "Linux 6.8") || strstr(text, "/dev/userfaultfd") ||
              strstr(text, "DMEM_DISABLE"));
        return;
    }
    CHECK_CONTAINS(DMEMCTL(125, "run", "--working-set", "900T", "true"), "is more than");
    CHECK(setenv("DMEM_STORE_DIR", test_path("missing"), true) == 0);
    CHECK_CONTAINS(DMEMCTL(125, "run", "true"), "Set DMEM_STORE_DIR");
    CHECK(setenv("DMEM_DISABLE", "move", true) == 0);
    CHECK_CONTAINS(DMEMCTL(125, "run", "true"), "out of DMEM_DISABLE");
    CHECK(setenv("DMEM_COMPRESSION", "gzip", true) == 0);
    CHECK_CONTAINS(DMEMCTL(125, "run", "true"), "none, lz4 or zstd");
}

Test(run, becomes_the_program)
{
    need_paging();
    pid_t pid = start_logged("log", WORDS(built_path("dmemctl"), "run", "sh", "-c",
                                          "echo $$ \"$@\"; exit 42", "sh", "--help", "a b"));
    CHECK_ENDING(pid, 42);
    CHECK_EQ(strtoul(read_text("log"), NULL, 10), (uint64_t)pid);
    CHECK_CONTAINS(read_text("log"), " --help a b\n");
    (void)DMEMCTL(KILLED_BY(SIGTERM), "run", "--", "sh", "-c", "kill $$");
    (void)DMEMCTL(7, "run", write_script("bare", "exit 7\n", 0755));
    (void)DMEMCTL(127, "run", write_script("orphan", "#!/no/such/shell\n", 0755));
}

/* ---- Paging ---- */

Test(run, exclusions_agree_with_a_bitmap)
{
    struct dm_exclusions *set = &dm_excluded_pages;
    bool model[64] = {false};
    uint64_t state = 1;

    for (int step = 0; step < 2000; step++) {
        size_t start = random_below(&state, COUNT(model));
        struct dm_range range = {start, dm_min(start + 1 + random_below(&state, 8), COUNT(model))};
        bool adding = random_below(&state, 2) == 0;
        size_t covered = 0, total = 0;

        for (size_t i = 0; i < COUNT(model); i++) {
            total += model[i];
            covered += model[i] && range.start <= i && i < range.end;
        }
        CHECK_EQ(set->size, total);
        CHECK_EQ(dm_exclusions_cover(set, range), covered == range.end - range.start);
        CHECK_EQ(dm_exclusions_may_overlap(set, range), covered != 0);
        memset(model + range.start, adding, range.end - range.start);
        if (adding)
            CHECK(dm_exclusions_add(set, (struct dm_exclusion){range, 0}));
        else
            dm_exclusions_remove(set, range);
    }
}

#define SCENARIO(name, scenario)                  \
    Test(run, name)                               \
    {                                             \
        (void)play("test_unmodified", #scenario); \
    }

SCENARIO(a_small_process_gets_no_thread, stay_small)
SCENARIO(idle_memory_leaves_and_comes_back, sleep_and_wake)
SCENARIO(memory_that_keeps_coming_back_stays_for_longer, serve_now_and_then)
SCENARIO(evicted_memory_can_be_remapped, remap)
SCENARIO(system_calls_and_direct_io_see_evicted_memory, make_system_calls)
SCENARIO(the_runtime_reads_nothing_of_the_programs, customize_the_c_library)
SCENARIO(locked_memory_stays, lock_memory)
SCENARIO(robust_and_inheriting_mutexes_work, use_mutexes)
SCENARIO(stacks_of_threads_stay, use_stacks)
SCENARIO(a_signal_stack_stays, use_signal_stack)
SCENARIO(a_coroutine_can_allocate_and_fork, use_coroutine)
SCENARIO(a_program_can_have_its_own_userfaultfd, use_own_userfaultfd)
SCENARIO(forked_children_are_paged, make_forks)
SCENARIO(children_past_the_handlers_get_every_byte, make_raw_forks)
SCENARIO(threads_can_come_and_go_during_forks, fork_among_threads)
SCENARIO(unshare_finds_a_single_thread, unshare_memory)
SCENARIO(a_child_without_privilege_gets_every_byte, drop_privilege)

Test(run, the_process_ends_with_its_last_thread)
{
    CHECK_CONTAINS(play("test_unmodified", "end_main_thread"), "the last thread ends");
}

Test(run, fixed_buffers_of_io_uring_stay)
{
    SKIP_IF(strstr(play("test_unmodified", "use_fixed_buffers"), "no io_uring"), "needs io_uring");
}

Test(run, an_executable_can_have_its_own_malloc)
{
    (void)play("test_unmodified_malloc", "sleep_and_wake");
    (void)play("test_unmodified_malloc", "make_forks");
}

Test(run, a_program_that_links_the_library_keeps_its_groups)
{
    (void)play("test_unmodified_linked", "use_groups");
}

Test(run, works_in_front_of_jemalloc)
{
    need_paging();
    CHECK(setenv("LD_PRELOAD", "libjemalloc.so.2", true) == 0);
    SKIP_IF(run(0, WORDS("true"))[0] != '\0', "needs jemalloc");
    (void)play("test_unmodified", "sleep_and_wake");
    (void)play("test_unmodified", "make_forks");
}

Test(run, pages_through_a_shell_and_a_change_of_folder)
{
    need_paging();
    CHECK(chdir(test_folder()) == 0 && mkdir("store", 0700) == 0);
    CHECK(setenv("DMEM_STORE_DIR", "store", true) == 0);
    (void)DMEMCTL(3, "run", "--idle=10ms", "sh", "-c", "cd / && \"$0\" sleep_and_wake && exit 3",
                  PROGRAM);
}

/* It takes 168 MiB without. */
Test(run, a_growing_program_keeps_to_its_working_set)
{
    need_paging();
    size_t peak =
        strtoul(DMEMCTL(0, "run", "--working-set", "32M", PROGRAM, "grow_fast"), NULL, 10);
    CHECK(peak != 0);
    CHECK_LE(peak, 32 * MIB + 32 * MIB);
}

Test(run, shows_in_status_obeys_trim_and_writes_a_trace)
{
    need_paging();
    pid_t daemon = start_daemon("");
    CHECK(setenv("DMEM_TRACE", test_path("trace"), true) == 0);
    struct program program = {.pid = start_logged("log", WORDS(built_path("dmemctl"), "run",
                                                               PROGRAM, "wait_for_signal"))};

    AWAIT(strstr(read_text("log"), "ready") != NULL);
    AWAIT(strstr(DMEMCTL(0, "status"), "anonymous memory") != NULL);
    CHECK_LE(48 * MIB, rss_of(program));
    (void)DMEMCTL(0, "trim", decimal((uint64_t)program.pid));
    AWAIT(rss_of(program) < 24 * MIB);
    CHECK(kill(program.pid, SIGUSR1) == 0);
    CHECK_CHILD(program.pid);
    CHECK_CONTAINS(DMEMCTL(0, "report", test_path("trace")), "anonymous memory");
    stop_daemon(daemon);
}
