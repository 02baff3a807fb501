/* Checksums of stored bytes: XXH3 under secrets that are random for each process. */
#ifndef DM_STORE_CHECKSUM_H
#define DM_STORE_CHECKSUM_H

#include "base/common.h"

struct dm_checksum {
    uint64_t low, high;
};

void dm_checksum_init(void);

/* One pass, to detect damage: the low half of the fingerprint. */
uint64_t dm_checksum(const void *data, size_t size);

/*
 * Two passes under independent secrets, for when only a comparison can tell whether the program
 * wrote. One pass misses some changes of two words, a swap for one, once in 2^32 times.
 */
struct dm_checksum dm_fingerprint(const void *data, size_t size);

static inline bool dm_checksum_equal(struct dm_checksum a, struct dm_checksum b)
{
    return a.low == b.low && a.high == b.high;
}

bool dm_all_zero(const void *data, size_t size);

#endif
