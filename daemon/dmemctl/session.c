#include "dmemctl/session.h"

#include "client/socket.h"
#include "common/text.h"

#include <poll.h>
#include <stdlib.h>
#include <string.h>

/* How many milliseconds of silence it takes to give up on the daemon, and on programs. */
#define DAEMON_PATIENCE 3000
#define PROGRAM_PATIENCE 1000

/* Answers that the daemon cannot pass on at once are lost, so questions are spaced out. */
#define UNANSWERED_MAX 8
#define SPACING 2

#define GROUPS_MAX (1 << 20)

static enum dm_exit fail(struct dm_session *session, int code)
{
    session->absent = code == -ENOENT || code == -ECONNREFUSED;
    dm_fail(&session->error, DMEM_ERR_IO, "cannot reach dmemd at %s: %s", session->socket,
            dm_socket_failure(code));
    return DM_EXIT_NO_DAEMON;
}

static int receive(const struct dm_session *session, struct dm_packet *packet, int milliseconds)
{
    struct pollfd fd = {.fd = session->fd, .events = POLLIN};

    poll(&fd, 1, milliseconds);
    return dm_socket_receive(session->fd, packet);
}

/* An array has room for the next power of two. */
static void *grow(void *array, size_t count, size_t size)
{
    if ((count & (count - 1)) != 0)
        return array;
    array = reallocarray(array, dm_max(2 * count, 1), size);
    if (array == NULL) {
        dm_complain("out of memory");
        exit(DM_EXIT_FAILED);
    }
    return array;
}

static bool find_message(const struct dm_packet *packet, unsigned type, struct dm_msg *message)
{
    for (size_t at = 0; dm_packet_next(packet, &at, message);) {
        if (message->type == type)
            return true;
    }
    return false;
}

/* Sends a request, and waits for the packet that has a message of the `expected` type. */
static enum dm_exit ask(struct dm_session *session, const struct dm_msg *request, unsigned expected,
                        struct dm_packet *packet)
{
    struct dm_msg message;
    int result = dm_socket_send_message(session->fd, request);

    /* A daemon that has closed the connection may have left its reason. */
    if (result < 0 && result != -EPIPE)
        return fail(session, result);
    while ((result = receive(session, packet, DAEMON_PATIENCE)) == 0) {
        if (find_message(packet, DM_MSG_RESULT, &message) && message.outcome != DM_OUTCOME_DONE) {
            dm_fail(&session->error, DMEM_ERR_IO, "%s", message.text);
            return message.outcome == DM_OUTCOME_NO_PROGRAM ? DM_EXIT_NO_PROGRAM : DM_EXIT_FAILED;
        }
        if (find_message(packet, expected, &message))
            return DM_EXIT_OK;
    }
    return fail(session, result);
}

static void take_list(struct dm_session *session, const struct dm_packet *packet, uint64_t *after)
{
    struct dm_msg message;

    for (size_t at = 0; dm_packet_next(packet, &at, &message);) {
        if (message.type == DM_MSG_SUMMARY) {
            session->summary = message.summary;
            snprintf(session->version, sizeof session->version, "%.31s", message.text);
        } else if (message.type == DM_MSG_PROGRAM) {
            session->programs =
                grow(session->programs, session->program_count, sizeof *session->programs);
            struct dm_program_view *program = &session->programs[session->program_count++];
            *program = (struct dm_program_view){.known = message.program};
            memcpy(program->name, message.text, sizeof program->name);
            *after = message.program.id;
        }
    }
}

enum dm_exit dm_session_open(struct dm_session *session, const char *socket)
{
    struct dm_msg request;
    struct dm_packet packet;

    *session = (struct dm_session){.socket = socket, .fd = dm_socket_connect(socket)};
    if (session->fd < 0)
        return fail(session, session->fd);
    dm_msg_init(&request, DM_MSG_LIST);
    do {
        enum dm_exit status = ask(session, &request, DM_MSG_SUMMARY, &packet);
        if (status != DM_EXIT_OK)
            return status;
        take_list(session, &packet, &request.after);
    } while (session->summary.more);
    return DM_EXIT_OK;
}

void dm_session_close(struct dm_session *session)
{
    for (size_t i = 0; i < session->program_count; i++)
        free(session->programs[i].groups);
    free(session->programs);
    dm_close(&session->fd);
}

