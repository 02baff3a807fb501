/* The active X11 window. Its own thread talks to the server, so a stalled one delays nobody. */
#ifndef DM_DMEMD_X11_H
#define DM_DMEMD_X11_H

#include "client/protocol.h"

/* A window, then those whose being active it stands for. Zeros fill the rest. */
struct dm_lineage {
    uint32_t windows[16];
};

struct dm_x11_news {
    enum {
        DM_X11_CHECKED,   /* the answer to dm_x11_check */
        DM_X11_ACTIVE,    /* `lineage` is active now; it may be empty */
        DM_X11_DESTROYED, /* the first of `lineage`, which was checked, is gone */
        DM_X11_LOST       /* so is the server, with all its windows */
    } kind;
    enum dm_outcome outcome;
    uint64_t peer, serial;
    struct dm_lineage lineage;
};

/* Returns the descriptor for the calls below, or -1. The display is opened when first needed. */
int dm_x11_start(void);

/* Asks whether a window exists, and has it watched. Returns false if the thread is stuck. */
bool dm_x11_check(int fd, uint64_t peer, uint64_t serial, uint32_t window);

/* Returns false if there is none. */
bool dm_x11_next_news(int fd, struct dm_x11_news *news);

bool dm_lineages_meet(const struct dm_lineage *a, const struct dm_lineage *b);

#endif
