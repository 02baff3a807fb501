/* The monitor's second job: the link to dmemd. It never waits for the daemon. */
#ifndef DM_CLIENT_LINK_H
#define DM_CLIENT_LINK_H

#include "client/mailbox.h"
#include "client/protocol.h"
#include "pager/pager.h"

#include <poll.h>

struct dm_link {
    const char *path;
    struct dm_mailbox *mailbox;
    int fd;           /* -1 without a daemon */
    uint64_t lost_at; /* when it was last left without one */
    bool blocked;     /* the socket was full */

    uint32_t wish;         /* the last that was heard */
    struct dm_grant grant; /* what should be in force */
    size_t share, limit;   /* what the pager has been told */

    /* What the daemon has been told. Only the latest state is sent, so nothing queues up. */
    bool joined;
    uint32_t told_wish, told_asked;
    struct dm_report told;
};

void dm_link_start(struct dm_link *link, const char *path, struct dm_mailbox *mailbox,
                   uint64_t focused_at);
void dm_link_stop(struct dm_link *link);

/* Acts on what the daemon has sent. Call it when the descriptor is ready. */
void dm_link_receive(struct dm_link *link);

/* Answers the mailbox and tells the daemon what has changed. At a tick, looks for a lost daemon. */
void dm_link_update(struct dm_link *link, const struct dm_status *status, uint64_t now, bool tick);

/* The demand that the daemon should hear of at once. */
size_t dm_link_alarm(const struct dm_link *link);

struct pollfd dm_link_pollfd(const struct dm_link *link);

#endif
