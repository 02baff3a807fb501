/* The callbacks that are running, and on which blocks. All of it is under the cache's mutex. */
#ifndef DM_CACHE_VISIT_H
#define DM_CACHE_VISIT_H

#include "cache/entry.h"

/* Lies on the stack of its thread. While it lasts, the entry's memory is not reused. */
struct dm_block_visit {
    struct dm_list link;
    struct dm_entry *entry;
    pthread_t thread;
    bool claims; /* a reclaim callback, not an enumeration */
};

void dm_block_visit_begin(struct dm_block_visit *visit, struct dm_entry *entry, bool claims);
void dm_block_visit_end(struct dm_block_visit *visit);

bool dm_is_visited(const struct dm_entry *entry);

/* Counts the claims of this thread, or of all others: on one entry, or on any if that is null. */
unsigned dm_count_claims(bool own, const struct dm_entry *entry);

/*
 * Lets go of the mutex until some claim has ended. Returns false instead if this thread has a claim
 * itself, since two such threads could wait for each other.
 */
bool dm_await_claims(void);

/* Returns a visit of another thread, or null. */
struct dm_block_visit *dm_foreign_visit(void);

#endif
