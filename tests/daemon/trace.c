/* DMEM_TRACE in real programs, as dmemctl report shows it. */
#include "rig.h"

#include "support/pins.h"

#include <sys/resource.h>
#include <sys/stat.h>

#define GROUP_SIZE (64 * KIB)
#define GROUPS 48
#define ODD_NAME "<script>\033[2J\"&\n\xff"

#define TRACE test_path("trace")
#define REPORT(...) DMEMCTL(0, "report", __VA_ARGS__)

struct named {
    dmem_group group;
    char *memory;
};

static struct named make_named(const char *name)
{
    struct named made = {.memory = map_filled(GROUP_SIZE, 1)};

    CHECK_OK(dmem_create_group(0, &made.group, 1, &(dmem_block){made.memory, GROUP_SIZE}));
    CHECK_OK(dmem_name_group(made.group, name));
    return made;
}

static void reload(struct named named, int times)
{
    while (times-- > 0) {
        CHECK_OK(dmem_evict_group(named.group));
        CHECK_BYTES(named.memory, GROUP_SIZE, 1);
    }
}

static void trace_to(const char *path)
{
    pin_defaults();
    CHECK(setenv("DMEM_TRACE", path, 1) == 0);
}

static double number_after(const char *text, const char *key)
{
    CHECK_CONTAINS(text, key);
    return strtod(strstr(text, key) + strlen(key), NULL);
}

Test(trace, reports_what_the_program_did)
{
    trace_to(TRACE);
    reload(make_named("busy"), 5);
    reload(make_named("calm"), 1);
    CHECK_OK(dmem_shutdown());

    const char *report = REPORT(TRACE);
    CHECK_CONTAINS(report, "Evictions: 6. Loads: 6 (384 KiB). Reloads: 6 (384 KiB).");
    CHECK_CONTAINS(report, "Stalls: 6,");
    CHECK_CONTAINS(report, "5  320 KiB   64 KiB  busy\n");
    CHECK_CONTAINS(report, "The limit was never near");
    CHECK(strstr(report, "cut short") == NULL);

    reload(make_named("after a restart"), 2);
    CHECK_OK(dmem_shutdown());
    CHECK_CONTAINS(REPORT(TRACE), "Reloads: 8 ");
}

Test(trace, shows_what_adaptive_loading_saves)
{
    char *memory = map_filled(8 * MIB, 1);
    dmem_group group;

    trace_to(TRACE);
    CHECK_OK(dmem_create_group(DMEM_GROUP_ADAPTIVE, &group, 1, &(dmem_block){memory, 8 * MIB}));
    for (int stay = 0; stay < 4; stay++) {
        CHECK_OK(dmem_evict_group(group));
        CHECK_PART(memory, 3 * MIB, PAGE, 1);
    }
    CHECK_OK(dmem_shutdown());

    const char *report = REPORT(TRACE);
    CHECK_CONTAINS(report, "Keep adaptive loading");
    CHECK_CONTAINS(report, "Evicted pages took up to");
}

Test(trace, a_file_that_cannot_be_written_is_an_error)
{
    CHECK(mkfifo(test_path("pipe"), 0600) == 0);
    const char *paths[] = {test_path("no/folder"), test_path("pipe"), test_folder()};
    for (size_t i = 0; i < COUNT(paths); i++) {
        trace_to(paths[i]);
        CHECK_RESULT(dmem_init(NULL, 0), DMEM_ERR_IO);
        CHECK_CONTAINS(dmem_last_error(), "DMEM_TRACE");
    }
    trace_to(TRACE);
    CHECK_OK(dmem_init(NULL, 0));
}

Test(trace, a_file_that_cannot_grow_ends_the_trace_and_not_the_program)
{
    struct rlimit before;

    trace_to(TRACE);
    struct named named = make_named("renamed");
    CHECK(getrlimit(RLIMIT_FSIZE, &before) == 0);
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){4 * KIB, before.rlim_max}) == 0);
    for (int i = 0; i < 1000; i++)
        CHECK_OK(dmem_name_group(named.group, "renamed"));
    CHECK_OK(dmem_shutdown());
    CHECK(setrlimit(RLIMIT_FSIZE, &before) == 0);
    CHECK_CONTAINS(REPORT(TRACE), "cut short");
}

static void reload_and_exit(void *unused)
{
    (void)unused;
    reload(make_named("last"), 3);
    exit(0);
}

Test(trace, is_complete_after_exit)
{
    trace_to(TRACE);
    CHECK_CHILD(start_child(reload_and_exit, NULL));

    const char *report = REPORT(TRACE);
    CHECK_CONTAINS(report, "Reloads: 3 ");
    CHECK(strstr(report, "cut short") == NULL);
}

