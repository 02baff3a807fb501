/* Groups: memory that leaves RAM whole and comes back whole. */
#ifndef DIRECTMEMORY_GROUP_H
#define DIRECTMEMORY_GROUP_H

#include <directmemory/result.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

/*
 * Every call that takes a group returns DMEM_ERR_BAD_GROUP for one that does not exist, and a
 * call that is refused for its arguments changes nothing.
 */
typedef uint64_t dmem_group;

/* Memory that the program already has, at any alignment. Only its whole pages are paged. */
typedef struct dmem_block {
    void *addr;
    size_t size;
} dmem_block;

enum {
    DMEM_GROUP_PRELOAD = 1,  /* blocks become resident as they join */
    DMEM_GROUP_SOFTLOCK = 2, /* soft-locked from the start */
    DMEM_GROUP_STREAM = 4,   /* a fault resumes once its own part is in; the rest follows */
    DMEM_GROUP_ADAPTIVE = 8  /* a fault brings the pages that the group is known to need */
};

enum {
    DMEM_NAME_MAX = 255,       /* bytes in a group's name */
    DMEM_GROUPS_MAX = 4194304, /* groups at one time */
    DMEM_BLOCKS_MAX = 16777216 /* blocks at one time, in all groups */
};

/*
 * Creates a group of `count` blocks, which may be none, and stores its handle in `*group`.
 * Fails as dmem_add_memory_to_group does, and with DMEM_ERR_IO if there is no usable store.
 */
dmem_result dmem_create_group(unsigned flags, dmem_group *group, size_t count,
                              const dmem_block *blocks);

/*
 * Adds all the blocks, or none. A block may be in several groups.
 * Returns DMEM_ERR_BAD_ADDRESS for memory that is unmapped or cannot be paged, DMEM_ERR_INVALID
 * for an empty block or one that overlaps another of this group, and DMEM_ERR_OUT_OF_MEMORY past
 * a limit.
 */
dmem_result dmem_add_memory_to_group(dmem_group group, size_t count, const dmem_block *blocks);

/*
 * Removes the blocks that start at `addrs`, all or none. Memory that leaves its last group is
 * read back first, and is ordinary memory again.
 * Returns DMEM_ERR_BAD_BLOCKS if one is not in the group, and DMEM_ERR_IO if it cannot be read.
 */
dmem_result dmem_delete_memory_from_group(dmem_group group, size_t count, void *const *addrs);

/*
 * Removes every block, frees what dmem_group_alloc gave out, and ends the handle.
 * Returns DMEM_ERR_IO, and keeps the group, if a block cannot be read back.
 */
dmem_result dmem_destroy_group(dmem_group group);

/* Names a group for dmemctl and traces. Returns DMEM_ERR_INVALID past DMEM_NAME_MAX bytes. */
dmem_result dmem_name_group(dmem_group group, const char *name);

/*
 * Returns once the group's RAM is given back, but for blocks that a resident group shares.
 * Returns DMEM_ERR_BUSY if it is held, locked or pinned, and DMEM_ERR_IO if a write failed; the
 * pages concerned stay in RAM.
 */
dmem_result dmem_evict_group(dmem_group group);

/*
 * Returns once the group is resident. Returns DMEM_ERR_IO if a part cannot be read, and
 * DMEM_ERR_OUT_OF_MEMORY if the group is larger than the working set.
 */
dmem_result dmem_load_group(dmem_group group);

/* Starts to load the group, or as much of it as fits, behind any fault, and returns. */
dmem_result dmem_prefetch_group(dmem_group group);

/*
 * Turns the whole, writable, anonymous pages that are in this group alone into zeros, and frees
 * what dmem_group_alloc gave out, with no I/O.
 */
dmem_result dmem_discard_group(dmem_group group);

/* Evicts the group whenever it has been unused for that long. 0 means never. */
dmem_result dmem_set_idle_timeout(dmem_group group, uint64_t milliseconds);

/*
 * Reports an access to `addr`, with the effect of a real one: its groups are loaded, become the
 * most recently used, and gain a reference. Returns DMEM_ERR_BAD_ADDRESS if it is in no group.
 */
dmem_result dmem_touch(const void *addr);

/*
 * Gives the number of accesses seen in the groups of the block at `addr` since it joined them.
 * Returns DMEM_ERR_BAD_ADDRESS if it is in no group.
 */
dmem_result dmem_get_reference_count(const void *addr, uint64_t *count);

/* Fills `stats` with one group's counters. `size` is sizeof *stats. */
dmem_result dmem_get_group_stats(dmem_group group, dmem_stats *stats, size_t size);

typedef struct dmem_group_info {
    dmem_group group;
    uint64_t flags;             /* as given to dmem_create_group */
    uint64_t locked;            /* the DMEM_LOCK_ kinds that are set on it */
    uint64_t idle_milliseconds; /* since the last use that the runtime saw */
    char name[DMEM_NAME_MAX + 1];
} dmem_group_info;

/*
 * Lists groups: describes the one with the lowest handle above `after`. Start with 0.
 * Returns DMEM_ERR_NOT_FOUND after the last.
 */
dmem_result dmem_next_group(dmem_group after, dmem_group_info *info, size_t size);

/*
 * Loads the pages of a range and keeps them resident and writable by the kernel, whatever the
 * working set, until dmem_unhold. Holds nest.
 * Returns DMEM_ERR_BAD_ADDRESS if the range is not mapped, and DMEM_ERR_IO if it cannot be read.
 */
dmem_result dmem_hold(void *addr, size_t size);

/* Takes one hold off each page of a range. Returns DMEM_ERR_NOT_LOCKED if a page has none. */
dmem_result dmem_unhold(void *addr, size_t size);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
