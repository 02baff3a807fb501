/* Faults on small groups, first on an idle disk and then while a large group is prefetched. */
#include "data.h"
#include "observe.h"

#include <stdlib.h>

struct small_groups {
    char *memory;
    dmem_group *groups;
    size_t count, size;
    size_t used; /* so many, from the first, are resident */
};

static void evict_used(struct small_groups *small)
{
    for (size_t i = 0; i < small->used; i++) {
        verify(small->memory + i * small->size, small->size, i * small->size);
        MUST(dmem_evict_group(small->groups[i]));
    }
    small->used = 0;
    if (resident_bytes(small->memory, small->count * small->size) > 0)
        fail("the data was not cold: pages were still in RAM");
}

static void fault_on_next(struct small_groups *small, const char *measure)
{
    const char *memory = small->memory + small->used++ * small->size;
    struct stopwatch watch = stopwatch_start();

    touch_pages(memory, small->size);
    stopwatch_report(watch, measure, 1);
}

void bench_prefetch(void)
{
    struct small_groups small = {.count = parameter("groups"), .size = parameter("small")};
    size_t size = parameter("size");
    uint64_t pause = parameter("pause");
    char *memory = map_huge(size);
    dmem_group large;

    need_memory(size);
    need_disk(size);
    fill(memory, size, 0);
    large = group_of(memory, size, 0);
    small.memory = map_memory(small.count * small.size);
    small.groups = allocate(small.count, sizeof *small.groups);
    fill(small.memory, small.count * small.size, 0);
    for (; small.used < small.count; small.used++)
        small.groups[small.used] = group_of(small.memory + small.used * small.size, small.size, 0);
    evict_used(&small);
    MUST(dmem_evict_group(large));

    while (next_round()) {
        size_t read_before;

        while (small.used < small.count / 4) {
            sleep_for(pause);
            fault_on_next(&small, "idle");
        }
        evict_used(&small);

        /* The kernel counts a read as it is submitted, so the last sample is still in the crowd. */
        read_before = disk_bytes_read();
        MUST(dmem_prefetch_group(large));
        sleep_for(pause);
        do {
            fault_on_next(&small, "prefetching");
            sleep_for(pause);
        } while (small.used < small.count &&
                 disk_bytes_read() - read_before < size + small.used * small.size);

        verify(memory, size, 0);
        MUST(dmem_evict_group(large));
        evict_used(&small);
    }
    free(small.groups);
}
