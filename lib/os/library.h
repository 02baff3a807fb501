/* Libraries that only some settings need, so that a program without those loads none of them. */
#ifndef DM_OS_LIBRARY_H
#define DM_OS_LIBRARY_H

#include "base/common.h"
#include "base/error.h"

typedef void (*dm_function)(void);

struct dm_import {
    const char *name;
    void *pointer;      /* to the function pointer that is to be set */
    dm_function linked; /* what a static program was linked with, or null */
};

/* For `table.field`, a pointer to `function`, which the source file has declared weak. */
#define DM_IMPORT(table, field, function) \
    ((struct dm_import){DM_IMPORT_NAME(function), &(table).field, (dm_function)(function)})
#define DM_IMPORT_NAME(function) #function

struct dm_library {
    const char *setting; /* that needs it, as the user would write it */
    const char *soname;
    const char *package, *development; /* Debian's names */
    const char *flag;                  /* for the linker */
};

/*
 * Loads the library for good, and sets the pointers. No imports means that this build was made
 * without its headers. It calls malloc, so it is for the thread that starts the runtime.
 */
dmem_result dm_library_open(const struct dm_library *library, const struct dm_import *imports,
                            size_t count, struct dm_error *error);

/* An address within each library that has been opened, and then 0. The pager runs their code. */
uintptr_t dm_library_address(size_t index);

#endif
