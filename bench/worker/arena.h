/* A heap for SQLite in one range of addresses, so that the kernel can be told to swap all of it. */
#ifndef BENCH_ARENA_H
#define BENCH_ARENA_H

#include "worker.h"

struct arena;

/* Makes SQLite allocate from the current arena. Call it before any other use of SQLite. */
void arenas_init(void);

struct arena *arena_create(size_t capacity);
void arena_destroy(struct arena *arena);

/* What was allocated in an arena must be freed while it is current. */
void arena_make_current(struct arena *arena);

/* The pages that it has used. */
dmem_block arena_pages(const struct arena *arena);

#endif
