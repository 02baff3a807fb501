/*
 * Messages: an input is a series of packets, each behind a byte that picks its sender and a byte
 * that gives its length. They go through the parser and then through the daemon's own handlers.
 */
#include "fuzz.h"

#include "client/socket.h"
#include "dmemd/grants.h"
#include "dmemd/requests.h"
#include "dmemd/shares.h"
#include "os/sys.h"

#include <string.h>
#include <unistd.h>

#define PEERS 4
#define BUDGET (256 * DM_MIB)

static void check_round_trip(const struct dm_packet *packet)
{
    struct dm_msg message;
    struct dm_msg again;
    struct dm_packet copy;
    size_t at = 0;

    while (dm_packet_next(packet, &at, &message)) {
        size_t start = 0;
        copy.length = 0;
        REQUIRE(dm_packet_add(&copy, &message) && dm_packet_next(&copy, &start, &again));
        REQUIRE(again.type == message.type && strcmp(again.text, message.text) == 0);
        REQUIRE(memcmp(again.fields, message.fields, sizeof again.fields) == 0);
    }
    REQUIRE((dm_packet_check(packet) == 0) == (at == packet->length && at != 0));
}

static void check_shares(const struct dm_daemon *daemon)
{
    for (size_t i = 0; i < daemon->peer_count; i++) {
        const struct dm_peer *peer = daemon->peers[i];
        if (dm_is_program(peer))
            REQUIRE(peer->grant.share >= DM_SHARE_MIN && peer->grant.share <= BUDGET);
    }
}

static void check_replies(int fd)
{
    struct dm_packet packet;
    int result;

    while ((result = dm_socket_receive(fd, &packet)) == 0)
        ;
    REQUIRE(result == -ECONNRESET);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct dm_daemon daemon = {.config.budget = BUDGET, .x11 = -1};
    struct dm_packet packet;
    int fds[PEERS][2];

    daemon.last_id = 0;
    for (size_t i = 0; i < PEERS; i++) {
        REQUIRE(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, fds[i]) == 0);
        REQUIRE(dm_peer_add(&daemon, fds[i][0], 0) != NULL);
    }
    for (size_t at = 0; at + 2 <= size; at += 2 + packet.length) {
        struct dm_peer *peer = daemon.peers[data[at] % PEERS];
        packet.length = dm_min((size_t)data[at + 1] << (data[at] >> 7) * 4, size - at - 2);
        memcpy(packet.bytes, data + at + 2, packet.length);
        check_round_trip(&packet);
        if (peer->fd >= 0 && dm_packet_check(&packet) == 0)
            dm_requests_serve(&daemon, peer, &packet);
        else if (peer->fd >= 0)
            dm_requests_drop(&daemon, peer);
        dm_grants_settle(&daemon);
        check_shares(&daemon);
    }
    for (size_t i = 0; i < PEERS; i++) {
        dm_close(&daemon.peers[i]->fd);
        check_replies(fds[i][1]);
        close(fds[i][1]);
    }
    dm_peers_sweep(&daemon);
    return 0;
}
