/* The protocol, and peers that do not keep to it. */
#include "rig.h"

#include "os/sys.h"

#include <poll.h>
#include <sys/prctl.h>
#include <sys/stat.h>

#define NOBODY 65534

static struct dm_msg await_message(int fd, enum dm_msg_type type)
{
    struct dm_msg message;
    struct dm_packet packet;
    size_t at = 0;

    CHECK(await_packet(fd, &packet) == 0 && dm_packet_next(&packet, &at, &message));
    CHECK_EQ(message.type, type);
    return message;
}

static void send_bytes(int fd, const void *bytes, size_t size)
{
    CHECK(send(fd, bytes, size, MSG_NOSIGNAL) == (ssize_t)size);
}

static void check_closed(int fd)
{
    struct dm_packet packet;

    CHECK(await_packet(fd, &packet) == -ECONNRESET);
    dm_close(&fd);
}

Test(peers, messages_may_be_shorter_or_longer_or_of_new_types)
{
    pid_t daemon = start_daemon("[daemon]\nbudget = 64M\n");
    struct {
        uint16_t news[4], join[4], report[4];
        uint64_t fields[40];
    } packet = {{1, 999, 0, 0}, {1, DM_MSG_JOIN, 0, 0}, {1, DM_MSG_REPORT, 39, 8}, {5 * MIB}};
    int fd = connect_to_daemon();

    send_bytes(fd, &packet, sizeof packet);
    CHECK_CONTAINS(await_message(fd, DM_MSG_RESULT).text, "does not know this request");
    CHECK_EQ(await_message(fd, DM_MSG_GRANT).grant.share, 64 * MIB);
    send_bytes(fd, packet.news, sizeof packet.news);
    CHECK_EQ(daemon_view(getpid()).report.demand, 5 * MIB);
    stop_daemon(daemon);
}

Test(peers, another_version_or_a_broken_packet_ends_the_connection)
{
    static const uint16_t packets[][4] = {
        {2, DM_MSG_LIST, 0, 0}, {1, DM_MSG_LIST, 1, 0}, {1, DM_MSG_LIST, 0, 65535}};
    static const uint16_t oversized[DM_PACKET_MAX] = {1, DM_MSG_LIST};
    pid_t daemon = start_daemon("");

    for (size_t i = 0; i <= COUNT(packets); i++) {
        int fd = connect_to_daemon();
        if (i < COUNT(packets))
            send_bytes(fd, packets[i], sizeof packets[i]);
        else
            send_bytes(fd, oversized, sizeof oversized);
        CHECK_CONTAINS(await_message(fd, DM_MSG_RESULT).text, "version 1 of the protocol");
        check_closed(fd);
    }
    stop_daemon(daemon);
}

/* Sends without end, and never reads. */
static void babble(void *type)
{
    struct dm_msg message;
    int fd = connect_to_daemon();

    (void)prctl(PR_SET_PDEATHSIG, SIGKILL);
    dm_msg_init(&message, *(enum dm_msg_type *)type);
    CHECK(dm_socket_send_message(fd, &message) == 0);
    if (message.type == DM_MSG_JOIN)
        message.type = DM_MSG_WISH;
    for (;; message.wish.serial++) {
        (void)poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, -1);
        CHECK(dm_socket_send_message(fd, &message) == 0);
    }
}

Test(peers, stopped_and_babbling_peers_delay_nobody)
{
    SKIP_IN_GUEST();
    static enum dm_msg_type types[] = {DM_MSG_JOIN, DM_MSG_LIST};
    pid_t daemon = start_daemon("");
    pid_t babblers[] = {start_child(babble, &types[0]), start_child(babble, &types[1])};
    struct program stopped = start_client("stopped");
    struct program running = start_client("running");
    struct dm_msg describe;
    int fd = connect_to_daemon();

    /* Fill the stopped program's socket. */
    AWAIT(daemon_view(stopped.pid).share != 0);
    suspend(stopped.pid);
    dm_msg_init(&describe, DM_MSG_DESCRIBE)->describe.peer = daemon_view(stopped.pid).id;
    for (int i = 0; i < 600; i++)
        AWAIT(dm_socket_send_message(fd, &describe) == 0);

    CHECK_CONTAINS(DMEMCTL(1, "focus", decimal((uint64_t)stopped.pid)), "is not responding");
    CHECK(!has_focus(running));
    DMEMCTL(0, "focus", decimal((uint64_t)running.pid));
    CHECK(has_focus(running));
    const char *status = DMEMCTL(0, "status");
    CHECK_CONTAINS(status, "stopped (not responding)\n");
    CHECK_CONTAINS(status, "running\n");

    CHECK(kill(stopped.pid, SIGCONT) == 0);
    dm_close(&fd);
    AWAIT(strstr(DMEMCTL(0, "status"), "stopped\n") != NULL);
    AWAIT(!has_focus(stopped));
    kill_now(babblers[0]);
    kill_now(babblers[1]);
    stop_daemon(daemon);
}

