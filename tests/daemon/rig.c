#include "rig.h"

#include "os/sys.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/wait.h>

/* ---- Files and commands ---- */

void write_text(const char *name, const char *text)
{
    FILE *file = fopen(test_path(name), "w");

    CHECK(file != NULL && fputs(text, file) >= 0 && fclose(file) == 0);
}

const char *read_text(const char *name)
{
    static char text[MIB];

    (void)dm_read_text(test_path(name), text, sizeof text);
    return text;
}

pid_t start_logged(const char *log, const char *const arguments[])
{
    int fd = open(test_path(log), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    pid_t child = fork();

    CHECK(fd >= 0 && child >= 0);
    if (child == 0) {
        (void)prctl(PR_SET_PDEATHSIG, SIGKILL);
        (void)dup2(fd, STDOUT_FILENO);
        (void)dup2(fd, STDERR_FILENO);
        /* Whoever runs the tests may have settings of their own. */
        (void)setenv("XDG_CONFIG_HOME", test_folder(), 1);
        (void)execvp(arguments[0], (char *const *)arguments);
        _exit(127);
    }
    (void)close(fd);
    return child;
}

const char *run(int status, const char *const arguments[])
{
    int ending = finish_child(start_logged("output", arguments));

    if (ending != status)
        FAIL("%s ended with %d, not %d: %.900s", arguments[0], ending, status, read_text("output"));
    return read_text("output");
}

bool is_installed(const char *command)
{
    return finish_child(start_logged("found", WORDS("sh", "-c", "command -v \"$0\"", command))) ==
           0;
}

const char *decimal(uint64_t number)
{
    static char texts[8][24];
    static size_t next;
    char *text = texts[next++ % COUNT(texts)];

    (void)snprintf(text, sizeof texts[0], "%ju", (uintmax_t)number);
    return text;
}

/* ---- The daemon ---- */

/* No daemon of a test may watch the display of whoever runs it. */
__attribute__((constructor)) static void leave_the_desktop_alone(void)
{
    (void)unsetenv("DISPLAY");
    (void)unsetenv("XAUTHORITY");
}

pid_t start_daemon(const char *settings)
{
    write_text("dmemd.conf", settings);
    pid_t daemon =
        start_logged("dmemd.log", WORDS(built_path("dmemd"), "--config", test_path("dmemd.conf")));
    AWAIT(strchr(read_text("dmemd.log"), '\n') != NULL);
    CHECK_CONTAINS(read_text("dmemd.log"), "listening on");
    return daemon;
}

void stop_daemon(pid_t daemon)
{
    CHECK(kill(daemon, SIGTERM) == 0);
    if (finish_child(daemon) != 0)
        FAIL("dmemd failed: %.900s", read_text("dmemd.log"));
    CHECK(access(test_path("socket"), F_OK) != 0);
}

void kill_now(pid_t process)
{
    CHECK(kill(process, SIGKILL) == 0);
    CHECK_ENDING(process, KILLED_BY(SIGKILL));
}

void suspend(pid_t process)
{
    CHECK(kill(process, SIGSTOP) == 0 && waitpid(process, NULL, WUNTRACED) == process);
}

int connect_to_daemon(void)
{
    int fd = dm_socket_connect(test_path("socket"));

    CHECK(fd >= 0);
    return fd;
}

int await_packet(int fd, struct dm_packet *packet)
{
    CHECK(poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, (int)scaled(10000)) == 1);
    return dm_socket_receive(fd, packet);
}

struct dm_program daemon_view(pid_t pid)
{
    struct dm_program found = {0};
    struct dm_msg request;
    struct dm_msg message;
    struct dm_packet packet;
    int fd = connect_to_daemon();

    dm_msg_init(&request, DM_MSG_LIST);
    do {
        CHECK(dm_socket_send_message(fd, &request) == 0 && await_packet(fd, &packet) == 0);
        for (size_t at = 0;
             dm_packet_next(&packet, &at, &message) && message.type == DM_MSG_PROGRAM;) {
            request.after = message.program.id;
            if (message.program.pid == (uint64_t)pid)
                found = message.program;
        }
        CHECK_EQ(message.type, DM_MSG_SUMMARY);
    } while (message.summary.more);
    dm_close(&fd);
    return found;
}

/* ---- Programs ---- */

struct call {
    void (*function)(uint64_t);
    uint64_t argument;
};

static char *data;
static size_t data_size;

static _Noreturn void take_calls(const char *name, int channel)
{
    struct call call;

    (void)prctl(PR_SET_PDEATHSIG, SIGKILL);
    (void)prctl(PR_SET_NAME, name);
    while (read(channel, &call, sizeof call) == sizeof call) {
        call.function(call.argument);
        CHECK(write(channel, "", 1) == 1);
    }
    _exit(0);
}

static void start_runtime(uint64_t unused)
{
    (void)unused;
    CHECK_OK(dmem_init(NULL, 0));
}

struct program start_client(const char *name)
{
    int fds[2];

    CHECK(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, fds) == 0);
    struct program program = {fork(), fds[0]};
    CHECK(program.pid >= 0);
    if (program.pid == 0)
        take_calls(name, fds[1]);
    (void)close(fds[1]);
    in_program(program, start_runtime, 0);
    return program;
}

void in_program(struct program program, void (*function)(uint64_t), uint64_t argument)
{
    struct call call = {function, argument};
    char done;

    if (send(program.channel, &call, sizeof call, MSG_NOSIGNAL) != sizeof call ||
        read(program.channel, &done, 1) != 1)
        FAIL("program %d ended with %d", program.pid, finish_child(program.pid));
}

void make_data(uint64_t size)
{
    data = map_memory(size);
    data_size = size;
    for (size_t at = 0; at < size; at += DATA_GROUP) {
        dmem_group group;
        CHECK_OK(dmem_create_group(0, &group, 1, &(dmem_block){data + at, DATA_GROUP}));
        fill_part(data, at, DATA_GROUP, size);
    }
}

void check_data(uint64_t unused)
{
    (void)unused;
    CHECK_BYTES(data, data_size, data_size);
}

void check_data_resident(uint64_t unused)
{
    (void)unused;
    CHECK_EQ(resident_bytes(data, data_size), data_size);
}

void lock_data(uint64_t size)
{
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, data, size));
}

void set_working_set(uint64_t size)
{
    CHECK_OK(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE | DMEM_MODE_SHARED, size));
}

void set_focus(uint64_t focused)
{
    CHECK_OK(dmem_set_focus(focused));
}

void preserve_state(uint64_t window)
{
    CHECK_OK(dmem_set_cooperative_level(window, DMEM_COOP_SHARED | DMEM_COOP_PRESERVE_STATE));
}

size_t rss_of(struct program program)
{
    char path[64];

    (void)snprintf(path, sizeof path, "/proc/%d/status", program.pid);
    return proc_value(path, "RssAnon:");
}

bool has_focus(struct program program)
{
    struct dm_msg message;
    struct dm_packet packet;
    int fd = connect_to_daemon();

    dm_msg_init(&message, DM_MSG_DESCRIBE)->describe.peer = daemon_view(program.pid).id;
    CHECK(message.describe.peer != 0);
    CHECK(dm_socket_send_message(fd, &message) == 0 && await_packet(fd, &packet) == 0);
    for (size_t at = 0; message.type != DM_MSG_DETAILS;)
        CHECK(dm_packet_next(&packet, &at, &message));
    dm_close(&fd);
    return message.details.focused;
}