static void reload_and_wait(void *named)
{
    reload(named != NULL ? *(struct named *)named : make_named("doomed"), 3);
    for (;;)
        pause();
}

static bool shows(const char *path, const char *text)
{
    struct stat status;

    return stat(path, &status) == 0 && status.st_size != 0 && strstr(REPORT(path), text) != NULL;
}

static const char *trace_of(pid_t process)
{
    char name[32];

    (void)snprintf(name, sizeof name, "trace.%d", (int)process);
    return test_path(name);
}

Test(trace, survives_a_crash)
{
    trace_to(TRACE);
    pid_t child = start_child(reload_and_wait, NULL);
    AWAIT(shows(TRACE, "Reloads: 3 "));
    kill_now(child);
    CHECK(shows(TRACE, "cut short") && shows(TRACE, "doomed"));
}

Test(trace, a_forked_child_has_a_file_of_its_own)
{
    trace_to(TRACE);
    struct named named = make_named("inherited");
    reload(named, 1);
    pid_t child = start_child(reload_and_wait, &named);
    AWAIT(shows(trace_of(child), "Reloads: 3 "));
    kill_now(child);
    reload(named, 1);
    CHECK_OK(dmem_shutdown());
    CHECK(shows(trace_of(child), "inherited") && shows(TRACE, "Reloads: 2 "));
}

Test(trace, a_second_program_leaves_the_first_ones_file_alone)
{
    trace_to(TRACE);
    pid_t first = start_child(reload_and_wait, NULL);
    AWAIT(shows(TRACE, "Reloads: 3 "));
    reload(make_named("second"), 1);
    CHECK_OK(dmem_shutdown());
    kill_now(first);
    CHECK(shows(TRACE, "Reloads: 3 ") && shows(trace_of(getpid()), "Reloads: 1 "));
}

Test(trace, names_stay_text)
{
    trace_to(TRACE);
    reload(make_named(ODD_NAME), 2);
    CHECK_OK(dmem_shutdown());
    CHECK_CONTAINS(REPORT(TRACE, "--html", test_path("page"), "--perfetto", test_path("json")),
                   "  <script>?[2J\"&??\n");

    const char *page = read_text("page");
    CHECK_CONTAINS(page, "<td>&#60;script&#62;?[2J&#34;&#38;?\?</td>");
    CHECK_CONTAINS(page, "aria-label=\"Residency over time\"");
    CHECK(strstr(page, "<script") == NULL && strstr(page, "nan") == NULL);
    SKIP_IF(!is_installed("jq"), "needs jq");
    CHECK_CONTAINS(run(0, WORDS("jq", "-c", "[.traceEvents[] | select(.ph == \"X\") | .name]",
                                test_path("json"))),
                   "[\"load: <script>?[2J\\\"&??\",\"load: <script>?[2J\\\"&??\"]");
}

/* Returns the reloads, as the kernel's count of bytes read shows them. */
static double run_skewed(const char *working_set)
{
    struct named groups[GROUPS];
    uint64_t random = 1;

    CHECK(setenv("DMEM_WORKING_SET", working_set, 1) == 0);
    for (size_t i = 0; i < GROUPS; i++)
        groups[i] = make_named("");

    size_t before = proc_value("/proc/self/io", "read_bytes:");
    for (int uses = 0; uses < 600; uses++)
        (void)peek(groups[random_below(&random, random_below(&random, GROUPS) + 1)].memory);
    size_t reloads = (proc_value("/proc/self/io", "read_bytes:") - before) / GROUP_SIZE;
    CHECK_OK(dmem_shutdown());
    return (double)reloads;
}

Test(trace, predicts_the_reloads_of_real_runs)
{
    static const char *const sizes[] = {"1.0 MiB", "1.5 MiB", "2.0 MiB"};
    double real[COUNT(sizes)];

    SKIP_IN_GUEST();
    trace_to(TRACE);
    for (size_t i = 0; i < COUNT(sizes); i++) {
        real[i] = run_skewed(sizes[i]);
        CHECK(unsetenv("DMEM_TRACE") == 0);
    }
    SKIP_IF(real[0] == 0, "the kernel does not count this file system's reads");

    const char *table = strstr(REPORT(TRACE), "Predicted reloads");
    CHECK(table != NULL);
    CHECK_CONTAINS(table, "cannot know below 768 KiB");
    for (size_t i = 0; i < COUNT(sizes); i++) {
        char row[32];
        (void)snprintf(row, sizeof row, "\n  %s ", sizes[i]);
        double predicted = number_after(table, row);
        if (predicted < 0.8 * real[i] || predicted > 1.2 * real[i])
            FAIL("at %s, %.0f predicted and %.0f real", sizes[i], predicted, real[i]);
    }
}
