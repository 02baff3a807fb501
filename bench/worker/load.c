/*
 * Fault latency: makes a region cold, then reads a word of each of its pages, out of order. With a
 * `percent` under 100, it reads the same scattered part of them each time.
 */
#include "backing.h"
#include "data.h"
#include "observe.h"

#include <stdlib.h>

enum { OBJECT_STEP = 16, OBJECT_SIZES = 16 };

struct load {
    const struct backing *backing;
    struct region region;
    const volatile uint64_t **words; /* one in each page, shuffled */
    size_t pages, used;              /* the first `used` are read */
    uint64_t pause;
};

struct times {
    uint64_t stall, total, cpu;
    size_t read;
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

    load->used = (load->pages * parameter("percent") + 99) / 100;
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

/* Reading any other page would teach an adaptive group that it is needed. */
static void verify_used(const struct load *load)
{
    const char *start = load->region.blocks[0].addr;

    if (load->used == load->pages) {
        region_verify(&load->region);
        return;
    }
    for (size_t i = 0; i < load->used; i++) {
        const char *page = (const char *)load->words[i];

        verify(page, dmem_page_size(), (uint64_t)(page - start));
    }
}

/* Ages the store: each round stores a changed page, which the next one changes back. */
static void churn(struct load *load, size_t rounds)
{
    uint64_t random = 0;

    for (size_t i = 0; i < rounds; i++) {
        volatile uint64_t *word = (uint64_t *)load->words[random_below(&random, load->pages)];

        *word = ~*word;
        load->backing->evict(&load->region);
        *word = ~*word;
    }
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
    for (size_t i = 1; i < load->used; i++)
        (void)*load->words[i];
    times.total = now() - watch.started;
    times.cpu = cpu_time() - watch.cpu;

    times.read = disk_bytes_read() - read_before;
    if (times.read < least(load->region.size, load->used * dmem_page_size()))
        not_cold(load->backing, "less than was used was read from disk");
    verify_used(load);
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
    if (parameter("percent") - 1 >= 100 || (parameter("percent") < 100 && load.region.count != 1))
        fail("percent must be 100, or from 1 to 99 with one block");
    need_memory(load.region.size);
    if (load.region.count > 0)
        lay_out_blocks(&load.region);
    else
        lay_out_objects(&load.region);
    load.backing->open(&load.region);
    list_pages(&load);
    if (load.backing->variants)
        load.region.variant = tune_backing(load.backing, trial, &load);
    churn(&load, parameter("churn"));
    if (parameter("first"))
        sample("first", (double)bring_back(&load).total);

    while (next_round()) {
        for (size_t left = parameter("repeat"); left > 0; left--) {
            struct times times = bring_back(&load);

            sample("stall", (double)times.stall);
            sample("total", (double)times.total);
            sample("CPU", (double)times.cpu);
            sample("read", (double)times.read);
        }
    }
    sample("on disk", (double)store_size());
    if (load.used < load.pages) {
        if (load.backing->fetch)
            load.backing->fetch(&load.region);
        region_verify(&load.region);
    }
}
