/* The commands that act on one program. Each returns once the program has done as it was told. */
#include "base/size.h"
#include "common/text.h"
#include "dmemctl/session.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define POLL_MICROSECONDS 10000

/* On a machine that is short of memory, a program can be slow to answer without being stopped. */
#define TRIES 10

/* A program that has made no headway for so long will make none. */
#define PATIENCE DM_SECOND

static bool parse_pid(const char *text, uint64_t *pid)
{
    char *end;

    *pid = strtoull(text, &end, 10);
    if (*text >= '0' && *text <= '9' && *end == '\0' && *pid != 0 && *pid <= INT32_MAX)
        return true;
    dm_complain("\"%s\" is not a process ID", text);
    return false;
}

static enum dm_exit find_program(struct dm_session *session, const char *socket, uint64_t pid,
                                 struct dm_program_view **program)
{
    enum dm_exit status = dm_session_open(session, socket);

    if (status != DM_EXIT_OK)
        return status;
    for (size_t i = 0; i < session->program_count; i++) {
        *program = &session->programs[i];
        if ((*program)->known.pid == pid)
            return DM_EXIT_OK;
    }
    dm_fail(&session->error, DMEM_ERR_NOT_FOUND,
            "dmemd has no program with the ID %" PRIu64 "; dmemctl status lists those it has", pid);
    return DM_EXIT_NO_PROGRAM;
}

/* The state follows the name, which is in brackets and may have some of its own. */
static bool is_running(uint64_t pid)
{
    char path[64];
    char text[256];

    snprintf(path, sizeof path, "/proc/%" PRIu64 "/stat", pid);
    dm_read_text(path, text, sizeof text);
    const char *end = strrchr(text, ')');
    return end != NULL && end[1] == ' ' && strchr("RSD", end[2]) != NULL;
}

static enum dm_exit look_again(struct dm_session *session, struct dm_program_view *program)
{
    usleep(POLL_MICROSECONDS);
    for (int tries = 0; tries == 0 || (tries < TRIES && is_running(program->known.pid)); tries++) {
        enum dm_exit status = dm_session_describe(session, program, 1, false);
        if (status != DM_EXIT_OK || program->answered)
            return status;
    }
    dm_fail(&session->error, DMEM_ERR_BUSY,
            "%s (%" PRIu64 ") is not responding; it will act on this when it runs again",
            program->name, program->known.pid);
    return DM_EXIT_FAILED;
}

static enum dm_exit focus(struct dm_session *session, struct dm_program_view *program)
{
    uint64_t deadline = dm_now() + PATIENCE;
    struct dm_msg order;

    dm_msg_init(&order, DM_MSG_FOCUS)->order.program = program->known.id;
    enum dm_exit status = dm_session_order(session, &order);
    while (status == DM_EXIT_OK && !program->details.focused && dm_now() < deadline)
        status = look_again(session, program);
    return status;
}

enum dm_exit dm_command_focus(const struct dm_invocation *invocation)
{
    struct dm_program_view *program;
    struct dm_session session;
    uint64_t pid;

    if (!parse_pid(invocation->arguments[0], &pid))
        return DM_EXIT_USAGE;
    enum dm_exit status = find_program(&session, invocation->socket, pid, &program);
    return dm_session_end(&session, status == DM_EXIT_OK ? focus(&session, program) : status);
}

static enum dm_exit await_trim(struct dm_session *session, struct dm_program_view *program,
                               uint64_t keep)
{
    uint64_t least = UINT64_MAX;
    uint64_t deadline = DM_NEVER;

    while (least > keep && dm_now() < deadline) {
        enum dm_exit status = look_again(session, program);
        if (status != DM_EXIT_OK)
            return status;
        if (dm_program_resident(program) < least) {
            least = dm_program_resident(program);
            deadline = dm_now() + PATIENCE;
        }
    }
    return DM_EXIT_OK;
}

static enum dm_exit trim(struct dm_session *session, struct dm_program_view *program,
                         const char *size)
{
    struct dm_msg order;
    size_t keep = 0;
    enum dm_exit status = dm_session_describe(session, program, 1, false);
    uint64_t before = dm_program_resident(program);

    dm_parse_size(size, before, &keep);
    dm_msg_init(&order, DM_MSG_TRIM)->order.program = program->known.id;
    order.order.keep = keep;
    if (status == DM_EXIT_OK)
        status = dm_session_order(session, &order);
    if (status == DM_EXIT_OK)
        status = await_trim(session, program, keep);
    if (status == DM_EXIT_OK)
        printf("%s (%" PRIu64 ") had %s resident, and now has %s%s\n", dm_make_plain(program->name),
               program->known.pid, dm_size_label(before).text,
               dm_size_label(dm_program_resident(program)).text,
               dm_program_resident(program) > keep ? ", which is locked, held or in use" : "");
    return status;
}

enum dm_exit dm_command_trim(const struct dm_invocation *invocation)
{
    struct dm_program_view *program;
    struct dm_session session;
    char size[128];
    size_t keep;
    uint64_t pid;

    if (!parse_pid(invocation->arguments[0], &pid))
        return DM_EXIT_USAGE;
    /* The shell makes two words of "2 GiB". */
    int length = snprintf(
        size, sizeof size, "%s%s%s", invocation->count > 1 ? invocation->arguments[1] : "0",
        invocation->count > 2 ? " " : "", invocation->count > 2 ? invocation->arguments[2] : "");
    if ((size_t)length >= sizeof size || !dm_parse_size(size, 0, &keep)) {
        dm_complain("\"%s\" is not a size such as %s", size, DM_SIZE_EXAMPLES);
        return DM_EXIT_USAGE;
    }
    /* A script may have computed it, so it stands. */
    if (dm_size_lacks_unit(size))
        dm_complain("warning: %zu has no unit, so it means bytes; for MiB, write %zuM", keep, keep);
    enum dm_exit status = find_program(&session, invocation->socket, pid, &program);
    return dm_session_end(&session, status == DM_EXIT_OK ? trim(&session, program, size) : status);
}
