/*
 * Criterion runs each test in a fresh copy of this executable, which never reaches main. The
 * constructor below gives that copy a folder, a socket path and a time-out of its own.
 *
 *   DMEM_TEST_DIR    where the folders go: on a real disk (default: DMEM_STORE_DIR, or /var/tmp)
 *   DMEM_TEST_SLOW   multiplies every time-out
 */
#include "support/support.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <ftw.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>

#define RUN_FOLDER "DMEM_TEST_RUN"

enum { DEFAULT_TIME_OUT = 30 };

static pid_t test_thread;

/* Criterion can only end a test from the thread that runs it. */
static void report(bool skip, const char *message)
{
    if (gettid() != test_thread)
        return;
    if (skip) {
        /* Criterion itself names skipped tests only with --verbose. */
        (void)fprintf(stderr, "[SKIP] %s::%s: %s\n", criterion_current_test->category,
                      criterion_current_test->name, message);
        cr_skip_test("%s", message);
    }
    cr_assert_fail("%s", message);
}

__attribute__((constructor)) static void prepare_test(void)
{
    const char *run = getenv(RUN_FOLDER);
    char path[PATH_MAX];

    if (run == NULL)
        return;
    (void)snprintf(path, sizeof path, "%s/XXXXXX", run);
    CHECK(mkdtemp(path) != NULL);
    CHECK(setenv("DMEM_TEST_FOLDER", path, 1) == 0);
    CHECK(setenv("DMEM_STORE_DIR", path, 1) == 0);
    CHECK(setenv("DMEM_SOCKET", test_path("socket"), 1) == 0);
    test_thread = gettid();
    set_reporter(report);
    set_time_out(DEFAULT_TIME_OUT);
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
    (void)status;
    (void)kind;
    (void)walk;
    (void)remove(path);
    return 0;
}

static const char *base_folder(void)
{
    const char *folder = getenv("DMEM_TEST_DIR");

    if (folder == NULL)
        folder = getenv("DMEM_STORE_DIR");
    return folder != NULL ? folder : "/var/tmp";
}

static bool run_tests(struct criterion_test_set *tests)
{
    static const char *const settings[] = {"DMEM_WORKING_SET", "DMEM_MAX_MEMORY", "DMEM_CACHE_SIZE",
                                           "DMEM_TRACE"};
    char run[PATH_MAX];
    bool passed;

    (void)snprintf(run, sizeof run, "%s/dmem-tests.XXXXXX", base_folder());
    if (mkdtemp(run) == NULL || chmod(run, 0755) != 0) {
        (void)fprintf(stderr, "cannot make a folder in %s: %s (set DMEM_TEST_DIR)\n", base_folder(),
                      strerror(errno));
        return false;
    }
    for (size_t i = 0; i < COUNT(settings); i++)
        CHECK(unsetenv(settings[i]) == 0);
    CHECK(setenv(RUN_FOLDER, run, 1) == 0);
    passed = criterion_run_all_tests(tests) != 0;
    (void)nftw(run, remove_entry, 16, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
    return passed;
}

int main(int argc, char **argv)
{
    struct criterion_test_set *tests = criterion_initialize();
    bool passed = !criterion_handle_args(argc, argv, true) || run_tests(tests);

    criterion_finalize(tests);
    return passed ? 0 : 1;
}
