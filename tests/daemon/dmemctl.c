/* dmemctl's commands, as a user or a script sees them. */
#include "rig.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/prctl.h>
#include <termios.h>

/* An escape sequence, quotes, a new line, an 8-bit control, a change of direction, bad UTF-8. */
#define ODD_NAME "\033[2J\"\\\n\xc2\x9b\xe2\x80\xae\xff \xc3\xa9\xf0\x9f\x8e\xae"

static void make_named_group(const char *name, unsigned flags, size_t size)
{
    dmem_group group;

    CHECK_OK(dmem_create_group(flags, &group, 1, &(dmem_block){map_filled(size, 1), size}));
    CHECK_OK(dmem_name_group(group, name));
    if (flags == 0) {
        CHECK_OK(dmem_evict_group(group));
        CHECK_OK(dmem_load_group(group));
        CHECK_OK(dmem_evict_group(group));
    }
}

static void make_levels(uint64_t unused)
{
    (void)unused;
    set_working_set(64 * MIB);
    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_DATA, 32 * MIB, 48 * MIB));
    make_named_group("level one", DMEM_GROUP_SOFTLOCK, 4 * MIB);
    make_named_group("level two", 0, 2 * MIB);
}

static const char *query(const char *filter)
{
    SKIP_IF(!is_installed("jq"), "needs jq");
    write_text("status.json", DMEMCTL(0, "status", "--json"));
    return run(0, WORDS("jq", "-c", filter, test_path("status.json")));
}

Test(dmemctl, status_lists_programs_pools_and_groups)
{
    pid_t daemon = start_daemon("[daemon]\nbudget = 256M\n");

    CHECK_CONTAINS(DMEMCTL(0, "status", "--json"), "\"programs\": []");
    in_program(start_client("game"), make_levels, 0);
    const char *table = DMEMCTL(0, "status");
    CHECK_CONTAINS(table, "Budget 256 MiB, of which 1 program uses 4.0 MiB\n");
    CHECK_CONTAINS(table,
                   "yes    256 MiB  6.0 MiB  4.0 MiB  4.0 MiB      1           game, working");
    CHECK_CONTAINS(table, "pool data, target 32 MiB, max 48 MiB\n");
    CHECK_CONTAINS(table, "4.0 MiB  4.0 MiB     soft      0");
    CHECK_CONTAINS(table, "2.0 MiB        0        -      1");
    CHECK_CONTAINS(table, "group level two\n");

    CHECK_CONTAINS(query("[.budget_bytes, (.programs[] | .name, .focused, .limit_bytes, "
                         ".pools[0].max_bytes, (.groups[] | .name, .resident_bytes, .soft_lock))]"),
                   "[268435456,\"game\",true,null,50331648,\"level one\",4194304,true,"
                   "\"level two\",0,false]");
    stop_daemon(daemon);
}

static void fill_both_stores(uint64_t unused)
{
    (void)unused;
    for (int i = 0; i < 3; i++)
        make_named_group("level", 0, 2 * MIB);
}

Test(dmemctl, status_and_top_show_what_is_stored)
{
    pid_t daemon = start_daemon("");

    pin_defaults();
    pin_setting("DMEM_RAM_STORE", "3M");
    in_program(start_client("game"), fill_both_stores, 0);
    CHECK_CONTAINS(DMEMCTL(0, "status"), "game, stored 4.0 MiB, RAM store 2.0 MiB\n");
    CHECK_CONTAINS(DMEMCTL(0, "top"), "game, stored 4.0 MiB, RAM store 2.0 MiB");
    CHECK_CONTAINS(query(".programs[0] | [.stored_bytes, .ram_store_bytes]"), "[4194304,2097152]");
    stop_daemon(daemon);
}

static void make_many_groups(uint64_t count)
{
    for (uint64_t i = 1; i <= count; i++) {
        dmem_group group;
        CHECK_OK(dmem_create_group(0, &group, 0, NULL));
        CHECK_OK(dmem_name_group(group, decimal(i)));
    }
}

Test(dmemctl, status_lists_more_groups_than_a_packet_holds)
{
    pid_t daemon = start_daemon("");

    in_program(start_client("a"), make_many_groups, 1000);
    in_program(start_client("b"), make_many_groups, 300);
    CHECK_CONTAINS(query("[.programs[] | [.groups[].name | tonumber]] == "
                         "[[range(1; 1001)], [range(1; 301)]]"),
                   "true");
    stop_daemon(daemon);
}

static void make_odd_group(uint64_t unused)
{
    (void)unused;
    make_named_group(ODD_NAME, DMEM_GROUP_SOFTLOCK, PAGE);
}

Test(dmemctl, names_stay_text)
{
    pid_t daemon = start_daemon("");
    struct program program = start_client("\033]0;x\a\nrow");

    in_program(program, make_odd_group, 0);
    const char *table = DMEMCTL(0, "status");
    CHECK_CONTAINS(table, " ?]0;x??row\n");
    CHECK_CONTAINS(table, "group ?[2J\"\\??????? \xc3\xa9\xf0\x9f\x8e\xae\n");
    CHECK(strchr(DMEMCTL(0, "top"), '\033') == NULL);
    CHECK(strchr(DMEMCTL(0, "trim", decimal((uint64_t)program.pid), "1G"), '\033') == NULL);
    CHECK(strchr(DMEMCTL(2, ODD_NAME), '\033') == NULL);
    CHECK_CONTAINS(query(".programs[0].groups[0].name | explode"),
                   "[27,91,50,74,34,92,10,155,8238,65533,32,233,127918]");
    stop_daemon(daemon);
}

