/* Programs that trade memory through a daemon, as the kernel sees their RAM. */
#include "rig.h"

#include <dirent.h>

static struct program start_player(const char *name, size_t size)
{
    struct program program = start_client(name);

    in_program(program, set_working_set, size);
    in_program(program, preserve_state, 0);
    in_program(program, make_data, size);
    return program;
}

static void await_trade(struct program front, struct program behind, size_t size, size_t budget)
{
    AWAIT(rss_of(front) >= size - size / 8);
    AWAIT(rss_of(behind) <= budget - size + size / 8 + OVERHEAD);
}

Test(sharing, two_programs_trade_memory_as_the_focus_moves)
{
    SKIP_IN_GUEST();
    pid_t daemon = start_daemon("[daemon]\nbudget = 256M\n");
    struct program a = start_player("a", 200 * MIB);
    struct program b = start_player("b", 200 * MIB);

    /* Neither touches its data until the end: preserved state comes back by itself. */
    await_trade(b, a, 200 * MIB, 256 * MIB);
    DMEMCTL(0, "focus", decimal((uint64_t)a.pid));
    await_trade(a, b, 200 * MIB, 256 * MIB);
    CHECK(has_focus(a) && !has_focus(b));

    in_program(b, set_focus, true);
    CHECK_LE(175 * MIB, rss_of(b));
    await_trade(b, a, 200 * MIB, 256 * MIB);
    CHECK(has_focus(b) && !has_focus(a));

    in_program(a, check_data, 0);
    in_program(b, check_data, 0);
    stop_daemon(daemon);
}

Test(sharing, nothing_changes_while_there_is_room)
{
    pid_t daemon = start_daemon("[daemon]\nbudget = 256M\n");
    struct program first = start_client("first");

    in_program(first, make_data, 96 * MIB);
    struct program second = start_client("second");
    in_program(second, set_working_set, 250 * MIB);
    in_program(second, make_data, 16 * MIB);
    AWAIT(daemon_view(first.pid).share <= 244 * MIB);
    CHECK(has_focus(first) && has_focus(second));

    /* What the focused program has declared but does not use is lent. */
    in_program(second, set_focus, true);
    AWAIT(!has_focus(first));
    in_program(first, check_data_resident, 0);
    stop_daemon(daemon);
}

Test(sharing, a_killed_program_leaves_its_memory_and_its_focus)
{
    SKIP_IN_GUEST();
    pid_t daemon = start_daemon("[daemon]\nbudget = 104M\n");
    struct program survivor = start_player("survivor", 96 * MIB);
    struct program victim = start_player("victim", 96 * MIB);

    await_trade(victim, survivor, 96 * MIB, 104 * MIB);
    kill_now(victim.pid);
    AWAIT(rss_of(survivor) >= 84 * MIB);
    CHECK(has_focus(survivor));
    CHECK_EQ(daemon_view(victim.pid).id, 0);
    in_program(survivor, check_data, 0);
    stop_daemon(daemon);
}

Test(sharing, a_killed_daemon_costs_nothing_and_the_next_is_found)
{
    SKIP_IN_GUEST();
    static const char settings[] = "[daemon]\nbudget = 104M\n";
    pid_t daemon = start_daemon(settings);
    struct program a = start_player("a", 96 * MIB);
    struct program b = start_player("b", 96 * MIB);

    in_program(a, set_focus, true);
    await_trade(a, b, 96 * MIB, 104 * MIB);
    kill_now(daemon);
    AWAIT((in_program(b, check_data, 0), rss_of(b) >= 84 * MIB));
    in_program(a, check_data, 0);

    daemon = start_daemon(settings);
    AWAIT(daemon_view(a.pid).id != 0 && daemon_view(b.pid).id != 0);
    await_trade(a, b, 96 * MIB, 104 * MIB);
    in_program(b, check_data, 0);
    stop_daemon(daemon);
}

Test(sharing, the_focus_returns_when_the_daemon_stays_away)
{
    SKIP_IN_GUEST();
    pid_t daemon = start_daemon("[daemon]\nbudget = 1G\n");
    struct program behind = start_player("behind", 64 * MIB);
    struct program front = start_client("front");

    in_program(front, set_focus, true);
    AWAIT(!has_focus(behind));
    DMEMCTL(0, "trim", decimal((uint64_t)behind.pid));
    AWAIT(rss_of(behind) < OVERHEAD);
    kill_now(daemon);
    AWAIT(rss_of(behind) >= 56 * MIB);
    in_program(behind, check_data, 0);
}

static void flip_focus(uint64_t times)
{
    for (uint64_t i = 1; i <= times; i++)
        set_focus(i % 2 == times % 2);
}

