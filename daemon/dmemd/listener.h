/* The socket that the daemon listens on, and who is let in. */
#ifndef DM_DMEMD_LISTENER_H
#define DM_DMEMD_LISTENER_H

#include "dmemd/daemon.h"

struct dm_listener {
    const char *path;
    int fd;
    size_t peers_max; /* what the limit on descriptors allows */
};

/* Replaces the socket of a daemon that died, but never that of one that lives. */
bool dm_listener_open(struct dm_listener *listener, const char *path, struct dm_error *error);
void dm_listener_close(struct dm_listener *listener);

/* Admits or turns away one connection. Returns false if none could be taken. */
bool dm_listener_accept(const struct dm_listener *listener, struct dm_daemon *daemon);

#endif
