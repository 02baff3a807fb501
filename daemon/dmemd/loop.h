/* The daemon's one loop. It never waits for any single peer. */
#ifndef DM_DMEMD_LOOP_H
#define DM_DMEMD_LOOP_H

#include "dmemd/listener.h"

/* Serves until the signalfd `signals` has a signal, and returns its number. */
int dm_loop_run(struct dm_daemon *daemon, const struct dm_listener *listener, int signals);

#endif
