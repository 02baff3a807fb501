/* The store's reads and writes, seen and spoiled through the library's system-call hook. */
#ifndef TESTS_SUPPORT_DISK_H
#define TESTS_SUPPORT_DISK_H

#include "support/check.h"

#include <stdatomic.h>

struct traffic {
    atomic_size_t calls, bytes; /* asked for since watch_disk */
    atomic_int error;           /* if not 0, the errno that each call gives */
    atomic_uint delay_ms;       /* how long each call takes to submit */
};

extern struct traffic disk_reads, disk_writes;

/* Takes the hook, and zeroes the two structs. */
void watch_disk(void);

/*
 * Takes the hook. Of the runtime's reads and writes, of any file, some are cut short or
 * interrupted, and some of the writes fail. It sets writes_may_fail.
 */
void make_disk_flaky(void);

/* For a test's own hook: whether a call reads the store, or writes it. */
bool is_store_read(long number, const long arguments[6]);
bool is_store_write(long number, const long arguments[6]);

#endif
