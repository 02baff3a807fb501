#include "dmemd/loop.h"

#include "client/socket.h"
#include "common/text.h"
#include "dmemd/focus.h"
#include "dmemd/grants.h"
#include "dmemd/requests.h"

#include <poll.h>
#include <sys/signalfd.h>
#include <unistd.h>

/* A peer that has sent so many packets in one slice of time is not read until the next. */
#define SLICE (50 * DM_MILLISECOND)
#define PACKETS_MAX 100

/* News that comes faster than this is dealt with in one division. */
#define SETTLE_GAP (2 * DM_MILLISECOND)

/* How often an automatic budget follows available memory when nothing else happens. */
#define TICK DM_SECOND

enum { SIGNALS, LISTENER, X11, FIRST_PEER };

struct loop {
    struct dm_daemon *daemon;
    const struct dm_listener *listener;
    uint64_t slice_end, settled_at;
    unsigned accepted; /* in this slice */
    struct pollfd fds[FIRST_PEER + DM_PEERS_MAX];
};

static void start_slice(struct loop *loop, uint64_t now)
{
    loop->slice_end = now + SLICE;
    loop->accepted = 0;
    for (size_t i = 0; i < loop->daemon->peer_count; i++)
        loop->daemon->peers[i]->packets = 0;
}

static uint64_t next_division(const struct loop *loop)
{
    const struct dm_daemon *daemon = loop->daemon;

    if (daemon->unsettled)
        return loop->settled_at + SETTLE_GAP;
    return daemon->config.budget == 0 && daemon->peer_count != 0 ? loop->settled_at + TICK
                                                                 : DM_NEVER;
}

static void sleep_until_needed(struct loop *loop)
{
    const struct dm_daemon *daemon = loop->daemon;
    bool muted = loop->accepted >= PACKETS_MAX;

    loop->fds[LISTENER].fd = muted ? -1 : loop->listener->fd;
    for (size_t i = 0; i < daemon->peer_count; i++) {
        const struct dm_peer *peer = daemon->peers[i];
        bool babbles = peer->packets >= PACKETS_MAX;
        loop->fds[FIRST_PEER + i] = (struct pollfd){
            .fd = babbles ? -1 : peer->fd, .events = peer->blocked ? POLLIN | POLLOUT : POLLIN};
        muted = muted || babbles;
    }
    uint64_t deadline = dm_min(next_division(loop), muted ? loop->slice_end : DM_NEVER);
    uint64_t time = dm_less(deadline, dm_now());
    struct timespec timeout = {(time_t)(time / DM_SECOND), (long)(time % DM_SECOND)};
    ppoll(loop->fds, FIRST_PEER + daemon->peer_count, deadline != DM_NEVER ? &timeout : NULL, NULL);
}

/* One packet a round from each, so that all take turns. */
static void serve_peer(struct dm_daemon *daemon, struct dm_peer *peer, short events)
{
    struct dm_packet packet;

    if (events & POLLOUT) {
        peer->blocked = false;
        daemon->unsettled = true;
    }
    if ((events & ~POLLOUT) == 0)
        return;
    peer->packets++;
    int result = dm_socket_receive(peer->fd, &packet);
    if (result == 0) {
        dm_requests_serve(daemon, peer, &packet);
    } else if (result != -EAGAIN) {
        if (result == -EBADMSG || result == -EPROTONOSUPPORT)
            dm_requests_reply(peer->fd, DM_OUTCOME_REFUSED,
                              "dmemd " DM_VERSION " speaks only version " DM_STRING(
                                  DM_PROTOCOL_VERSION) " of the protocol");
        dm_requests_drop(daemon, peer);
    }
}

static void serve_round(struct loop *loop)
{
    struct dm_daemon *daemon = loop->daemon;
    struct dm_x11_news news;

    for (size_t i = 0; i < daemon->peer_count; i++)
        serve_peer(daemon, daemon->peers[i], loop->fds[FIRST_PEER + i].revents);
    dm_peers_sweep(daemon);
    if (loop->fds[X11].revents != 0 && dm_x11_next_news(daemon->x11, &news))
        dm_focus_take_news(daemon, &news);
    /* A failure, such as a full table of files, would come again at once. */
    if (loop->fds[LISTENER].revents != 0)
        loop->accepted += dm_listener_accept(loop->listener, daemon) ? 1 : PACKETS_MAX;
}

int dm_loop_run(struct dm_daemon *daemon, const struct dm_listener *listener, int signals)
{
    static struct loop loop;
    struct signalfd_siginfo signal;

    loop.daemon = daemon;
    loop.listener = listener;
    loop.fds[SIGNALS] = (struct pollfd){.fd = signals, .events = POLLIN};
    loop.fds[LISTENER].events = POLLIN;
    loop.fds[X11] = (struct pollfd){.fd = daemon->x11, .events = POLLIN};
    for (;;) {
        uint64_t now = dm_now();
        if (now >= loop.slice_end)
            start_slice(&loop, now);
        if (now >= next_division(&loop)) {
            dm_grants_settle(daemon);
            loop.settled_at = now;
        }
        sleep_until_needed(&loop);
        if (loop.fds[SIGNALS].revents != 0 && read(signals, &signal, sizeof signal) > 0)
            return (int)signal.ssi_signo;
        serve_round(&loop);
    }
}
