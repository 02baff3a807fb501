#include "client/link.h"

#include "client/describe.h"
#include "client/socket.h"
#include "os/sys.h"
#include "os/thread.h"

#include <string.h>

/* A daemon that is back within this time finds the focus where it left it. */
#define RESTART_TIME (3 * DM_SECOND)

static struct dm_wish wish_of(uint32_t word)
{
    return (struct dm_wish){.serial = word >> 1, .focused = word & 1};
}

static void set_ceiling(enum dm_ceiling ceiling, size_t *current, size_t bytes)
{
    if (*current != bytes)
        dm_pager_set_ceiling(ceiling, bytes);
    *current = bytes;
}

/* Returns false if a call that bears on the focus is under way. It rings when it is over. */
static bool set_focus(const struct dm_link *link, bool focused)
{
    struct dm_error ignored;

    if (atomic_load(&link->mailbox->focus_calls) != 0 ||
        atomic_load(&link->mailbox->wish) != link->wish)
        return false;
    (void)dm_pager_set_focus(focused, false, &ignored);
    return true;
}

/* The state to preserve is noted before the share shrinks, and restored after it has grown. */
static void enforce(struct dm_link *link, bool has_focus)
{
    bool focused = link->grant.focus != DM_FOCUS_NONE;

    if (has_focus && !focused && !set_focus(link, false))
        return;
    set_ceiling(DM_CEILING_USER, &link->limit, link->grant.limit);
    set_ceiling(DM_CEILING_DAEMON, &link->share, link->grant.share);
    if (!has_focus && focused)
        (void)set_focus(link, true);
}

static void enforce_now(struct dm_link *link)
{
    struct dm_status status;

    dm_pager_status(&status);
    enforce(link, status.focused);
}

static void answer(struct dm_link *link, uint32_t asked, int outcome)
{
    if (asked != atomic_load(&link->mailbox->asked) ||
        asked == atomic_load(&link->mailbox->answered))
        return;
    atomic_store(&link->mailbox->outcome, outcome);
    atomic_store(&link->mailbox->answered, asked);
    dm_futex_wake(&link->mailbox->answered, INT_MAX);
}

static void disconnect(struct dm_link *link, int cause)
{
    dm_close(&link->fd);
    if (link->grant.share != SIZE_MAX)
        link->lost_at = dm_now();
    link->joined = link->blocked = false;
    link->grant.share = link->grant.limit = SIZE_MAX;
    enforce_now(link);
    answer(link, atomic_load(&link->mailbox->asked), cause);
}

void dm_link_start(struct dm_link *link, const char *path, struct dm_mailbox *mailbox,
                   uint64_t focused_at)
{
    struct dm_status status;

    dm_pager_status(&status);
    /* With `share` and `limit` at 0, the first update lifts what a forked child has inherited. */
    *link = (struct dm_link){.path = path,
                             .mailbox = mailbox,
                             .fd = -1,
                             .lost_at = dm_now(),
                             .wish = atomic_load(&mailbox->heard),
                             .grant = {.focus = status.focused ? DM_FOCUS_INITIAL : DM_FOCUS_NONE,
                                       .focused_at = focused_at,
                                       .share = SIZE_MAX,
                                       .limit = SIZE_MAX}};
}

void dm_link_stop(struct dm_link *link)
{
    dm_close(&link->fd);
}

static void take_grant(struct dm_link *link, const struct dm_grant *grant)
{
    /* One that has crossed a wish on the way is about to be replaced. */
    if (grant->serial != wish_of(link->wish).serial)
        return;
    link->grant = *grant;
    enforce_now(link);
}

static void obey(struct dm_link *link, const struct dm_msg *message)
{
    struct dm_packet reply;

    switch (message->type) {
    case DM_MSG_GRANT:
        take_grant(link, &message->grant);
        break;
    case DM_MSG_TRIM:
        dm_pager_trim(message->order.keep);
        break;
    case DM_MSG_TRACKED:
        answer(link, (uint32_t)message->tracked.serial, (int)(message->tracked.outcome & INT_MAX));
        break;
    case DM_MSG_DESCRIBE:
        dm_describe(&reply, message->describe.peer, message->describe.after);
        (void)dm_socket_send(link->fd, &reply);
        break;
    default:
        break;
    }
}

void dm_link_receive(struct dm_link *link)
{
    struct dm_packet packet;
    struct dm_msg message;
    int result = dm_socket_receive(link->fd, &packet);

    if (result < 0 && result != -EAGAIN)
        disconnect(link, result);
    for (size_t at = 0; result == 0 && dm_packet_next(&packet, &at, &message);)
        obey(link, &message);
}

