/* The daemon's settings, and the INI file that they come from. */
#ifndef DM_DMEMD_CONFIG_H
#define DM_DMEMD_CONFIG_H

#include "base/common.h"
#include "base/error.h"

#include <stdio.h>

#define DM_CONFIG_SIZE_MAX (64 * DM_KIB)
#define DM_RULES_MAX 256
#define DM_PATTERN_MAX 64

/* A [program PATTERN] section. */
struct dm_rule {
    char pattern[DM_PATTERN_MAX + 1]; /* in lower case */
    size_t limit;
};

struct dm_config {
    size_t budget; /* 0: whatever leaves `keep_free` available */
    size_t keep_free;
    size_t rule_count;
    struct dm_rule rules[DM_RULES_MAX];
};

/*
 * Reads a file's bytes. `memory` is what a percentage refers to. On failure, the message starts
 * with the line, and `config` holds nothing of use.
 */
bool dm_config_parse(struct dm_config *config, const void *bytes, size_t size, size_t memory,
                     struct dm_error *error);

/* Reads `path`, or if that is null, the first default file that exists. Failure changes nothing. */
bool dm_config_load(struct dm_config *config, const char *path, size_t memory,
                    struct dm_error *error);

/* Reads a size or "auto", as in the file. `name` is for the message. */
bool dm_config_parse_budget(const char *name, const char *text, size_t memory, size_t *budget,
                            struct dm_error *error);

/* The limit of the last rule that matches either name, or SIZE_MAX. */
size_t dm_config_limit(const struct dm_config *config, const char *name, const char *other_name);

/* Writes a file that gives the same settings. */
void dm_config_print(const struct dm_config *config, FILE *out);

#endif
