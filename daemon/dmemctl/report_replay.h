/*
 * Replays the uses in a trace against many working-set sizes at once. Under LRU, what is resident
 * at any size is the young end of one list, so each size needs only its place in that list.
 */
#ifndef DM_DMEMCTL_REPORT_REPLAY_H
#define DM_DMEMCTL_REPORT_REPLAY_H

#include "dmemctl/report_read.h"

#define DM_SIZES_MAX 64

struct dm_outcome {
    uint64_t size;
    uint64_t reloads, reloaded;
};

/* Fills in the reloads at each size. The sizes ascend. */
bool dm_replay(struct dm_trace *trace, struct dm_outcome *outcomes, size_t count);

#endif
