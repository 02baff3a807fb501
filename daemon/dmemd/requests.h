/* What the daemon does with each message. */
#ifndef DM_DMEMD_REQUESTS_H
#define DM_DMEMD_REQUESTS_H

#include "dmemd/daemon.h"

/* `packet` has passed dm_packet_check, and is otherwise not trusted. */
void dm_requests_serve(struct dm_daemon *daemon, struct dm_peer *peer,
                       const struct dm_packet *packet);

/* Ends the connection. */
void dm_requests_drop(struct dm_daemon *daemon, struct dm_peer *peer);

/* Sends a RESULT, if there is room for it. */
void dm_requests_reply(int fd, enum dm_outcome outcome, const char *text);

#endif
