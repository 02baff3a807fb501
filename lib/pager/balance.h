/* Keeping within the working set and the pools. */
#ifndef DM_PAGER_BALANCE_H
#define DM_PAGER_BALANCE_H

#include "space/space.h"

void dm_balance_init(void);

/* More memory is on its way in. Only then does anything cool, so a steady program is left alone. */
void dm_balance_note_growth(void);

/* The thread has run since whatever was last loaded for it. */
void dm_balance_note_fault(uint32_t thread);

/* How long something has waited for eviction that made no headway. Start it zeroed. */
struct dm_patience {
    uint64_t since;
    size_t ram;
};

/*
 * Whether `size` more bytes of `pools` may take RAM now: they fit, or waiting would not help, since
 * what is in the way is held, pinned or unwritable.
 */
bool dm_balance_has_room(struct dm_patience *patience, unsigned pools, size_t size);

/*
 * Whether the unit that is next to leave has been moved aside. A call or fault that brought memory
 * in waits for that, briefly: a use of that unit that followed it would go unseen. `*deadline`
 * starts at 0.
 */
bool dm_balance_has_cooled(uint64_t *deadline);

/* What is resident or on its way in, and not on its way out; the cache included. */
size_t dm_balance_committed(void);

/* Whether the cache has the memory that should leave next. */
bool dm_balance_cache_is_first(void);

/* Starts to evict all but `keep` bytes, and soft locks. */
void dm_balance_trim(size_t keep);

#endif
