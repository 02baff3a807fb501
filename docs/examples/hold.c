/* A system call on grouped memory, which works for any user. */
#include "check.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static ssize_t read_into_group(int fd, void *buffer, size_t size)
{
    if (dmem_hold(buffer, size) != DMEM_OK)
        return -1;
    ssize_t got = read(fd, buffer, size);
    int cause = errno;
    dmem_unhold(buffer, size);
    errno = cause;
    return got;
}

int main(void)
{
    dmem_capabilities capabilities;
    dmem_group group;
    int ends[2];

    check(dmem_get_capabilities(&capabilities, sizeof capabilities));
    if ((capabilities.features & DMEM_CAP_KERNEL_FAULTS) == 0)
        puts("System calls need a hold here.");

    check(dmem_create_group(0, &group, 0, NULL));
    char *buffer = allocate(group, 1 << 20);
    memset(buffer, '.', 1 << 20);
    check(dmem_evict_group(group));

    if (pipe(ends) != 0 || write(ends[1], "hello", 5) != 5)
        err(1, "pipe");
    if (read_into_group(ends[0], buffer, 5) != 5)
        err(1, "read");
    return memcmp(buffer, "hello...", 8) != 0;
}
