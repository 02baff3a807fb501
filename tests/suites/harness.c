/* The harness can see what the other suites rely on it to see. */
#include "support/support.h"

#include <criterion/criterion.h>

#include <fcntl.h>

Test(harness, patterns_show_one_wrong_bit_and_misplaced_pages)
{
    char *memory = map_filled(4 * PAGE, 1);

    CHECK_PART(memory, 3, 2 * PAGE + 2, 1);
    CHECK(wrong_bytes(memory, 0, PAGE, 2) > PAGE / 2);
    CHECK(wrong_bytes(memory, 0, PAGE, 0) > PAGE / 2);
    CHECK(wrong_bytes(memory + PAGE, 0, PAGE, 1) > PAGE / 2);
    memory[PAGE + 13] ^= 1;
    CHECK_EQ(wrong_bytes(memory, 0, 4 * PAGE, 1), 1);
    fill_part(memory, PAGE + 13, 1, 1);
    CHECK_BYTES(memory, 4 * PAGE, 1);
}

Test(harness, residency_follows_the_kernel)
{
    char *memory = map_filled(8 * MIB, 1);
    size_t before = rss();

    CHECK(is_resident(memory, 8 * MIB));
    CHECK(madvise(memory, 8 * MIB, MADV_DONTNEED) == 0);
    CHECK(is_absent(memory, 8 * MIB));
    CHECK_LE(rss() + 7 * MIB, before);
}

static void silence(void)
{
    CHECK(dup2(open("/dev/null", O_WRONLY), STDERR_FILENO) == STDERR_FILENO);
}

static void fail_a_check(void *unused)
{
    silence();
    CHECK(unused != NULL);
}

static void hang(void *unused)
{
    (void)unused;
    silence();
    CHECK(unsetenv("DMEM_TEST_SLOW") == 0);
    set_time_out(1);
    for (;;)
        (void)pause();
}

Test(harness, failures_and_hangs_end_a_child)
{
    CHECK_ENDING(start_child(fail_a_check, NULL), 1);
    CHECK_ENDING(start_child(hang, NULL), KILLED_BY(SIGKILL));
}

Test(harness, bad_accesses_are_caught)
{
    int empty = open(test_path("empty"), O_RDWR | O_CREAT, 0600);
    char *memory = map_memory(PAGE);

    CHECK(signal_from_write(memory) == 0);
    CHECK(signal_from_read(memory + PAGE) == SIGSEGV);
    CHECK(signal_from_read(mmap(NULL, PAGE, PROT_READ, MAP_SHARED, empty, 0)) == SIGBUS);
}
