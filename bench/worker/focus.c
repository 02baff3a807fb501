/* A program loses the focus and its memory, and gets both back. */
#include "data.h"
#include "observe.h"

enum { FRAMES = 3 };

/* The shared working set, and so what may stay in RAM without the focus. */
#define KEPT (64 * KIB)

static void await_eviction(const char *memory, size_t size)
{
    uint64_t deadline = now() + 60 * SECOND;
    dmem_stats stats;

    do {
        if (now() > deadline)
            fail("the memory was not given back without the focus");
        sleep_for(MILLISECOND);
        MUST(dmem_get_stats(&stats, sizeof stats));
    } while (stats.resident_bytes > KEPT);
    if (resident_bytes(memory, size) > KEPT)
        fail("the data was not cold: pages were still in RAM");
}

static void rewrite_pages(char *memory, size_t size)
{
    size_t page = dmem_page_size();

    for (size_t done = 0; done < size; done += page)
        fill(memory + done, sizeof(uint64_t), done);
}

static void run_frames(char *memory, size_t size)
{
    uint64_t before = page_faults();
    uint64_t reading, writing;

    for (int frame = 0; frame < FRAMES; frame++)
        touch_pages(memory, size);
    reading = page_faults();
    for (int frame = 0; frame < FRAMES; frame++)
        rewrite_pages(memory, size);
    writing = page_faults();
    sample("faults, reading", (double)(reading - before));
    sample("faults, writing", (double)(writing - reading));
}

void bench_focus(void)
{
    size_t size = parameter("size");
    size_t share = size / parameter("groups");
    char *memory = map_memory(size);

    need_memory(2 * size);
    need_disk(size);
    fill(memory, size, 0);
    MUST(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE, 2 * size));
    MUST(dmem_set_working_set_size(DMEM_MODE_SHARED, KEPT));
    MUST(dmem_set_cooperative_level(0, DMEM_COOP_EXCLUSIVE | DMEM_COOP_PRESERVE_STATE));
    for (size_t done = 0; done < size; done += share)
        group_of(memory + done, least(share, size - done), 0);

    while (next_round()) {
        struct stopwatch watch;
        size_t read_before;

        MUST(dmem_set_focus(false));
        await_eviction(memory, size);
        read_before = disk_bytes_read();
        sleep_for(parameter("pause"));

        watch = stopwatch_start();
        MUST(dmem_set_focus(true));
        stopwatch_report(watch, "total", 1);

        run_frames(memory, size);
        if (disk_bytes_read() - read_before + KEPT < size)
            fail("the data was not cold: less than its size was read from disk");
        verify(memory, size, 0);
    }
}
