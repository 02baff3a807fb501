/* SQLite's page cache on the block cache: all connections share one pool, which can shrink. */
#ifndef SQLITE_PCACHE_H
#define SQLITE_PCACHE_H

/* Call it once, before any other use of SQLite. Returns SQLite's result code. */
int use_block_cache_for_sqlite(void);

#endif
