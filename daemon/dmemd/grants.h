/* Turns what the programs report into their shares, and tells them. */
#ifndef DM_DMEMD_GRANTS_H
#define DM_DMEMD_GRANTS_H

#include "dmemd/daemon.h"

/* Divides the budget anew, and sends each program whatever news it has. */
void dm_grants_settle(struct dm_daemon *daemon);

/* Gives each program the limit that the settings now have for it. */
void dm_grants_apply_limits(struct dm_daemon *daemon);

#endif
