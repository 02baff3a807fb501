#include "dmemd/grants.h"

#include "client/socket.h"
#include "dmemd/focus.h"
#include "dmemd/shares.h"

#include <errno.h>

/* The most that the program would take in its mode, whatever its share. */
static size_t cap_of(const struct dm_peer *program)
{
    size_t declared = program->report.working_set[program->grant.focus == DM_FOCUS_NONE];

    return dm_min(declared != 0 ? declared : SIZE_MAX, program->grant.limit);
}

static struct dm_claim claim_of(const struct dm_daemon *daemon, struct dm_peer *program,
                                const struct dm_peer *front)
{
    const struct dm_report *report = &program->report;
    size_t cap = cap_of(program);
    size_t declared = report->working_set[program->grant.focus == DM_FOCUS_NONE];

    if (declared == 0)
        declared = report->working_set[0] != 0 ? report->working_set[0] : report->filled;
    return (struct dm_claim){.first = program == front || program->grant.focus == DM_FOCUS_GIVEN,
                             .recency = dm_focus_recency(daemon, program),
                             .used = dm_min(report->demand, cap),
                             .locked = dm_min(report->locked, cap),
                             .declared = dm_min(declared, cap),
                             .owner = program};
}

static size_t current_budget(const struct dm_daemon *daemon)
{
    struct dm_reading reading;
    size_t used = 0;

    if (daemon->config.budget != 0)
        return daemon->config.budget;
    dm_machine_read(&daemon->machine, &reading);
    for (size_t i = 0; i < daemon->peer_count; i++)
        used += dm_min(daemon->peers[i]->report.demand, reading.limit);
    return dm_automatic_budget(&reading, used, daemon->config.keep_free);
}

/* One that is this close to its share evicts as soon as it touches anything new. */
static bool must_give_way(const struct dm_claim *claim)
{
    return claim->share - claim->share / 8 < claim->used && claim->share < cap_of(claim->owner);
}

static void divide(struct dm_daemon *daemon)
{
    static struct dm_claim claims[DM_PEERS_MAX];
    const struct dm_peer *front = dm_focus_front(daemon);
    size_t count = 0;

    for (size_t i = 0; i < daemon->peer_count; i++) {
        if (dm_is_program(daemon->peers[i]))
            claims[count++] = claim_of(daemon, daemon->peers[i], front);
    }
    daemon->budget = current_budget(daemon);
    dm_shares_divide(daemon->budget, claims, count);
    for (size_t i = 0; i < count; i++) {
        struct dm_peer *program = claims[i].owner;
        program->grant.share = claims[i].share;
        /* By losing the focus as it gives way, it gets its preserved state back with the focus. */
        if (program != front && program->grant.focus != DM_FOCUS_NONE &&
            must_give_way(&claims[i])) {
            program->grant.focus = DM_FOCUS_NONE;
            daemon->unsettled = true;
        }
    }
}

static bool has_new_grant(const struct dm_peer *program)
{
    const struct dm_grant *told = &program->told;
    const struct dm_grant *grant = &program->grant;

    return told->serial != grant->serial || told->focus != grant->focus ||
           told->focused_at != grant->focused_at || told->limit != grant->limit ||
           dm_share_is_news(told->share, grant->share, program->report.demand,
                            program->report.filled, program->awake);
}

static void tell(struct dm_peer *program)
{
    bool grant_due = has_new_grant(program);
    struct dm_msg message;
    struct dm_packet packet;

    packet.length = 0;
    if (grant_due) {
        dm_msg_init(&message, DM_MSG_GRANT)->grant = program->grant;
        dm_packet_add(&packet, &message);
    }
    if (program->trim_due) {
        dm_msg_init(&message, DM_MSG_TRIM)->order.keep = program->trim_keep;
        dm_packet_add(&packet, &message);
    }
    if (program->tracked_due) {
        dm_msg_init(&message, DM_MSG_TRACKED)->tracked.serial = program->track_serial;
        message.tracked.outcome = program->track_outcome;
        dm_packet_add(&packet, &message);
    }
    /* Any other failure shows when the socket is next read. */
    program->blocked = packet.length != 0 && dm_socket_send(program->fd, &packet) == -EAGAIN;
    if (program->blocked)
        return;
    if (grant_due)
        program->told = program->grant;
    program->trim_due = program->tracked_due = program->awake = false;
}

void dm_grants_settle(struct dm_daemon *daemon)
{
    daemon->unsettled = false;
    divide(daemon);
    for (size_t i = 0; i < daemon->peer_count; i++) {
        if (dm_is_program(daemon->peers[i]))
            tell(daemon->peers[i]);
    }
}

void dm_grants_apply_limits(struct dm_daemon *daemon)
{
    for (size_t i = 0; i < daemon->peer_count; i++) {
        struct dm_peer *peer = daemon->peers[i];
        peer->grant.limit = dm_config_limit(&daemon->config, peer->executable, peer->command);
        peer->awake = true;
    }
    daemon->unsettled = true;
}
