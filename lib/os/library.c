#include "os/library.h"

#include <dlfcn.h>
#include <stdatomic.h>
#include <string.h>

#define LIBRARIES_MAX 8

typedef void *(*opener)(const char *name, int flags);

static _Atomic uintptr_t opened[LIBRARIES_MAX];

static void remember(uintptr_t address)
{
    for (size_t i = 0; i < LIBRARIES_MAX; i++) {
        uintptr_t found = 0;
        if (atomic_compare_exchange_strong(&opened[i], &found, address) || found == address)
            return;
    }
}

uintptr_t dm_library_address(size_t index)
{
    return index < LIBRARIES_MAX ? atomic_load(&opened[index]) : 0;
}

static dmem_result take_linked(const struct dm_library *library, const struct dm_import *imports,
                               size_t count, struct dm_error *error)
{
    for (size_t i = 0; i < count; i++) {
        if (imports[i].linked == NULL)
            return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                           "%s needs this static program to be linked with -Wl,--whole-archive %s "
                           "-Wl,--no-whole-archive (Debian: %s)",
                           library->setting, library->flag, library->development);
        memcpy(imports[i].pointer, &imports[i].linked, sizeof imports[i].linked);
    }
    return DMEM_OK;
}

static dmem_result unusable(const struct dm_library *library, struct dm_error *error)
{
    const char *cause = dlerror();

    return dm_fail(error, DMEM_ERR_UNSUPPORTED, "%s needs %s (Debian: %s): %.300s",
                   library->setting, library->soname, library->package,
                   cause != NULL ? cause : "it cannot be loaded");
}

dmem_result dm_library_open(const struct dm_library *library, const struct dm_import *imports,
                            size_t count, struct dm_error *error)
{
    if (count == 0)
        return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                       "%s is not in this build of DirectMemory. Install %s (Debian's name), and "
                       "build it again",
                       library->setting, library->development);

    /* Naming dlopen would draw a warning from every static link. There, this finds nothing. */
    opener open = (opener)dlsym(RTLD_DEFAULT, "dlopen");
    if (open == NULL)
        return take_linked(library, imports, count, error);

    void *handle = open(library->soname, RTLD_NOW | RTLD_LOCAL | RTLD_NODELETE);
    void *function = NULL;
    if (handle == NULL)
        return unusable(library, error);
    for (size_t i = 0; i < count; i++) {
        function = dlsym(handle, imports[i].name);
        if (function == NULL)
            return unusable(library, error);
        memcpy(imports[i].pointer, &function, sizeof function);
    }
    remember((uintptr_t)function);
    return DMEM_OK;
}
