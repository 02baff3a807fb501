/*
 * The block cache's share of the working set. Its blocks leave through callbacks of the program's,
 * which the pager cannot run or wait for long: it asks the cache's own thread, and looks elsewhere
 * if no answer comes.
 */
#ifndef DM_PAGER_CACHE_SHARE_H
#define DM_PAGER_CACHE_SHARE_H

#include "base/common.h"

#include <directmemory/result.h>

void dm_cache_share_init(void);
void dm_cache_share_after_fork(void);

/* What the cache has, and that less what it has been asked for. */
size_t dm_cache_share_bytes(void);
size_t dm_cache_share_kept(void);

/* When its oldest block was last used; DM_NEVER if it has nothing more to give for now. */
uint64_t dm_cache_share_oldest(void);

void dm_cache_share_ask(size_t bytes);
bool dm_cache_share_trim(size_t keep);

/* Keeps it within its pool, and gives up on requests that go unanswered. */
bool dm_cache_share_run(void);

/* Sets what dm_pager_cache_room gives. */
void dm_cache_share_publish(void);

dmem_stats dm_cache_share_stats(void);

#endif
