/*
 * The cache's share of the working set: getting room from the pager or from old blocks, and giving
 * it back. Called under the cache's mutex, which those that say so let go of for a while.
 */
#ifndef DM_CACHE_ROOM_H
#define DM_CACHE_ROOM_H

#include "cache/entry.h"

/* What one caller has tried so far. Starts as zeros, but for `flags`. */
struct dm_room_search {
    unsigned flags; /* as given to dmem_cache_find */
    unsigned helped;
    bool asked_for_spare, asked_to_evict, clean_exhausted;
    uint64_t changes; /* to the cache's share, when it last asked the pager to evict */
    size_t refusals;
    const struct dm_entry *first_refused;
};

/* Whether one more block of `cache` may be created now. */
bool dm_room_suffices(const dmem_cache *cache, struct dm_room_search *search);

/* Takes one step toward that, letting go of the mutex. Returns false if none is left. */
bool dm_room_make(const dmem_cache *cache, struct dm_room_search *search);

/* The bytes that could be used without taking anything from anyone. */
size_t dm_room_spare(void);

/* After blocks were freed: gives their RAM back, if it is much or if `all` says so. */
void dm_room_tidy(bool all);

/*
 * Gives `bytes` back to the pager, or what can be had, letting go of the mutex. If the cache was
 * chosen `by_age`, and is younger than the pager thought, it lets the pager choose again.
 */
void dm_room_shrink(size_t bytes, bool by_age);

void dm_room_fork_child(void);

#endif
