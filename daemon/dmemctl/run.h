/* dmemctl run: becoming a program, with the library that pages it preloaded. */
#ifndef DM_DMEMCTL_RUN_H
#define DM_DMEMCTL_RUN_H

#include "base/common.h"

#include <limits.h>

/* As env has them. */
enum { DM_RUN_FAILED = 125, DM_RUN_CANNOT_EXECUTE = 126, DM_RUN_NOT_FOUND = 127 };

/* Returns only on failure, with one of those. `socket` is "" if none was named. */
int dm_command_run(const char *socket, char **words);

/* ---- run_time.c ---- */

#define DM_TIME_EXAMPLES "500ms, 30s, 5m, 2h or 1.5 min"

/* Reads a number with an optional fraction and unit, in any case. Without a unit it is seconds. */
bool dm_parse_time(const char *text, uint64_t *nanoseconds);

/* ---- run_program.c ---- */

/* Finds a program as the shell does. Returns 0 or an errno. */
int dm_find_program(const char *name, char path[PATH_MAX]);

/* Returns false, and has said why, if the dynamic linker would not preload into that program. */
bool dm_check_program(const char *path);

#endif