/* A program that takes the focus comes first, so it need not wait to be told that it has room. */
static void hear_wish(struct dm_link *link, uint64_t now)
{
    uint32_t wish = atomic_load(&link->mailbox->wish);

    if (wish == link->wish)
        return;
    link->wish = wish;
    link->grant.focus = DM_FOCUS_NONE;
    if (wish_of(wish).focused) {
        link->grant.focus = DM_FOCUS_GIVEN;
        link->grant.focused_at = now;
        link->grant.share = SIZE_MAX;
    }
}

static size_t report_step(size_t demand)
{
    return dm_max(2 * DM_WINDOW, demand / 32);
}

static bool is_news(const struct dm_report *told, const struct dm_report *report, bool tick)
{
    size_t change = dm_max(told->demand, report->demand) - dm_min(told->demand, report->demand);

    return change > report_step(told->demand) ||
           memcmp(told->working_set, report->working_set, sizeof told->working_set) != 0 ||
           (tick && memcmp(told, report, sizeof *told) != 0);
}

static void add_focus(const struct dm_link *link, struct dm_packet *packet)
{
    struct dm_msg message;

    if (!link->joined) {
        dm_msg_init(&message, DM_MSG_JOIN)->join =
            (struct dm_join){wish_of(link->wish), link->grant.focus, link->grant.focused_at};
        (void)dm_packet_add(packet, &message);
    } else if (link->told_wish != link->wish) {
        dm_msg_init(&message, DM_MSG_WISH)->wish = wish_of(link->wish);
        (void)dm_packet_add(packet, &message);
    }
}

static void add_window(const struct dm_link *link, uint32_t asked, struct dm_packet *packet)
{
    struct dm_msg message;

    dm_msg_init(&message, DM_MSG_TRACK)->track.serial = asked;
    message.track.window = atomic_load(&link->mailbox->window);
    if (link->joined ? asked != link->told_asked : message.track.window != 0)
        (void)dm_packet_add(packet, &message);
}

static void tell(struct dm_link *link, const struct dm_status *status, bool tick)
{
    uint32_t asked = atomic_load(&link->mailbox->asked);
    struct dm_msg message;
    struct dm_packet packet;

    packet.length = 0;
    add_focus(link, &packet);
    add_window(link, asked, &packet);
    dm_msg_init(&message, DM_MSG_REPORT)->report =
        (struct dm_report){status->demand,
                           status->filled,
                           status->locked,
                           {status->working_set[0], status->working_set[1]}};
    link->blocked = false;
    if (packet.length == 0 && !is_news(&link->told, &message.report, tick))
        return;
    (void)dm_packet_add(&packet, &message);

    int result = dm_socket_send(link->fd, &packet);
    if (result == 0) {
        link->joined = true;
        link->told_wish = link->wish;
        link->told_asked = asked;
        link->told = message.report;
    } else if (result == -EAGAIN) {
        link->blocked = true;
    } else {
        disconnect(link, result);
    }
}

static void seek_daemon(struct dm_link *link, bool tick)
{
    uint32_t asked = atomic_load(&link->mailbox->asked);

    if (!tick && asked == atomic_load(&link->mailbox->answered))
        return;
    int result = dm_socket_connect(link->path);
    if (result >= 0)
        link->fd = result;
    else
        answer(link, asked, result);
}

/* A daemon that is gone cannot give back the focus that it took. */
static void recover_focus(struct dm_link *link, uint64_t now)
{
    if (link->grant.share == SIZE_MAX && now >= link->lost_at + RESTART_TIME &&
        link->grant.focus == DM_FOCUS_NONE && wish_of(link->wish).focused)
        link->grant.focus = DM_FOCUS_INITIAL;
}

void dm_link_update(struct dm_link *link, const struct dm_status *status, uint64_t now, bool tick)
{
    hear_wish(link, now);
    if (link->fd < 0)
        seek_daemon(link, tick);
    recover_focus(link, now);
    enforce(link, status->focused);
    if (link->fd >= 0)
        tell(link, status, tick);
    if (atomic_exchange(&link->mailbox->heard, link->wish) != link->wish)
        dm_futex_wake(&link->mailbox->heard, INT_MAX);
}

size_t dm_link_alarm(const struct dm_link *link)
{
    if (!link->joined || link->blocked)
        return SIZE_MAX;
    return link->told.demand + report_step(link->told.demand);
}

struct pollfd dm_link_pollfd(const struct dm_link *link)
{
    return (struct pollfd){.fd = link->fd, .events = link->blocked ? POLLIN | POLLOUT : POLLIN};
}
