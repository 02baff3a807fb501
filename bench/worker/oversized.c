/* One block that is larger than its RAM, where most reads go to a few scattered pages. */
#include "data.h"
#include "observe.h"

#include <stdlib.h>
#include <sys/mman.h>

enum { HOT_PAGES_PERCENT = 8, HOT_READS_PERCENT = 90, BATCH = 100 };

enum use { ABSENT, UNUSED, USED };

struct table {
    char *memory;
    size_t page, pages;
    size_t *order; /* of the pages; the first `hot` are hot */
    size_t hot;
    uint64_t random;

    /* Swap has no limit of its own, so its pages are chosen for it by the CLOCK algorithm. */
    enum use *uses;
    size_t resident, room, hand;
};

static size_t pick_page(struct table *table)
{
    if (random_below(&table->random, 100) < HOT_READS_PERCENT)
        return table->order[random_below(&table->random, table->hot)];
    return table->order[table->hot + random_below(&table->random, table->pages - table->hot)];
}

static void page_out_unused(struct table *table, const size_t *used, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        table->resident += table->uses[used[i]] == ABSENT;
        table->uses[used[i]] = USED;
    }
    for (; table->resident > table->room; table->hand = (table->hand + 1) % table->pages) {
        enum use *use = &table->uses[table->hand];

        if (*use == UNUSED) {
            char *page = table->memory + table->hand * table->page;

            MUST_SYS(madvise(page, table->page, MADV_PAGEOUT) == 0);
            table->resident--;
        }
        *use = *use == USED ? UNUSED : ABSENT;
    }
}

/* Returns the time of the reads alone. */
static uint64_t read_batch(struct table *table)
{
    size_t pages[BATCH];
    uint64_t start, time;

    for (size_t i = 0; i < BATCH; i++)
        pages[i] = pick_page(table);
    start = now();
    for (size_t i = 0; i < BATCH; i++)
        verify(table->memory + pages[i] * table->page, sizeof(uint64_t), pages[i] * table->page);
    time = now() - start;
    if (table->uses)
        page_out_unused(table, pages, BATCH);
    return time;
}

/* A method that reads far too much would take minutes, so a round also ends after `period`. */
static void run_round(struct table *table)
{
    uint64_t end = now() + parameter("period");
    size_t limit = parameter("steps");
    struct traffic traffic = traffic_so_far();
    struct stopwatch watch = stopwatch_start();
    uint64_t time = 0;
    size_t steps = 0;

    do {
        time += read_batch(table);
        steps += BATCH;
    } while (steps < limit && now() < end);
    stopwatch_report_cpu(watch, steps);
    sample("access", (double)time / (double)steps);
    traffic_report(traffic, steps);
}

void bench_oversized(void)
{
    size_t size = parameter("size");
    bool swaps = parameter_is("method", "swap");
    struct table table = {.page = dmem_page_size()};
    dmem_group group = 0;

    need_memory(size);
    (swaps ? need_swap : need_disk)(size);
    table.memory = swaps ? map_small(size) : map_memory(size);
    table.pages = size / table.page;
    table.order = shuffled(table.pages);
    table.hot = table.pages * HOT_PAGES_PERCENT / 100;
    table.room = parameter("working_set") / table.page;
    if (swaps) {
        table.uses = allocate(table.pages, sizeof *table.uses);
    } else {
        set_working_set(parameter("working_set"));
        group = group_of(table.memory, size, 0);
    }
    fill(table.memory, size, 0);
    if (swaps)
        swap_out(table.memory, size);
    else
        MUST(dmem_evict_group(group));

    while (next_round())
        run_round(&table);
    verify(table.memory, size, 0);
    free(table.uses);
    free(table.order);
}
