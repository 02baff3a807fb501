#include "preload/preload.h"

#include "os/thread.h"

#include <errno.h>
#include <unistd.h>

enum { HELD = 1, BLOCKING = 2, WAITED_FOR = 4 };

static struct {
    _Atomic uint32_t word;
    _Atomic pid_t process; /* 0 before the constructor */

    /* The holder's. */
    sigset_t signals;
    int error, cancel_state;
    bool own;
} gate;

void dm_gate_adopt(void)
{
    gate.process = getpid();
}

void dm_gate_disown(void)
{
    gate.process = -1;
}

static bool acquire(enum dm_entry entry)
{
    for (;;) {
        uint32_t word = 0;
        if (atomic_compare_exchange_strong(&gate.word, &word,
                                           entry == DM_ENTRY_BLOCKING ? HELD | BLOCKING : HELD))
            return true;
        if (entry == DM_ENTRY_TRY || (entry == DM_ENTRY_OPTIONAL && (word & BLOCKING) != 0))
            return false;
        if (atomic_compare_exchange_strong(&gate.word, &word, word | WAITED_FOR))
            dm_futex_wait(&gate.word, word | WAITED_FOR, DM_NEVER);
    }
}

/* A child of vfork must not start threads, and one of a raw fork has no watcher to ask. */
static bool is_stranger(void)
{
    return gate.process != 0 && gate.process != getpid();
}

bool dm_gate_enter(enum dm_entry entry)
{
    int error = errno;
    sigset_t signals;

    if ((dm_self.own && entry != DM_ENTRY_TRY) || is_stranger())
        return false;
    dm_signals_block(&signals);

    bool own = dm_act_for_runtime();
    if (!acquire(entry)) {
        dm_self.own = own;
        dm_signals_restore(&signals);
        errno = error;
        return false;
    }
    gate.signals = signals;
    gate.error = error;
    gate.own = own;
    (void)pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &gate.cancel_state);
    return true;
}

void dm_gate_leave(void)
{
    sigset_t signals = gate.signals;
    int error = gate.error;
    int cancel_state = gate.cancel_state;
    bool own = gate.own;

    /* All of them, since each has to decide anew whether it may wait for the next holder. */
    if (atomic_exchange(&gate.word, 0) & WAITED_FOR)
        dm_futex_wake(&gate.word, INT_MAX);
    dm_self.own = own;
    dm_signals_restore(&signals);
    (void)pthread_setcancelstate(cancel_state, NULL);
    errno = error;
}