Test(dmemctl, trim_warns_of_a_small_bare_number_and_goes_on)
{
    pid_t daemon = start_daemon("");
    struct program program = start_client("editor");

    in_program(program, make_data, 8 * MIB);
    CHECK(strstr(DMEMCTL(0, "trim", decimal((uint64_t)program.pid), "8388608"), "warning") == NULL);
    const char *output = DMEMCTL(0, "trim", decimal((uint64_t)program.pid), "8");
    CHECK_CONTAINS(output, "for MiB, write 8M");
    CHECK_CONTAINS(output, "had 8.0 MiB resident, and now has 0");
    stop_daemon(daemon);
}

Test(dmemctl, trim_returns_once_the_memory_is_given_back)
{
    pid_t daemon = start_daemon("");
    struct program program = start_client("editor");

    in_program(program, make_data, 96 * MIB);
    in_program(program, lock_data, 2 * DATA_GROUP);
    CHECK_CONTAINS(DMEMCTL(0, "trim", decimal((uint64_t)program.pid), "50%"),
                   "had 96 MiB resident");
    CHECK(rss_of(program) > 32 * MIB && rss_of(program) < 48 * MIB + OVERHEAD);
    DMEMCTL(0, "trim", decimal((uint64_t)program.pid), "24", "MiB");
    CHECK_LE(rss_of(program), 24 * MIB + OVERHEAD);
    CHECK_CONTAINS(DMEMCTL(0, "trim", decimal((uint64_t)program.pid)),
                   "now has 8.0 MiB, which is locked");
    in_program(program, check_data, 0);
    CHECK_LE(96 * MIB, rss_of(program));
    stop_daemon(daemon);
}

Test(dmemctl, exit_codes_and_messages)
{
    CHECK_CONTAINS(DMEMCTL(0, "--help"), "trim PID [SIZE]");
    CHECK_CONTAINS(DMEMCTL(0, "--version"), dmem_version());
    CHECK_CONTAINS(run(2, WORDS(built_path("dmemctl"))), "a command is needed");
    CHECK_CONTAINS(DMEMCTL(2, "frob"), "there is no command \"frob\"");
    CHECK_CONTAINS(DMEMCTL(2, "status", "--socket"), "a path must follow");
    CHECK_CONTAINS(DMEMCTL(2, "status", "--xml"), "only --json");
    CHECK_CONTAINS(DMEMCTL(2, "focus"), "usage: dmemctl focus PID");
    CHECK_CONTAINS(DMEMCTL(2, "focus", "-1"), "not a process ID");
    CHECK_CONTAINS(DMEMCTL(2, "trim", "1", "some"), "not a size");
    CHECK_CONTAINS(DMEMCTL(3, "status"), "no daemon is running");
    CHECK_CONTAINS(DMEMCTL(3, "top"), "systemctl --user start dmemd");

    pid_t daemon = start_daemon("");
    CHECK_CONTAINS(DMEMCTL(4, "focus", decimal((uint64_t)getpid())), "has no program");
    CHECK_CONTAINS(DMEMCTL(3, "--socket", test_path("other"), "status"), test_path("other"));
    CHECK_CONTAINS(
        run(1, WORDS("sh", "-c", "exec \"$0\" status >/dev/full", built_path("dmemctl"))),
        "cannot write the output");
    stop_daemon(daemon);
}

static void run_top_on(void *terminal)
{
    int fd = open(terminal, O_RDWR | O_NOCTTY);

    (void)prctl(PR_SET_PDEATHSIG, SIGKILL);
    CHECK(fd >= 0 && dup2(fd, STDIN_FILENO) >= 0 && dup2(fd, STDOUT_FILENO) >= 0);
    (void)execl(built_path("dmemctl"), "dmemctl", "top", (char *)NULL);
    FAIL("cannot run dmemctl");
}

static void await_on_screen(int terminal, const char *text)
{
    static char screen[64 * KIB];
    size_t length = 0;

    do {
        CHECK(poll(&(struct pollfd){terminal, POLLIN, 0}, 1, (int)scaled(10000)) == 1);
        ssize_t got = read(terminal, screen + length, sizeof screen - 1 - length);
        CHECK(got > 0);
        length += (size_t)got;
        screen[length] = '\0';
    } while (strstr(screen, text) == NULL);
}

Test(dmemctl, top_is_live_and_restores_the_terminal)
{
    int terminal = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC);
    pid_t daemon = start_daemon("[daemon]\nbudget = 20M\n");
    struct termios modes;

    CHECK(terminal >= 0 && grantpt(terminal) == 0 && unlockpt(terminal) == 0);
    pid_t top = start_child(run_top_on, ptsname(terminal));
    await_on_screen(terminal, "0 programs");
    in_program(start_client("game"), make_levels, 0);
    await_on_screen(terminal, "[####..              ] game");
    stop_daemon(daemon);
    await_on_screen(terminal, "no daemon is running");

    CHECK(write(terminal, "q", 1) == 1);
    await_on_screen(terminal, "\033[?1049l");
    CHECK_CHILD(top);
    CHECK(tcgetattr(terminal, &modes) == 0 && (modes.c_lflag & ECHO) != 0);
}
