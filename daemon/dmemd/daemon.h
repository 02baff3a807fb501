/* The daemon's state. Only its main thread uses it. */
#ifndef DM_DMEMD_DAEMON_H
#define DM_DMEMD_DAEMON_H

#include "client/protocol.h"
#include "dmemd/config.h"
#include "dmemd/x11.h"
#include "os/machine.h"

#include <limits.h>
#include <sys/types.h>

#define DM_PEERS_MAX 4096

/* One connection: a program once it has joined, and otherwise a tool such as dmemctl. */
struct dm_peer {
    uint64_t id; /* never reused */
    int fd;      /* -1 once it is dropped; the record goes at the end of the round */
    pid_t pid;
    unsigned packets; /* received in this slice of time */
    bool blocked;     /* its socket was full */

    bool joined;
    char executable[NAME_MAX + 1], command[16];
    struct dm_wish wish;
    struct dm_report report;
    bool awake;                /* it has sent something since the last division */
    struct dm_grant grant;     /* what it is due */
    struct dm_lineage lineage; /* of its window; empty if it has none */

    /* Only the latest of each kind of news is kept, so a peer that does not read costs nothing. */
    struct dm_grant told;
    bool trim_due, tracked_due;
    uint64_t trim_keep, track_serial, track_outcome;
};

struct dm_daemon {
    struct dm_config config;
    struct dm_machine machine;
    size_t budget;
    bool unsettled; /* something has changed since the last division */

    struct dm_peer *peers[DM_PEERS_MAX]; /* in the order of their ids */
    size_t peer_count;
    uint64_t last_id;

    int x11;
    bool active_known;
    struct dm_lineage active;
};

/* Returns null if there is no such peer, or no longer. */
struct dm_peer *dm_peer_find(const struct dm_daemon *daemon, uint64_t id);

/* Returns null if there is no room. It owns `fd` otherwise. */
struct dm_peer *dm_peer_add(struct dm_daemon *daemon, int fd, pid_t pid);

/* Frees the records of those that were dropped. */
void dm_peers_sweep(struct dm_daemon *daemon);

/* Reads the names of the peer's process from /proc. */
void dm_peer_identify(struct dm_peer *peer);

/* The name that it goes by. */
const char *dm_peer_name(const struct dm_peer *peer);

static inline bool dm_is_program(const struct dm_peer *peer)
{
    return peer != NULL && peer->joined && peer->fd >= 0;
}

#endif
