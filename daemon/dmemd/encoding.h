/* Text files as editors save them. */
#ifndef DM_DMEMD_ENCODING_H
#define DM_DMEMD_ENCODING_H

#include "base/common.h"
#include "base/error.h"

/*
 * Returns a string to free: UTF-8 with no byte-order mark, '\n' at the ends of lines, and plain
 * spaces. UTF-16 and UTF-32 are converted. On failure returns null, with a message that starts
 * with the line.
 */
char *dm_decode_text(const void *bytes, size_t size, struct dm_error *error);

#endif
