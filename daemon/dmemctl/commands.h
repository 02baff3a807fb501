/* The commands of dmemctl. Each returns the exit status, and has said why if that is a failure. */
#ifndef DM_DMEMCTL_COMMANDS_H
#define DM_DMEMCTL_COMMANDS_H

#include <stddef.h>

enum dm_exit {
    DM_EXIT_OK = 0,
    DM_EXIT_FAILED = 1,
    DM_EXIT_USAGE = 2,
    DM_EXIT_NO_DAEMON = 3,
    DM_EXIT_NO_PROGRAM = 4
};

struct dm_invocation {
    const char *socket;
    size_t count; /* of the arguments after the command's name: within its row's bounds */
    char **arguments;
};

enum dm_exit dm_command_status(const struct dm_invocation *invocation);
enum dm_exit dm_command_top(const struct dm_invocation *invocation);
enum dm_exit dm_command_focus(const struct dm_invocation *invocation);
enum dm_exit dm_command_trim(const struct dm_invocation *invocation);
enum dm_exit dm_command_doctor(const struct dm_invocation *invocation);
enum dm_exit dm_command_report(const struct dm_invocation *invocation);

#endif
