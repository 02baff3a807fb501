#include "support/process.h"

#include <stdatomic.h>

static void (*_Atomic last_handler)(void);

static void call_last_handler(void)
{
    void (*handler)(void) = last_handler;

    if (handler != NULL)
        handler();
}

static void register_first(void)
{
    (void)pthread_atfork(call_last_handler, NULL, NULL);
}

/* Before any constructor, and so before the library registers its own. */
__attribute__((used, section(".preinit_array"))) static void (*const early)(void) = register_first;

void during_forks(void (*handler)(void))
{
    last_handler = handler;
}
