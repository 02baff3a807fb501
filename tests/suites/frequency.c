/* DMEM_EVICTION=frequency in the pager. tests/daemon/order.c has the exact figures. */
#include "support/paging.h"
#include "support/pins.h"

#include <criterion/criterion.h>

#define ROOM 16

static struct sample samples[64];

static void begin(size_t count)
{
    pin_whole_loading();
    pin_setting("DMEM_EVICTION", "frequency");
    set_working_set(ROOM * SMALL);
    for (size_t i = 0; i < count; i++)
        samples[i] = resident_sample(SMALL, i + 1);
}

/* The call makes each use visible, however far behind the pager is with cooling. */
static void use(size_t i)
{
    CHECK_OK(dmem_touch(samples[i].memory));
    CHECK_SAMPLE(samples[i]);
}

Test(frequency, most_of_a_ring_stays)
{
    begin(20);
    for (size_t step = 0; step < 60; step++)
        use(step % 20);

    uint64_t before = process_stats().loads;
    for (size_t step = 0; step < 100; step++)
        use(step % 20);
    CHECK_LE(process_stats().loads - before, 65);
}

Test(frequency, a_scan_passes_the_hot_groups_by)
{
    uint64_t hot_loads = 0;

    begin(COUNT(samples));
    for (size_t step = 0; step < 120; step++) {
        uint64_t before = group_stats(samples[step % 10].group).loads;
        use(step % 10);
        hot_loads += step < 60 ? 0 : group_stats(samples[step % 10].group).loads - before;
        use(10 + 2 * step % 54);
        use(11 + 2 * step % 54);
    }
    /* Under LRU all 60 would be loads. */
    CHECK_LE(hot_loads, 20);
}
