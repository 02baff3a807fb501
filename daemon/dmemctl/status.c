#include "common/text.h"
#include "dmemctl/json.h"
#include "dmemctl/table.h"

#include <string.h>

enum dm_exit dm_command_status(const struct dm_invocation *invocation)
{
    struct dm_session session;
    bool json = invocation->count != 0;

    if (json && strcmp(invocation->arguments[0], "--json") != 0) {
        dm_complain("status takes only --json, not \"%s\"", invocation->arguments[0]);
        return DM_EXIT_USAGE;
    }
    enum dm_exit status = dm_session_open(&session, invocation->socket);
    if (status == DM_EXIT_OK)
        status = dm_session_describe(&session, session.programs, session.program_count, true);
    if (status == DM_EXIT_OK && json)
        dm_print_json(&session);
    else if (status == DM_EXIT_OK)
        dm_print_table(stdout, &session);
    return dm_session_end(&session, status);
}
