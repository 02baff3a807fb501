#include "support/support.h"

void pin_setting(const char *variable, const char *value)
{
    CHECK((value != NULL ? setenv(variable, value, 1) : unsetenv(variable)) == 0);
}

void pin_whole_loading(void)
{
    pin_setting("DMEM_LOADING", NULL);
}

void pin_lru(void)
{
    pin_setting("DMEM_EVICTION", NULL);
}

void pin_disk(void)
{
    pin_setting("DMEM_RAM_STORE", NULL);
    pin_setting("DMEM_DISK_STORE", NULL);
}

void pin_plain_store(void)
{
    pin_disk();
    pin_setting("DMEM_COMPRESSION", NULL);
    pin_setting("DMEM_ENCRYPTION", NULL);
}

void pin_defaults(void)
{
    pin_whole_loading();
    pin_lru();
    pin_plain_store();
}
