/* Text for people and for JSON. What comes from elsewhere can never steer a terminal. */
#ifndef DM_COMMON_TEXT_H
#define DM_COMMON_TEXT_H

#include <directmemory/runtime.h>

#include "os/sys.h"

#include <stdio.h>

#define DM_VERSION                \
    DM_STRING(DMEM_VERSION_MAJOR) \
    "." DM_STRING(DMEM_VERSION_MINOR) "." DM_STRING(DMEM_VERSION_PATCH)

/* Returned by value, so that one printf can take several. */
struct dm_label {
    char text[24];
};

/* Such as "0", "512 B", "1.5 MiB" or "200 MiB". SIZE_MAX is "none". */
struct dm_label dm_size_label(uint64_t bytes);

struct dm_label dm_count_label(uint64_t count);

bool dm_is_utf8(const char *text);

/* Replaces each byte of a control, a change of direction or bad UTF-8 by '?'. Returns `text`. */
char *dm_make_plain(char *text);

/* Writes a JSON string, in ASCII. Bad UTF-8 becomes U+FFFD. */
void dm_print_json_string(FILE *out, const char *text);

/* Prints the command's name and one plain line on standard error, unless that would block. */
void dm_complain(const char *format, ...) __attribute__((format(printf, 1, 2)));

#endif
