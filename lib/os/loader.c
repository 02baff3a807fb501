#include "os/loader.h"

#include <dlfcn.h>
#include <link.h>
#include <stddef.h>
#include <string.h>

/* Before glibc 2.34 they are in libdl, which any process that has plugins has loaded. */
#pragma weak dladdr1
#pragma weak dlsym

void dm_loader_pin(void)
{
    static const char here = 0;
    void *(*open_object)(const char *, int);
    void *object = NULL;
    Dl_info info;

    if (dladdr1 == NULL || dlsym == NULL || dladdr1(&here, &info, &object, RTLD_DL_LINKMAP) == 0)
        return;
    const char *name = ((const struct link_map *)object)->l_name;
    if (name[0] == '\0') /* the program itself */
        return;

    /* To name dlopen would make the linker warn about every static program. */
    void *symbol = dlsym(RTLD_DEFAULT, "dlopen");
    memcpy((void *)&open_object, (void *)&symbol, sizeof symbol);
    if (symbol != NULL)
        (void)open_object(name, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
}
