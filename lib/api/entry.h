/* What every public call does on its way in and out. */
#ifndef DM_API_ENTRY_H
#define DM_API_ENTRY_H

#include "base/error.h"

#include <directmemory/group.h>

#include <stdbool.h>

/*
 * Starts the runtime if need be, and keeps dmem_shutdown from stopping it. If it succeeds, pair it
 * with dm_api_leave. The pair nests.
 */
dmem_result dm_api_enter(struct dm_error *error);

/* Ends the call, and passes `result` through dm_api_report. */
dmem_result dm_api_leave(dmem_result result, const struct dm_error *error);

/* Returns `result`. If it is a failure, `error` becomes this thread's dmem_last_error. */
dmem_result dm_api_report(dmem_result result, const struct dm_error *error);

/* Reports a failure that needs no runtime, such as a bad argument. */
dmem_result dm_api_refuse(dmem_result result, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Copies a struct to one that the caller owns: cut short, or padded with zeros. */
void dm_api_copy_out(void *to, size_t to_size, const void *from, size_t from_size);

/* Counts an open map, file or cache, inside a call. dmem_shutdown is refused while there is one. */
void dm_api_count_open(int change);

/* What dmem_destroy_group does, inside a call. */
dmem_result dm_api_destroy_group(dmem_group group, struct dm_error *error);

/* The body of a public call: `call` is an expression that may use `error`. */
#define DM_API_CALL(call)                                                                   \
    __extension__({                                                                         \
        struct dm_error error;                                                              \
        dmem_result entered = dm_api_enter(&error);                                         \
        entered == DMEM_OK ? dm_api_leave((call), &error) : dm_api_report(entered, &error); \
    })

#endif
