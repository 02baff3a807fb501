/*
 * The one order of use. A hit only stamps its block. Each block waits in a queue under the stamp
 * that it had when it was put there, and is put back under its new one when it reaches the front:
 * so the order is exact, and those who need room pay for it.
 *
 * A block that is found held or dirty at the front is set aside: a dirty one in a second queue, a
 * held one in none. The end of its last hold brings it back.
 */
#ifndef DM_CACHE_RECENCY_H
#define DM_CACHE_RECENCY_H

#include "cache/entry.h"

enum dm_victims { DM_CLEAN_VICTIMS = 1, DM_DIRTY_VICTIMS = 2 };

/* Needs no lock. Makes the block the most recent. */
void dm_recency_stamp(struct dm_entry *entry);

/* The same by the exact clock, which puts it after every block that any thread has used. */
void dm_recency_renew(struct dm_entry *entry);

/* Queues a new block as the most recent. */
void dm_recency_add(struct dm_entry *entry);
void dm_recency_remove(struct dm_entry *entry);
void dm_recency_make_oldest(struct dm_entry *entry);

/* Brings a live block back if it was set aside, unless it is claimed. */
void dm_recency_restore(struct dm_entry *entry);

/* Claims a block, and sets it aside, unless it is held or being visited. */
bool dm_recency_claim(struct dm_entry *entry);

/* Claims the oldest block of those kinds. Returns null if there is none. */
struct dm_entry *dm_recency_claim_oldest(unsigned victims);

/* Tells the pager how old the oldest block may be. */
void dm_recency_publish(void);

/* Tells it exactly. Returns how much younger that is than it had been told. */
uint64_t dm_recency_publish_exactly(void);

#endif
