/* How costs grow with the number of groups, and with the size of one. */
#include "data.h"
#include "observe.h"

#include <stdlib.h>

/* Takes a one-page group through its whole life, and leaves a new one in its place. */
static void cycle(dmem_group *group, char *page, size_t size, uint64_t offset)
{
    uint64_t times[6];

    times[0] = now();
    MUST(dmem_touch(page));
    times[1] = now();
    MUST(dmem_evict_group(*group));
    times[2] = now();
    sample("dmem_touch", (double)(times[1] - times[0]));
    sample("evict", (double)(times[2] - times[1]));
    if (resident_bytes(page, size) > 0)
        fail("the data was not cold: the page was still in RAM");

    times[2] = now();
    touch_pages(page, size);
    times[3] = now();
    MUST(dmem_destroy_group(*group));
    times[4] = now();
    *group = group_of(page, size, 0);
    times[5] = now();
    sample("fault", (double)(times[3] - times[2]));
    sample("destroy", (double)(times[4] - times[3]));
    sample("create", (double)(times[5] - times[4]));
    verify(page, size, offset);
}

/* The runtime's threads have gone to sleep, and the call has nothing to load. */
static void call_after_pause(dmem_group group)
{
    sleep_for(parameter("pause"));

    uint64_t start = now();

    MUST(dmem_load_group(group));
    sample("idle call", (double)(now() - start));
}

void bench_groups(void)
{
    size_t count = parameter("groups");
    size_t repeat = parameter("repeat");
    size_t page = dmem_page_size();
    char *memory = map_memory(count * page);
    dmem_group *groups = allocate(count, sizeof *groups);
    uint64_t random = 0;

    need_memory(count * page);
    fill(memory, count * page, 0);
    for (size_t i = 0; i < count; i++)
        groups[i] = group_of(memory + i * page, page, 0);

    while (next_round()) {
        struct stopwatch watch = stopwatch_start();

        for (size_t i = 0; i < repeat; i++) {
            size_t chosen = random_below(&random, count);

            cycle(&groups[chosen], memory + chosen * page, page, chosen * page);
        }
        stopwatch_report_cpu(watch, repeat);
        for (size_t i = 0; i < repeat / 20; i++)
            call_after_pause(groups[0]);
    }
    verify(memory, count * page, 0);
    free(groups);
}

static void page_one_group(size_t size)
{
    char *memory = map_huge(size);
    size_t rss_before, read_before;
    struct stopwatch watch;
    dmem_group group;

    /* What new pages cost anyone. A load has to get as many. */
    watch = stopwatch_start();
    for (size_t done = 0; done < size; done += dmem_page_size())
        ((volatile char *)memory)[done] = 1;
    sample("plain first touch", (double)(now() - watch.started) * MIB / (double)size);

    fill(memory, size, 0);
    rss_before = rss();
    watch = stopwatch_start();
    group = group_of(memory, size, 0);
    stopwatch_report(watch, "create", size / MIB);

    watch = stopwatch_start();
    MUST(dmem_evict_group(group));
    stopwatch_report(watch, "evict", size / MIB);
    if (resident_bytes(memory, size) > 0)
        fail("the data was not cold: pages were still in RAM");

    read_before = disk_bytes_read();
    watch = stopwatch_start();
    touch_pages(memory, size);
    stopwatch_report(watch, "fault", size / MIB);
    if (disk_bytes_read() - read_before < size)
        fail("the data was not cold: less than its size was read from disk");

    /* Every page has been stored, so all records exist. A load's spare pages go in a moment. */
    sleep_for(parameter("settle"));
    sample("records", (double)rss() - (double)rss_before);

    verify(memory, size, 0);
    drop_group(group);
    unmap(memory, size);
}

void bench_bytes(void)
{
    size_t size = parameter("size");

    need_memory(size);
    need_disk(size);
    /* A runtime that went on would use its old records again. */
    while (next_round()) {
        start_library();
        page_one_group(size);
        MUST(dmem_shutdown());
    }
}
