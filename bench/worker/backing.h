/* One interface to each way of keeping idle memory on disk, so that workloads treat all alike. */
#ifndef BENCH_BACKING_H
#define BENCH_BACKING_H

#include "tune.h"

/* Data that is used together. Its blocks, one after another, hold the pattern. */
struct region {
    dmem_block *blocks;
    size_t count;
    size_t size; /* of all the blocks */

    size_t variant; /* of the backing's settings */
    dmem_group group;
    dmem_map *map;
    int fd;
};

struct backing {
    const char *name;
    bool ours;

    /* Settings to tune among; the list ends with null. Null if there are none. */
    const char *const *variants;

    /* Gives the blocks, which are untouched memory, their contents. */
    void (*open)(struct region *region);

    /* Takes the region out of RAM, and may move a single block. Null if it stays. */
    void (*evict)(struct region *region);

    /* What the program does before it uses the region again. Null if it only has to touch it. */
    void (*fetch)(struct region *region);
};

extern const struct backing backing_directmemory, backing_map, backing_memory, backing_read;
extern const struct backing backing_mmap, backing_mmap_populated, backing_mmap_tuned;
extern const struct backing backing_swap, backing_swap_populated, backing_userfaultfd;

/* Starts to read a file into the page cache. */
void read_ahead(const struct region *region);

/* The backing that the parameter `method` names. */
const struct backing *chosen_backing(void);

/* Finds and reports the fastest of its variants. */
size_t tune_backing(const struct backing *backing, trial_fn *trial, void *context);

/* Ends the method since its data was not cold: a rival as not run, the library with an error. */
_Noreturn void not_cold(const struct backing *backing, const char *evidence);

void region_fill(const struct region *region);
void region_verify(const struct region *region);

/* The blocks must be page-aligned. */
size_t region_resident_bytes(const struct region *region);

#endif
