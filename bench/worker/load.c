/* Fault latency: makes a region cold, then reads a word of each of its pages, out of order. */
#include "backing.h"
#include "data.h"
#include "observe.h"

#include <stdlib.h>

enum { OBJECT_STEP = 16, OBJECT_SIZES = 16 };

struct load {
    const struct backing *backing;
    struct region region;
    const volatile uint64_t **words; /* one in each page, shuffled */
    size_t pages;
    uint64_t pause;
};

struct times {
    uint64_t stall, total, cpu;
};

/* Equal blocks, each followed by a gap of its own size. */
static void lay_out_blocks(struct region *region)
{
    size_t size = region->size / region->count;
    char *area = map_memory(region->count > 1 ? 2 * region->size : size);

    if (size == 0 || size * region->count != region->size || size % dmem_page_size() != 0)
        fail("the blocks must be whole pages");
    region->blocks = allocate(region->count, sizeof *region->blocks);
    for (size_t i = 0; i < region->count; i++)
        region->blocks[i] = (dmem_block){area + 2 * i * size, size};
}

/* Objects of 16 to 256 bytes from the group's allocator. */
static void lay_out_objects(struct region *region)
{
    uint64_t random = 0;

    MUST(dmem_create_group(0, &region->group, 0, NULL));
    region->blocks = allocate(region->size / OBJECT_STEP + 1, sizeof *region->blocks);
    for (size_t left = region->size; left > 0; region->count++) {
        size_t size = least(left, OBJECT_STEP * (1 + random_below(&random, OBJECT_SIZES)));
        void *object = dmem_group_alloc(region->group, size);

        if (!object)
            fail("dmem_group_alloc: %s", dmem_last_error());
        region->blocks[region->count] = (dmem_block){object, size};
        left -= size;
    }
}

static int by_address(const void *a, const void *b)
{
    uintptr_t first = *(const uintptr_t *)a;
    uintptr_t second = *(const uintptr_t *)b;

    return (first > second) - (first < second);
}

static void list_pages(struct load *load)
{
    const struct region *region = &load->region;
    size_t page = dmem_page_size();
    uintptr_t *starts = allocate(region->size / page + 2 * region->count, sizeof *starts);
    size_t count = 0;
    size_t *order;

    for (size_t i = 0; i < region->count; i++) {
        uintptr_t start = (uintptr_t)region->blocks[i].addr;

        for (uintptr_t at = start / page * page; at < start + region->blocks[i].size; at += page)
            starts[count++] = at;
    }
    qsort(starts, count, sizeof *starts, by_address);
    load->pages = 0;
    for (size_t i = 0; i < count; i++)
        if (i == 0 || starts[i] != starts[i - 1])
            starts[load->pages++] = starts[i];

    order = shuffled(load->pages);
    free(load->words);
    load->words = allocate(load->pages, sizeof *load->words);
    for (size_t i = 0; i < load->pages; i++)
        load->words[i] = (const uint64_t *)starts[order[i]];
    free(order);
    free(starts);
}

static void make_cold(struct load *load)
{
    const struct region *region = &load->region;
    const void *start = region->blocks[0].addr;
    size_t resident = 0;

    load->backing->evict(&load->region);
    if (region->blocks[0].addr != start)
        list_pages(load);
    if (region->count < load->pages)
        resident = region_resident_bytes(region);
    else
        for (size_t i = 0; i < load->pages; i++)
            resident += resident_bytes((const void *)load->words[i], 1);
    if (resident > 0)
        not_cold(load->backing, "pages were still in RAM");
}

static struct times bring_back(struct load *load)
{
    struct stopwatch watch;
    struct times times;
    size_t read_before;

    make_cold(load);
    read_before = disk_bytes_read();
    sleep_for(load->pause);

    watch = stopwatch_start();
    if (load->backing->fetch)
        load->backing->fetch(&load->region);
    (void)*load->words[0];
    times.stall = now() - watch.started;
    for (size_t i = 1; i < load->pages; i++)
        (void)*load->words[i];
    times.total = now() - watch.started;
    times.cpu = cpu_time() - watch.cpu;

    if (disk_bytes_read() - read_before < load->region.size)
        not_cold(load->backing, "less than its size was read from disk");
    region_verify(&load->region);
    return times;
}

static uint64_t trial(void *context, size_t variant)
{
    struct load *load = context;

    load->region.variant = variant;
    return bring_back(load).total;
}

void bench_load(void)
{
    static struct load load;

    load.backing = chosen_backing();
    load.pause = parameter("pause");
    load.region.size = parameter("size");
    load.region.count = parameter("blocks");
    if (!load.backing->evict)
        fail("this method keeps its data in RAM");
    need_memory(load.region.size);
    if (load.region.count > 0)
        lay_out_blocks(&load.region);
    else
        lay_out_objects(&load.region);
    load.backing->open(&load.region);
    list_pages(&load);
    if (load.backing->variants)
        load.region.variant = tune_backing(load.backing, trial, &load);

    while (next_round()) {
        for (size_t left = parameter("repeat"); left > 0; left--) {
            struct times times = bring_back(&load);

            sample("stall", (double)times.stall);
            sample("total", (double)times.total);
            sample("CPU", (double)times.cpu);
        }
    }
}
