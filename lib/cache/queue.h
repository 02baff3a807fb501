/* A priority queue that needs no memory of its own: a pairing heap, lowest key first. */
#ifndef DM_CACHE_QUEUE_H
#define DM_CACHE_QUEUE_H

#include "base/common.h"

struct dm_queued {
    int64_t key;
    struct dm_queued *child, *sibling;
    struct dm_queued **link; /* what points to it; null if it is in no queue */
};

/* A queue is a pointer to its first node, or null. */
void dm_queue_insert(struct dm_queued **queue, struct dm_queued *node, int64_t key);

/* Takes the node out of the queue that it is in, if any. */
void dm_queue_remove(struct dm_queued *node);

#endif
