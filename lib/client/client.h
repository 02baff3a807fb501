/* The monitor thread, which watches the machine's memory and talks to dmemd. */
#ifndef DM_CLIENT_CLIENT_H
#define DM_CLIENT_CLIENT_H

#include "pager/pager.h"

/* Before dm_pager_start: names the monitor, and settles the socket's path. */
void dm_client_configure(struct dm_settings *settings);

/* After it: waits for the first reading of memory, which a fast program could otherwise outrun. */
void dm_client_await_start(void);

/* In a forked child, before dm_pager_fork_child. */
void dm_client_fork_child(void);

/* Tells the daemon, if there is one, and the pager. Returns once what the focus brings is back. */
dmem_result dm_client_set_focus(bool focused, struct dm_error *error);

/* Sets the level, and has the daemon follow an X11 window or none. A failure changes neither. */
dmem_result dm_client_cooperate(uint64_t window, unsigned flags, struct dm_error *error);

#endif