Test(peers, one_process_cannot_take_every_connection)
{
    pid_t daemon = start_daemon("");

    for (int i = 0; i < 8; i++)
        (void)connect_to_daemon();
    int fd = connect_to_daemon();
    CHECK_CONTAINS(await_message(fd, DM_MSG_RESULT).text, "too many connections");
    check_closed(fd);
    CHECK_CONTAINS(DMEMCTL(0, "status"), "0 programs");
    stop_daemon(daemon);
}

Test(peers, a_socket_has_one_daemon)
{
    char long_name[200];
    pid_t daemon = start_daemon("");

    CHECK_CONTAINS(run(1, WORDS(built_path("dmemd"))), "another dmemd is running");
    DMEMCTL(0, "status");
    stop_daemon(daemon);

    write_text("socket", "precious");
    CHECK_CONTAINS(run(1, WORDS(built_path("dmemd"))), "not a socket");
    CHECK_CONTAINS(read_text("socket"), "precious");
    CHECK_CONTAINS(run(1, WORDS(built_path("dmemd"), "--socket", test_path("no/socket"))),
                   "its folder does not exist");
    (void)snprintf(long_name, sizeof long_name, "%0150d", 0);
    CHECK_CONTAINS(run(1, WORDS(built_path("dmemd"), "--socket", test_path(long_name))),
                   "at most 107 bytes");
}

Test(peers, the_default_socket_is_in_the_runtime_folder)
{
    CHECK(setenv("XDG_RUNTIME_DIR", test_folder(), 1) == 0 && unsetenv("DMEM_SOCKET") == 0);
    (void)start_client("early");
    pid_t daemon = start_daemon("");
    CHECK_CONTAINS(read_text("dmemd.log"), test_path("dmemd.sock"));
    AWAIT(strstr(DMEMCTL(0, "status"), "early") != NULL);
    stop_daemon(daemon);
}

/* Opens a socket as another user, whom no file's mode keeps out. */
static int open_as_nobody(struct sockaddr_un *address)
{
    CHECK(chmod(test_folder(), 0777) == 0 && chdir(test_folder()) == 0);
    CHECK(setresuid(NOBODY, NOBODY, 0) == 0);
    return dm_socket_open("socket", address);
}

Test(peers, another_user_is_turned_away_by_the_daemon)
{
    struct sockaddr_un address;
    struct dm_msg order;
    struct stat status;

    SKIP_IF(geteuid() != 0, "only root can be two users");
    pid_t daemon = start_daemon("");
    struct program program = start_client("mine");
    in_program(program, set_focus, false);
    CHECK(stat(test_path("socket"), &status) == 0 && (status.st_mode & 0777) == 0600);
    CHECK(chmod(test_path("socket"), 0666) == 0);
    dm_msg_init(&order, DM_MSG_FOCUS)->order.program = daemon_view(program.pid).id;

    suspend(daemon);
    int fd = open_as_nobody(&address);
    CHECK(connect(fd, (struct sockaddr *)&address, sizeof address) == 0);
    CHECK(setresuid(0, 0, 0) == 0);
    CHECK(dm_socket_send_message(fd, &order) == 0 && kill(daemon, SIGCONT) == 0);
    check_closed(fd);
    CHECK_EQ(daemon_view(program.pid).focus, DM_FOCUS_NONE);
    stop_daemon(daemon);
}

Test(peers, another_users_daemon_is_told_nothing)
{
    struct sockaddr_un address;

    SKIP_IF(geteuid() != 0, "only root can be two users");
    int fd = open_as_nobody(&address);
    CHECK(bind(fd, (struct sockaddr *)&address, sizeof address) == 0 && listen(fd, 16) == 0);
    CHECK(setresuid(0, 0, 0) == 0);

    CHECK_RESULT(dmem_set_cooperative_level(1, DMEM_COOP_SHARED), DMEM_ERR_BAD_WINDOW);
    CHECK_CONTAINS(dmem_last_error(), "belongs to another user");
    check_closed(accept(fd, NULL, NULL));
    CHECK_CONTAINS(DMEMCTL(3, "status"), "belongs to another user");
}
