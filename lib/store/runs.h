/* Free space, as a tree of runs that do not touch. */
#ifndef DM_STORE_RUNS_H
#define DM_STORE_RUNS_H

#include "base/tree.h"

void dm_runs_add(struct dm_tree *runs, struct dm_range run);
/* Takes up to `size` bytes from the start of one of them, and returns that start. */
uint64_t dm_runs_take(struct dm_tree *runs, struct dm_node *node, size_t size);
void dm_runs_clear(struct dm_tree *runs);

#endif
