/*
 * What the program's threads ask of the monitor, which alone can use the daemon's socket. They
 * write a request, ring its bell, and sleep on the word that answers it. It never waits for them.
 */
#ifndef DM_CLIENT_MAILBOX_H
#define DM_CLIENT_MAILBOX_H

#include <stdatomic.h>
#include <stdint.h>

struct dm_mailbox {
    /* Written by the program's threads. */
    _Atomic uint32_t wish;        /* twice a count of dmem_set_focus calls, plus the last's value */
    _Atomic uint32_t focus_calls; /* under way; the daemon's word on the focus waits for them */
    _Atomic uint64_t window;      /* to be tracked, or 0 */
    _Atomic uint32_t asked;       /* goes up after each change of `window` */

    /* Written by the monitor. */
    _Atomic uint32_t heard;    /* the last `wish` that it has acted on */
    _Atomic int outcome;       /* for `answered`: a dm_outcome, or a negative errno of the socket */
    _Atomic uint32_t answered; /* the last `asked` that has its outcome */
};

#endif
