/* Groups to test with. Every helper fails the test if a call does. */
#ifndef TESTS_SUPPORT_PAGING_H
#define TESTS_SUPPORT_PAGING_H

#include "support/support.h"

#include <directmemory/directmemory.h>

#define BOTH_MODES (DMEM_MODE_EXCLUSIVE | DMEM_MODE_SHARED)

/* The sizes take different paths: pages are copied, but a whole window is moved. */
#define SMALL (16 * PAGE)
#define LARGE (2 * MIB + SMALL)

/* A group of one block, which holds the pattern of `seed`. */
struct sample {
    dmem_group group;
    char *memory;
    size_t size;
    uint64_t seed;
};

struct sample resident_sample(size_t size, uint64_t seed);
struct sample evicted_sample(size_t size, uint64_t seed);
void refill(struct sample *sample, uint64_t seed);

#define CHECK_SAMPLE(sample) CHECK_BYTES((sample).memory, (sample).size, (sample).seed)

/* Evicts a sample, and has the kernel confirm it. */
#define EVICT(sample) \
    (CHECK_OK(dmem_evict_group((sample).group)), CHECK(is_absent((sample).memory, (sample).size)))

/* Set it before any thread starts. */
extern bool writes_may_fail;

/* For a call among threads, which may lock, hold or destroy a group, or leave no room. */
#define TOLERATE(call)                                                                             \
    __extension__({                                                                                \
        dmem_result tolerated = (call);                                                            \
        if (tolerated != DMEM_ERR_BUSY && tolerated != DMEM_ERR_BAD_GROUP &&                       \
            tolerated != DMEM_ERR_OUT_OF_MEMORY && (tolerated != DMEM_ERR_IO || !writes_may_fail)) \
            CHECK_OK(tolerated);                                                                   \
    })

/* For a call that has to get its data written, however often it must try. */
#define CHECK_WRITTEN(call)                                          \
    __extension__({                                                  \
        dmem_result written;                                         \
        while ((written = (call)) == DMEM_ERR_IO && writes_may_fail) \
            ;                                                        \
        CHECK_OK(written);                                           \
    })

/* A child's body: checks the sample that it is given. */
void check_sample(void *sample);

/*
 * Runs `body` on a small and on a large sample in each state: dirty, clean, cooling and evicted.
 * The runtime is shut down after each.
 */
void for_each_state(void (*body)(struct sample *));

/* Whether a sample is in RAM, if only as cooling pages; and whether it has left it altogether. */
bool in_ram(const struct sample *sample);
bool left_ram(const struct sample *sample);

/* Passes twice `bytes` of new groups through RAM, so that all that may be evicted is. */
void crowd_out(size_t bytes);

dmem_group new_group(void);
dmem_group group_of(void *address, size_t size);
dmem_result try_group(unsigned flags, dmem_group *group, void *address, size_t size);
dmem_result add_block(dmem_group group, void *address, size_t size);
dmem_result delete_block(dmem_group group, void *address);
void set_working_set(size_t bytes);

dmem_stats process_stats(void);
dmem_stats group_stats(dmem_group group);
dmem_stats pool_stats(dmem_pool pool);

/* Starts the runtime, and tells whether a DMEM_CAP_ feature is in force. */
bool has_feature(uint64_t feature);

/* The number of the runtime's threads. */
size_t runtime_threads(void);

/* Opens the store of a process that has exactly one. */
int open_store(void);

/* Where a plain store has the page that is `offset` bytes into the pattern of `seed`. */
off_t find_in_store(int store, size_t offset, uint64_t seed);
void flip_bit(int store, off_t at);

#endif
