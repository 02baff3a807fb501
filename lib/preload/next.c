#include "preload/next.h"

#include "preload/preload.h"

#include <dlfcn.h>
#include <errno.h>
#include <string.h>

struct dm_next dm_next_functions;

static void find(void *field, const char *name)
{
    void *function = dlsym(RTLD_NEXT, name);

    if (function == NULL)
        (void)dlerror();
    memcpy(field, &function, sizeof function);
}

/* Making a thread calls a wrapper, so this runs while there is one. dlsym may call malloc. */
void dm_next_find(void)
{
    bool before = dm_use_arena();
    int error = errno;

#define FIND(name) find(&dm_next_functions.name, #name);
    DM_NEXT_EACH(FIND)
    FIND(_Fork)
    atomic_store(&dm_next_functions.found, true);
    errno = error;
    dm_self.in_arena = before;
}
