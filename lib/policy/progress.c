#include "policy/progress.h"

#define STRIKES 4
#define LOAD_TIMES 3
#define CALM (500 * DM_MILLISECOND)

static uint64_t few_load_times(const struct dm_thrash *thrash)
{
    return LOAD_TIMES * dm_less(thrash->finished, thrash->started);
}

bool dm_thrash_goes_on(const struct dm_thrash *thrash, uint64_t now)
{
    return thrash->strikes >= STRIKES &&
           now - thrash->last_fault <= dm_max(CALM, few_load_times(thrash));
}

void dm_thrash_note(struct dm_thrash *thrash, bool pushed_out, uint64_t now)
{
    if (!dm_thrash_goes_on(thrash, now)) {
        bool soon = pushed_out && now - thrash->finished < few_load_times(thrash);
        thrash->strikes = soon ? thrash->strikes + 1 : 0;
        thrash->started = now;
    }
    thrash->last_fault = now;
}

bool dm_stall_note(struct dm_stall *stall, uint32_t thread, uintptr_t address, uint64_t now)
{
    unsigned seen = 0;

    /* Each thread's turn ends, so that every stalled one gets to run. */
    if (stall->count == DM_STALL_HISTORY ||
        (thread != stall->thread && now - stall->last_fault > DM_STALL_TIME)) {
        stall->thread = thread;
        stall->count = 0;
    }
    if (thread != stall->thread)
        return false;
    for (size_t i = 0; i < stall->count; i++)
        seen += stall->addresses[i] == address;
    stall->addresses[stall->count++] = address;
    stall->last_fault = now;
    return seen >= 2;
}
