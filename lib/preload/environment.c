/*
 * The pager reads its variables late, and on threads that must not fault. By then the program may
 * have changed its environment, or moved it to memory that is paged. So the build sends the
 * pager's getenv here, to a copy.
 */
#include "preload/preload.h"

#include <string.h>
#include <sys/auxv.h>

static char **saved;

static bool is_wanted(const char *variable)
{
    static const char *const prefixes[] = {"DMEM_", "XDG_", "HOME=", "TMPDIR=", "JOURNAL_STREAM="};

    for (size_t i = 0; i < DM_COUNT(prefixes); i++) {
        if (strncmp(variable, prefixes[i], strlen(prefixes[i])) == 0)
            return true;
    }
    return false;
}

void dm_environment_save(char **environment)
{
    size_t count = 0;

    if (environment == NULL || getauxval(AT_SECURE) != 0)
        return;
    for (char **variable = environment; *variable != NULL; variable++)
        count += is_wanted(*variable);
    saved = dm_arena_alloc((count + 1) * sizeof *saved);
    for (char **next = saved; next != NULL && *environment != NULL; environment++) {
        size_t size = is_wanted(*environment) ? strlen(*environment) + 1 : 0;
        if (size != 0 && (*next = dm_arena_alloc(size)) != NULL)
            memcpy(*next++, *environment, size);
    }
}

char *dm_saved_secure_getenv(const char *name)
{
    size_t length = strlen(name);

    for (char **variable = saved; variable != NULL && *variable != NULL; variable++) {
        if (strncmp(*variable, name, length) == 0 && (*variable)[length] == '=')
            return *variable + length + 1;
    }
    return NULL;
}

char *dm_saved_getenv(const char *name)
{
    return dm_saved_secure_getenv(name);
}
