/* Memory to test with, and what the kernel says of it. */
#ifndef TESTS_SUPPORT_MEMORY_H
#define TESTS_SUPPORT_MEMORY_H

#include "support/check.h"

#include <unistd.h>

#define KIB DM_KIB
#define MIB DM_MIB
#define PAGE ((size_t)getpagesize())

/* Private anonymous memory that starts on a 2 MiB boundary, between two inaccessible pages. */
char *map_memory(size_t size);
char *map_filled(size_t size, uint64_t seed);

/* The next number of a seeded sequence, and one below `bound`. */
uint64_t random_next(uint64_t *state);
size_t random_below(uint64_t *state, size_t bound);

/*
 * A pattern's bytes depend on its seed and on their offset from `base`, so stale, misplaced and
 * zeroed data all show. The pattern of seed 0 is all zeros.
 */
void fill(void *base, size_t size, uint64_t seed);
void fill_part(void *base, size_t offset, size_t size, uint64_t seed);
size_t wrong_bytes(const void *base, size_t offset, size_t size, uint64_t seed);

#define CHECK_BYTES(base, size, seed) CHECK_PART(base, 0, size, seed)
#define CHECK_PART(base, offset, size, seed) \
    check_part(__FILE__, __LINE__, base, offset, size, seed)
void check_part(const char *file, int line, const void *base, size_t offset, size_t size,
                uint64_t seed);

/* Accesses that the compiler keeps. */
char peek(const void *address);
void poke(void *address, char value);

/* The bytes of a range's pages that mincore finds. It does not see pages that are cooling. */
size_t resident_bytes(const void *address, size_t size);
bool is_resident(const void *address, size_t size);
bool is_absent(const void *address, size_t size);

/* The anonymous RAM of the process, cooling pages included. */
size_t rss(void);

/* The most RAM of all kinds that the process has had since reset_peak_rss. */
size_t peak_rss(void);
void reset_peak_rss(void);

/* The number that follows `key` in a file such as /proc/self/status, in bytes if it is in kB. */
size_t proc_value(const char *path, const char *key);

size_t mapping_count(void);

/* What follows `key` in /proc/self/smaps for the mapping at `address`, until the next call. */
const char *mapping_field(const void *address, const char *key);

#endif
