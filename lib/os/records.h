/*
 * Memory for the pager's records. Only the holder of the pager's lock may use it.
 *
 * Taking a record cannot fail, because the kernel's events cannot be refused. Instead, calls that
 * can be refused reserve what they need first, and a margin beyond that is kept for events.
 */
#ifndef DM_OS_RECORDS_H
#define DM_OS_RECORDS_H

#include "base/common.h"

#define DM_RECORD_MAX (40 * DM_KIB)

/* Makes sure of `bytes` more, and the margin. This takes address space, and no RAM. */
bool dm_records_reserve(size_t bytes);

/* Returns zeroed memory. */
void *dm_record_take(size_t size);
void dm_record_give(void *record, size_t size);

#define DM_NEW(type) ((type *)dm_record_take(sizeof(type)))
#define DM_DELETE(record) dm_record_give(record, sizeof *(record))

/* Gives back the RAM of large records that are free and, with `unused_too`, of the margin. */
void dm_records_trim(bool unused_too);

/* Frees all records at once. */
void dm_records_clear(void);

#endif
