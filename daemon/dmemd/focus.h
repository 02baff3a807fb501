/* Who has the focus. Several programs can, since each starts with it. */
#ifndef DM_DMEMD_FOCUS_H
#define DM_DMEMD_FOCUS_H

#include "dmemd/daemon.h"

/* Takes it from every other program. */
void dm_focus_give(struct dm_daemon *daemon, struct dm_peer *program);

/* A program with the focus has left: the one before it gets it back, unless that knows better. */
void dm_focus_pass_back(struct dm_daemon *daemon);

/* The greater, the more recently it got the focus. Nothing outranks the active window. */
uint64_t dm_focus_recency(const struct dm_daemon *daemon, const struct dm_peer *program);

/* Of the programs that have the focus, the most recent, or null. */
struct dm_peer *dm_focus_front(const struct dm_daemon *daemon);

/* Starts to follow a window, or with 0, stops. The program gets a TRACKED. */
void dm_focus_track(struct dm_daemon *daemon, struct dm_peer *program, uint64_t serial,
                    uint64_t window);

void dm_focus_take_news(struct dm_daemon *daemon, const struct dm_x11_news *news);

#endif
