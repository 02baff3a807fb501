/*
 * The stock of spare huge pages to read into. The kernel clears each new one, which takes a third
 * as long as reading it, and can take ten times as long in a virtual machine. So evicted ones are
 * kept for a while, and the aide has new ones cleared ahead of the reads.
 */
#ifndef DM_PAGER_STOCK_H
#define DM_PAGER_STOCK_H

#include "base/common.h"

void dm_stock_init(void);

/* In a forked child, where the aide does not exist. */
void dm_stock_abandon(void);

/* Has pages cleared until `wanted` are spare. Returns whether any are on their way. */
bool dm_stock_up(size_t wanted);

/* Frees what is not worth keeping while nothing is being loaded. */
void dm_stock_trim(void);
bool dm_stock_can_trim(void);

#endif
