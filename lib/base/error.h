/* A failure and its message, carried up to the public call that reports it. */
#ifndef DM_BASE_ERROR_H
#define DM_BASE_ERROR_H

#include <directmemory/result.h>

struct dm_error {
    char text[512];
};

/*
 * Writes the message and returns `result`. It takes no lock and no memory, so any thread may call
 * it. Control characters become '?': paths and names must stay text on a terminal.
 */
dmem_result dm_fail(struct dm_error *error, dmem_result result, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Describes an errno of either sign, without the locale that strerror would touch. */
const char *dm_errno_text(long code);

#endif
