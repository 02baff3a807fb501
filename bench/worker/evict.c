/* The time to give a group's RAM back, when all of it has changed and when none has. */
#include "data.h"
#include "observe.h"

void bench_evict(void)
{
    size_t size = parameter("size");
    bool dirty = parameter("dirty");
    char *memory = map_memory(size);
    uint64_t offset = 0;
    dmem_group group;

    need_memory(size);
    need_disk(size);
    fill(memory, size, offset);
    group = group_of(memory, size, 0);
    MUST(dmem_evict_group(group));
    verify(memory, size, offset);

    while (next_round()) {
        struct stopwatch watch;
        size_t written_before;

        written_before = disk_bytes_written();
        if (dirty) {
            offset += size;
            fill(memory, size, offset);
        }
        sleep_for(parameter("pause"));
        watch = stopwatch_start();
        MUST(dmem_evict_group(group));
        stopwatch_report(watch, "total", 1);
        sample("written", (double)(disk_bytes_written() - written_before));

        if (resident_bytes(memory, size) > 0)
            fail("pages were still in RAM after the eviction");
        verify(memory, size, offset);
    }
}