Test(sharing, a_stopped_daemon_stalls_nobody)
{
    SKIP_IN_GUEST();
    pid_t daemon = start_daemon("[daemon]\nbudget = 104M\n");
    struct program a = start_player("a", 96 * MIB);
    struct program b = start_player("b", 96 * MIB);

    await_trade(b, a, 96 * MIB, 104 * MIB);
    suspend(daemon);
    in_program(a, set_focus, true);
    CHECK_LE(84 * MIB, rss_of(a));
    /* More than the socket holds. */
    in_program(a, flip_focus, 600);
    in_program(a, check_data, 0);
    in_program(start_client("late"), make_data, DATA_GROUP);

    CHECK(kill(daemon, SIGCONT) == 0);
    await_trade(a, b, 96 * MIB, 104 * MIB);
    AWAIT(daemon_view(a.pid).focus == DM_FOCUS_GIVEN && has_focus(a));
    stop_daemon(daemon);
}

static void join_as_a_child(void *unused)
{
    (void)unused;
    AWAIT(daemon_view(getpid()).id != 0);
    check_data(0);
}

static void fork_a_child(uint64_t unused)
{
    (void)unused;
    CHECK_CHILD(start_child(join_as_a_child, NULL));
}

static void restart_runtime(uint64_t unused)
{
    (void)unused;
    CHECK_OK(dmem_shutdown());
    AWAIT(daemon_view(getpid()).id == 0);
    CHECK_OK(dmem_init(NULL, 0));
    AWAIT(daemon_view(getpid()).id != 0);
}

Test(sharing, a_forked_child_and_a_restarted_runtime_join_by_themselves)
{
    pid_t daemon = start_daemon("");
    struct program parent = start_client("parent");

    in_program(parent, make_data, DATA_GROUP);
    uint64_t id = daemon_view(parent.pid).id;
    in_program(parent, fork_a_child, 0);
    CHECK(id != 0 && daemon_view(parent.pid).id == id && has_focus(parent));
    in_program(parent, restart_runtime, 0);
    stop_daemon(daemon);
}

static size_t wakeups_of(struct program program)
{
    char path[300];
    size_t sum = 0;

    (void)snprintf(path, sizeof path, "/proc/%d/task", program.pid);
    DIR *threads = opendir(path);
    CHECK(threads != NULL);
    for (const struct dirent *entry; (entry = readdir(threads)) != NULL;) {
        (void)snprintf(path, sizeof path, "/proc/%d/task/%s/status", program.pid, entry->d_name);
        if (entry->d_name[0] != '.')
            sum += proc_value(path, "voluntary_ctxt_switches:");
    }
    (void)closedir(threads);
    return sum;
}

Test(sharing, an_idle_program_wakes_once_a_second)
{
    pid_t daemon = start_daemon("");
    struct program idle = start_client("idle");
    struct program busy = start_client("busy");

    in_program(idle, make_data, 2 * DATA_GROUP);
    in_program(idle, lock_data, DATA_GROUP);
    AWAIT(daemon_view(idle.pid).report.locked == DATA_GROUP);
    sleep_ms(500);
    uint64_t start = now_ms();
    size_t before = wakeups_of(idle);
    in_program(busy, make_data, 64 * MIB);
    sleep_ms(3000);
    size_t wakeups = wakeups_of(idle) - before;
    CHECK_LE(wakeups, (now_ms() - start) / 1000 + 1);
    stop_daemon(daemon);
}

Test(sharing, two_hundred_programs_cost_the_daemon_under_10_mib)
{
    SKIP_IN_GUEST();
    static struct program programs[200];
    char path[64];

    SKIP_IF(DM_SANITIZED, "a sanitizer's own memory would be counted");
    pid_t daemon = start_daemon("[daemon]\nbudget = 256M\n");
    for (size_t i = 0; i < COUNT(programs); i++)
        programs[i] = start_client("crowd");
    AWAIT(daemon_view(programs[199].pid).share != 0);
    DMEMCTL(0, "focus", decimal((uint64_t)programs[7].pid));
    for (size_t i = 0; i < COUNT(programs); i++)
        AWAIT(has_focus(programs[i]) == (i == 7));

    AWAIT(strstr(DMEMCTL(0, "status"), "not responding") == NULL);
    CHECK_CONTAINS(read_text("output"), "200 programs");
    (void)snprintf(path, sizeof path, "/proc/%d/status", daemon);
    CHECK_LE(proc_value(path, "VmHWM:"), 10 * MIB);
    stop_daemon(daemon);
}
