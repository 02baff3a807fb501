/* Apart from files.c, which programs that link the released library use too. */
#include "os/sys.h"
#include "support/files.h"

#include <stdatomic.h>

static atomic_long failing;
static atomic_int failure;

/* NOLINTNEXTLINE(readability-non-const-parameter): the hook's type */
static bool hook(long number, long arguments[6], long *result)
{
    (void)arguments;
    *result = -failure;
    return number == failing && *result != 0;
}

void fail_calls(long number, int error)
{
    failing = number;
    failure = error;
    dm_sys_set_hook(hook);
}
