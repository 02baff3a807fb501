/* Sizes as people type them. */
#ifndef DM_BASE_SIZE_H
#define DM_BASE_SIZE_H

#include "base/common.h"

/* For messages: what dm_parse_size accepts. */
#define DM_SIZE_EXAMPLES "512M, 2 GiB, 1.5g or 25%"

/*
 * Reads a number with an optional fraction, then an optional unit: B; K, M, G or T, alone or with
 * B or iB, in any case and all powers of 1024; or % of `whole`, up to 100. Blanks may surround
 * both, and a pair of quotes the whole. Returns false for anything else, for a fraction of a byte
 * and on overflow.
 */
bool dm_parse_size(const char *text, size_t whole, size_t *bytes);

/* Whether it is a bare number from 1 to 65,535, which nobody means as bytes. */
bool dm_size_lacks_unit(const char *text);

/* A value without the blanks and the pair of quotes that an env file may leave around it. */
const char *dm_unquote(const char *text, size_t *length);

#endif
