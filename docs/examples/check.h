/* The examples end at the first failure. A real program would often carry on without paging. */
#ifndef EXAMPLES_CHECK_H
#define EXAMPLES_CHECK_H

#include <directmemory/directmemory.h>

#include <err.h>

static inline void check(dmem_result result)
{
    if (result != DMEM_OK)
        errx(1, "%s", dmem_last_error());
}

static inline void *allocate(dmem_group group, size_t size)
{
    void *memory = dmem_group_alloc(group, size);

    if (memory == NULL)
        errx(1, "%s", dmem_last_error());
    return memory;
}

static inline dmem_stats stats_of(dmem_group group)
{
    dmem_stats stats;

    check(dmem_get_group_stats(group, &stats, sizeof stats));
    return stats;
}

#endif
