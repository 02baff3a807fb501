/* A connection to the daemon, and what it has told of the programs. */
#ifndef DM_DMEMCTL_SESSION_H
#define DM_DMEMCTL_SESSION_H

#include "base/error.h"
#include "client/protocol.h"
#include "dmemctl/commands.h"

#include <directmemory/group.h>

#define DM_POOL_COUNT 4

struct dm_group_view {
    struct dm_group_row row;
    char name[DMEM_NAME_MAX + 1];
};

struct dm_program_view {
    struct dm_program known; /* to the daemon */
    char name[DM_TEXT_MAX + 1];

    bool answered; /* if not, it is stopped or gone, and what follows is empty */
    struct dm_details details;
    struct dm_pool_row pools[DM_POOL_COUNT];
    struct dm_group_view *groups;
    size_t group_count;
};

struct dm_session {
    const char *socket;
    int fd;
    struct dm_error error; /* why the last call failed */
    bool absent;           /* because no daemon runs */

    struct dm_summary summary;
    char version[32];
    struct dm_program_view *programs;
    size_t program_count;
};

/* Connects, and lists the programs. Close the session even if this fails. */
enum dm_exit dm_session_open(struct dm_session *session, const char *socket);

/* Returns `status`, and prints the session's error if that is a failure. */
enum dm_exit dm_session_end(struct dm_session *session, enum dm_exit status);
void dm_session_close(struct dm_session *session);

/*
 * Asks `count` of the session's programs about themselves, all at once, and gives up on those that
 * stay silent. Without `every_group`, only each one's first few dozen groups are fetched.
 */
enum dm_exit dm_session_describe(struct dm_session *session, struct dm_program_view *programs,
                                 size_t count, bool every_group);

/* Sends a FOCUS or a TRIM, and waits for the daemon to take it. */
enum dm_exit dm_session_order(struct dm_session *session, const struct dm_msg *order);

/* The program's own figure, or else the last that the daemon had. */
uint64_t dm_program_resident(const struct dm_program_view *program);
uint64_t dm_session_resident(const struct dm_session *session);

const char *dm_pool_name(size_t pool);

#endif
