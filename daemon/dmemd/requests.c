#include "dmemd/requests.h"

#include "client/socket.h"
#include "common/text.h"
#include "dmemd/focus.h"

#include <stdlib.h>

/* A packet has room for a thousand requests, but its sender gets the time for only a few. */
#define REQUESTS_MAX 8

void dm_requests_reply(int fd, enum dm_outcome outcome, const char *text)
{
    struct dm_msg message;

    dm_msg_init(&message, DM_MSG_RESULT)->outcome = outcome;
    dm_msg_set_text(&message, text);
    dm_socket_send_message(fd, &message);
}

void dm_requests_drop(struct dm_daemon *daemon, struct dm_peer *peer)
{
    dm_close(&peer->fd);
    if (!peer->joined)
        return;
    if (peer->grant.focus != DM_FOCUS_NONE)
        dm_focus_pass_back(daemon);
    daemon->unsettled = true;
}

/* ---- From programs ---- */

static void join(struct dm_daemon *daemon, struct dm_peer *peer, const struct dm_join *join)
{
    dm_peer_identify(peer);
    peer->joined = true;
    peer->wish = join->wish;
    peer->grant = (struct dm_grant){
        .serial = join->wish.serial,
        .focus = dm_min(join->focus, DM_FOCUS_GIVEN),
        .focused_at = dm_min(join->focused_at, dm_now()),
        .limit = dm_config_limit(&daemon->config, peer->executable, peer->command)};
    daemon->unsettled = true;
}

static void hear_wish(struct dm_daemon *daemon, struct dm_peer *program, struct dm_wish wish)
{
    program->wish = wish;
    program->grant.serial = wish.serial;
    if (wish.focused)
        dm_focus_give(daemon, program);
    else
        program->grant.focus = DM_FOCUS_NONE;
}

/* Passes a description on to the tool that asked for it, under the name of its true sender. */
static void relay_details(const struct dm_daemon *daemon, const struct dm_peer *program,
                          const struct dm_packet *packet, uint64_t asker)
{
    const struct dm_peer *tool = dm_peer_find(daemon, asker);
    struct dm_msg message;
    struct dm_packet copy;

    if (tool == NULL || tool->joined)
        return;
    copy.length = 0;
    for (size_t at = 0; dm_packet_next(packet, &at, &message);) {
        if (message.type == DM_MSG_DETAILS)
            message.details.peer = program->id;
        else if (message.type != DM_MSG_POOL && message.type != DM_MSG_GROUP)
            continue;
        dm_packet_add(&copy, &message);
    }
    dm_socket_send(tool->fd, &copy);
}

static void serve_program(struct dm_daemon *daemon, struct dm_peer *program,
                          const struct dm_msg *message)
{
    switch (message->type) {
    case DM_MSG_REPORT:
        program->report = message->report;
        break;
    case DM_MSG_WISH:
        hear_wish(daemon, program, message->wish);
        break;
    case DM_MSG_TRACK:
        dm_focus_track(daemon, program, message->track.serial, message->track.window);
        break;
    default:
        return;
    }
    program->awake = daemon->unsettled = true;
}

/* ---- From tools ---- */

static void add_program(struct dm_packet *packet, const struct dm_peer *peer)
{
    struct dm_msg message;

    dm_msg_init(&message, DM_MSG_PROGRAM)->program = (struct dm_program){
        peer->id,          (uint64_t)peer->pid,      peer->grant.focus, peer->grant.share,
        peer->grant.limit, peer->lineage.windows[0], peer->report};
    dm_msg_set_text(&message, dm_peer_name(peer));
    dm_packet_add(packet, &message);
}

static void list(const struct dm_daemon *daemon, const struct dm_peer *tool, uint64_t after)
{
    struct dm_msg message;
    struct dm_packet packet;
    size_t i = 0;

    packet.length = 0;
    for (; i < daemon->peer_count && dm_packet_has_room(&packet, 2); i++) {
        if (dm_is_program(daemon->peers[i]) && daemon->peers[i]->id > after)
            add_program(&packet, daemon->peers[i]);
    }
    dm_msg_init(&message, DM_MSG_SUMMARY)->summary =
        (struct dm_summary){daemon->budget, daemon->config.budget == 0, i < daemon->peer_count,
                            getenv("DISPLAY") != NULL};
    dm_msg_set_text(&message, DM_VERSION);
    dm_packet_add(&packet, &message);
    dm_socket_send(tool->fd, &packet);
}

static void relay_describe(const struct dm_daemon *daemon, const struct dm_peer *tool,
                           struct dm_msg message)
{
    const struct dm_peer *program = dm_peer_find(daemon, message.describe.peer);

    message.describe.peer = tool->id;
    if (dm_is_program(program))
        dm_socket_send_message(program->fd, &message);
}

static void steer(struct dm_daemon *daemon, const struct dm_peer *tool,
                  const struct dm_msg *message)
{
    struct dm_peer *program = dm_peer_find(daemon, message->order.program);

    if (!dm_is_program(program)) {
        dm_requests_reply(tool->fd, DM_OUTCOME_NO_PROGRAM, "the program has ended");
        return;
    }
    if (message->type == DM_MSG_FOCUS) {
        dm_focus_give(daemon, program);
    } else {
        program->trim_keep = message->order.keep;
        program->trim_due = daemon->unsettled = true;
    }
    dm_requests_reply(tool->fd, DM_OUTCOME_DONE, "");
}

static void serve_tool(struct dm_daemon *daemon, struct dm_peer *tool, const struct dm_msg *message)
{
    switch (message->type) {
    case DM_MSG_JOIN:
        join(daemon, tool, &message->join);
        break;
    case DM_MSG_LIST:
        list(daemon, tool, message->after);
        break;
    case DM_MSG_DESCRIBE:
        relay_describe(daemon, tool, *message);
        break;
    case DM_MSG_FOCUS:
    case DM_MSG_TRIM:
        steer(daemon, tool, message);
        break;
    default:
        dm_requests_reply(tool->fd, DM_OUTCOME_REFUSED,
                          "dmemd " DM_VERSION " does not know this request");
    }
}

void dm_requests_serve(struct dm_daemon *daemon, struct dm_peer *peer,
                       const struct dm_packet *packet)
{
    struct dm_msg message;

    for (size_t at = 0, served = 0; dm_packet_next(packet, &at, &message);) {
        if (peer->joined && message.type == DM_MSG_DETAILS) {
            relay_details(daemon, peer, packet, message.details.peer);
            return;
        }
        if (message.type == DM_MSG_POOL || message.type == DM_MSG_GROUP || ++served > REQUESTS_MAX)
            continue;
        if (peer->joined)
            serve_program(daemon, peer, &message);
        else
            serve_tool(daemon, peer, &message);
    }
}
