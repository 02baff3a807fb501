/* Replays the uses in a trace against other working-set sizes and eviction orders. */
#ifndef DM_DMEMCTL_REPORT_REPLAY_H
#define DM_DMEMCTL_REPORT_REPLAY_H

#include "dmemctl/report_read.h"
#include "policy/order.h"

struct dm_outcome {
    uint64_t size;
    enum dm_eviction eviction;
    uint64_t reloads, reloaded;
};

/* Fills in the reloads of each. */
bool dm_replay(struct dm_trace *trace, struct dm_outcome *outcomes, size_t count);

#endif