enum dm_exit dm_session_end(struct dm_session *session, enum dm_exit status)
{
    if (status != DM_EXIT_OK)
        dm_complain("%s%s", session->error.text,
                    session->absent
                        ? "; start one with \"systemctl --user start dmemd\", or run dmemd"
                        : "");
    dm_session_close(session);
    return status;
}

enum dm_exit dm_session_order(struct dm_session *session, const struct dm_msg *order)
{
    struct dm_packet packet;

    return ask(session, order, DM_MSG_RESULT, &packet);
}

/* ---- Descriptions ---- */

static void ask_program(const struct dm_session *session, const struct dm_program_view *program)
{
    struct pollfd fd = {.fd = session->fd, .events = POLLOUT};
    struct dm_msg request;

    dm_msg_init(&request, DM_MSG_DESCRIBE)->describe.peer = program->known.id;
    request.describe.after = program->details.next;
    poll(&fd, 1, DAEMON_PATIENCE);
    dm_socket_send_message(session->fd, &request);
}

static void take_rows(struct dm_program_view *program, const struct dm_packet *packet)
{
    struct dm_msg message;

    for (size_t at = 0; dm_packet_next(packet, &at, &message);) {
        if (message.type == DM_MSG_POOL && message.pool.pool < DM_POOL_COUNT) {
            program->pools[message.pool.pool] = message.pool;
        } else if (message.type == DM_MSG_GROUP) {
            program->groups = grow(program->groups, program->group_count, sizeof *program->groups);
            struct dm_group_view *group = &program->groups[program->group_count++];
            group->row = message.group;
            snprintf(group->name, sizeof group->name, "%.*s", DMEM_NAME_MAX, message.text);
        }
    }
}

/* Returns the program whose awaited answer this is, or null. */
static struct dm_program_view *take_description(struct dm_program_view *programs, size_t count,
                                                const struct dm_packet *packet)
{
    struct dm_msg message;

    if (!find_message(packet, DM_MSG_DETAILS, &message))
        return NULL;
    for (struct dm_program_view *program = programs; program < programs + count; program++) {
        if (program->known.id != message.details.peer ||
            program->details.next != message.details.after ||
            (program->answered && program->details.next == 0))
            continue;
        size_t before = program->group_count;
        take_rows(program, packet);
        program->answered = true;
        program->details = message.details;
        if (program->group_count == before || program->group_count >= GROUPS_MAX)
            program->details.next = 0;
        return program;
    }
    return NULL;
}

enum dm_exit dm_session_describe(struct dm_session *session, struct dm_program_view *programs,
                                 size_t count, bool every_group)
{
    uint64_t patience = PROGRAM_PATIENCE * DM_MILLISECOND;
    uint64_t deadline = DM_NEVER;
    size_t asked = 0;
    struct dm_packet packet;

    for (size_t finished = 0; finished < count && (asked < count || dm_now() < deadline);) {
        int wait = (int)(dm_less(deadline, dm_now()) / DM_MILLISECOND) + 1;
        if (asked < count) {
            struct dm_program_view *next = &programs[asked++];
            next->answered = false;
            next->details.next = next->group_count = 0;
            ask_program(session, next);
            deadline = dm_now() + patience;
            wait = asked - finished < UNANSWERED_MAX ? 0 : SPACING;
        }
        int result = receive(session, &packet, wait);
        if (result < 0 && result != -EAGAIN)
            return fail(session, result);
        struct dm_program_view *program = take_description(programs, asked, &packet);
        if (program == NULL)
            continue;
        deadline = dm_now() + patience;
        if (every_group && program->details.next != 0)
            ask_program(session, program);
        else
            finished++;
    }
    return DM_EXIT_OK;
}

uint64_t dm_program_resident(const struct dm_program_view *program)
{
    return program->answered ? program->details.counters.resident : program->known.report.demand;
}

uint64_t dm_session_resident(const struct dm_session *session)
{
    uint64_t sum = 0;

    for (size_t i = 0; i < session->program_count; i++)
        sum += dm_program_resident(&session->programs[i]);
    return sum;
}

const char *dm_pool_name(size_t pool)
{
    static const char *const names[DM_POOL_COUNT] = {"data", "code", "file", "cache"};

    return names[pool];
}
