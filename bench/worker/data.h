/* Test data that can be checked at any offset, and the memory and files that hold it. */
#ifndef BENCH_DATA_H
#define BENCH_DATA_H

#include "worker.h"

/* Mixes the bits of a number, so that consecutive ones look unrelated. */
static inline uint64_t scramble(uint64_t value)
{
    value *= UINT64_C(0x9e3779b97f4a7c15);
    value ^= value >> 32;
    value *= UINT64_C(0xd6e8feb86659fd93);
    return value ^ (value >> 32);
}

/* The next number below `limit`, which is at most 2^32, of the sequence that `state` seeds. */
static inline size_t random_below(uint64_t *state, size_t limit)
{
    return (size_t)((scramble(++*state) >> 32) * limit >> 32);
}

/* The numbers below `count` in a fixed, random order. The caller frees them. */
size_t *shuffled(size_t count);

/* Zipf's law: the first of `count` numbers is the likeliest, and `skew` is the exponent. */
struct zipf {
    double *sums;
    size_t count;
};

struct zipf zipf_create(size_t count, double skew);
size_t zipf_pick(const struct zipf *zipf, uint64_t *state);
void zipf_destroy(struct zipf *zipf);

/*
 * The pattern is an endless run of bytes that does not compress. These write or check the part
 * that starts at `offset`. A difference is fatal.
 */
void fill(void *memory, size_t size, uint64_t offset);
void verify(const void *memory, size_t size, uint64_t offset);

/* Zeroed memory from malloc. Never null. */
void *allocate(size_t count, size_t size);

/* Untouched memory on a huge page's boundary. The last two ask for huge pages, and for none. */
char *map_memory(size_t size);
char *map_huge(size_t size);
char *map_small(size_t size);
void unmap(void *memory, size_t size);

/* Starts the library's threads, so that what follows is not charged for them. */
void start_library(void);

/* Limits the RAM of all groups together. */
void set_working_set(size_t size);

/* Makes a group of one block. */
dmem_group group_of(void *memory, size_t size, unsigned flags);

/* Destroys a group without reading it back. */
void drop_group(dmem_group group);

/* Opens a nameless file beside the store, with `size` bytes of the pattern, on disk, uncached. */
int pattern_file(size_t size);

/* Makes reads and writes bypass the page cache. */
void use_direct_io(int fd);

/* Takes the unmapped pages of a file out of the page cache. */
void uncache(int fd);

/* Sends anonymous memory to swap, and returns once none of it is left in RAM. */
void swap_out(void *memory, size_t size);

/* Maps every page of a range. */
void populate(void *memory, size_t size);

/* Reads one word of each page, in order. */
void touch_pages(const void *memory, size_t size);

#endif
