/* A real dmemd, real programs and a real dmemctl, all on the test's own socket. */
#ifndef TESTS_DAEMON_RIG_H
#define TESTS_DAEMON_RIG_H

#include "support/support.h"

#include "client/socket.h"

#include <directmemory/directmemory.h>

#include <criterion/criterion.h>

#include <stdio.h>

#define WORDS(...) ((const char *const[]){__VA_ARGS__, NULL})

#define SANITIZER_OVERHEAD (DM_SANITIZED * 12 * MIB)

/* What a program may have beyond its share: the pager's buffers, its stacks and the test's own. */
#define OVERHEAD (32 * MIB + SANITIZER_OVERHEAD)

#define SKIP_IN_GUEST() SKIP_IF(IN_GUEST, "slow under emulation, and the same on any kernel")

/* ---- Files and commands ---- */

void write_text(const char *name, const char *text);

/* The text lasts until the next call. */
const char *read_text(const char *name);

/* Starts a program whose output goes to a file in the test's folder. */
pid_t start_logged(const char *log, const char *const arguments[]);

/* Runs a program to its end, checks its exit status, and returns its output as read_text does. */
const char *run(int status, const char *const arguments[]);
#define DMEMCTL(status, ...) run(status, WORDS(built_path("dmemctl"), __VA_ARGS__))

bool is_installed(const char *command);

/* Lasts for eight calls. */
const char *decimal(uint64_t number);

/* ---- The daemon ---- */

/* Starts one on these settings, and waits until it listens. Its messages go to "dmemd.log". */
pid_t start_daemon(const char *settings);

/* Checks that it ends cleanly. */
void stop_daemon(pid_t daemon);

void kill_now(pid_t process);
void suspend(pid_t process);

/* What the daemon knows of a process. Its `id` is 0 if that is nothing. */
struct dm_program daemon_view(pid_t pid);

/* A connection for the test to speak the protocol on. */
int connect_to_daemon(void);

/* Waits for a packet. Returns what dm_socket_receive does. */
int await_packet(int fd, struct dm_packet *packet);

/* ---- Programs ---- */

/* A child that uses the library, and runs the functions that it is sent. */
struct program {
    pid_t pid;
    int channel;
};

/* The test itself must not have started the runtime. */
struct program start_client(const char *name);
void in_program(struct program program, void (*function)(uint64_t), uint64_t argument);

/* Functions to send. A program has one array of data, in groups of DATA_GROUP bytes. */
#define DATA_GROUP (4 * MIB)
void make_data(uint64_t size);
void check_data(uint64_t unused);
void check_data_resident(uint64_t unused);
void lock_data(uint64_t size);
void set_working_set(uint64_t size);
void set_focus(uint64_t focused);
void preserve_state(uint64_t window);

/* Its anonymous RAM, as the kernel counts it. */
size_t rss_of(struct program program);

/* As the program itself sees it. */
bool has_focus(struct program program);

#endif
