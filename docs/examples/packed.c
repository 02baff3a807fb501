/* Eviction with no disk: the pages wait in RAM, compressed. */
#include "check.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

enum { LINES = 100000 };

int main(void)
{
    dmem_options options = {.ram_store = 32 << 20, .disk_store = DMEM_DISK_STORE_NONE};

    check(dmem_init(&options, sizeof options));

    dmem_group group;
    check(dmem_create_group(0, &group, 0, NULL));
    char(*lines)[80] = allocate(group, LINES * sizeof *lines);
    for (int i = 0; i < LINES; i++)
        snprintf(lines[i], sizeof *lines, "%-79d", i);

    check(dmem_evict_group(group));
    dmem_stats stats;
    check(dmem_get_stats(&stats, sizeof stats));
    printf("%zu KiB are kept in %" PRIu64 " KiB.\n", LINES * sizeof *lines >> 10,
           stats.ram_store_bytes >> 10);

    return strncmp(lines[12345], "12345 ", 6) != 0;
}
