/* What the store's settings cost and save. The driver sets them, in the environment. */
#include "content.h"
#include "data.h"
#include "observe.h"

#include <lz4.h>
#include <stdlib.h>

struct block {
    struct content content;
    char *memory;
    size_t size;
    uint64_t version;
    dmem_group group;
};

static struct block make_block(void)
{
    struct block block = {.size = parameter("size")};

    need_memory(2 * block.size);
    need_disk(block.size);
    block.content = chosen_content(block.size);
    block.memory = map_huge(block.size);
    return block;
}

static void change_all(struct block *block)
{
    content_fill(block->content, block->memory, block->size, ++block->version);
}

static void verify_all(const struct block *block)
{
    content_verify(block->content, block->memory, block->size, block->version);
}

static void evict(const struct block *block)
{
    MUST(dmem_evict_group(block->group));
    if (resident_bytes(block->memory, block->size) > 0)
        fail("pages were still in RAM after the eviction");
}

static void store_and_load(struct block *block)
{
    struct traffic traffic = traffic_so_far();
    struct stopwatch watch;

    change_all(block);
    watch = stopwatch_start();
    evict(block);
    sample("evict", (double)(now() - watch.started));

    sleep_for(parameter("pause"));
    watch = stopwatch_start();
    touch_pages(block->memory, block->size);
    stopwatch_report(watch, "load", 1);
    traffic_report(traffic, 1);
    verify_all(block);
}

static void change_one_byte(const struct block *block)
{
    size_t written_before = disk_bytes_written();

    block->memory[block->size / 3] ^= 1;
    evict(block);
    sample("one byte writes", (double)(disk_bytes_written() - written_before));
    block->memory[block->size / 3] ^= 1;
}

void bench_store(void)
{
    struct block block = make_block();
    size_t rss_before;

    start_library();
    rss_before = rss();
    block.group = group_of(block.memory, block.size, 0);
    while (next_round())
        store_and_load(&block);

    change_one_byte(&block);
    evict(&block);
    /* The library keeps spare pages for a moment after an eviction. */
    sleep_for(parameter("settle"));
    sample("on disk", (double)store_size());
    sample("in RAM", (double)(rss() - least(rss(), rss_before)));
    verify_all(&block);
}

/* The same through the machine's swap, which is zram in bench/guest. */
void bench_swapped(void)
{
    struct block block = make_block();

    need_swap(block.size);
    while (next_round()) {
        struct stopwatch watch;

        change_all(&block);
        watch = stopwatch_start();
        swap_out(block.memory, block.size);
        sample("evict", (double)(now() - watch.started));

        sleep_for(parameter("pause"));
        watch = stopwatch_start();
        populate(block.memory, block.size);
        touch_pages(block.memory, block.size);
        stopwatch_report(watch, "load", 1);
        verify_all(&block);
    }
}

/* The limit that the codec sets: LZ4 on one core, a page at a time, between warm buffers. */
void bench_codec(void)
{
    struct block block = make_block();
    size_t page = dmem_page_size();
    size_t pages = block.size / page;
    int bound = LZ4_compressBound((int)page);
    char *packed = map_huge(pages * (size_t)bound);
    int *lengths = allocate(pages, sizeof *lengths);

    while (next_round()) {
        struct stopwatch watch;
        char *next = packed;

        change_all(&block);
        watch = stopwatch_start();
        for (size_t i = 0; i < pages; next += lengths[i++])
            lengths[i] = LZ4_compress_default(block.memory + i * page, next, (int)page, bound);
        sample("evict", (double)(now() - watch.started));
        sample("in RAM", (double)(next - packed));

        content_fill(block.content, block.memory, block.size, 0);
        next = packed;
        watch = stopwatch_start();
        for (size_t i = 0; i < pages; next += lengths[i++])
            if (LZ4_decompress_safe(next, block.memory + i * page, lengths[i], (int)page) < 0)
                fail("LZ4 could not unpack its own output");
        stopwatch_report(watch, "load", 1);
        verify_all(&block);
    }
    free(lengths);
}

/* Faults on pages of an adaptive group that it cannot have learned, since none is used twice. */
void bench_one_page(void)
{
    struct block block = make_block();
    size_t page = dmem_page_size();
    size_t pages = block.size / page;
    size_t *order = shuffled(pages);
    size_t next = 0;

    change_all(&block);
    block.group = group_of(block.memory, block.size, 0);
    while (next_round()) {
        evict(&block);
        for (size_t i = 0; i <= parameter("steps"); i++) {
            size_t offset = order[next++ % pages] * page;
            bool absent = resident_bytes(block.memory + offset, page) == 0;
            uint64_t start = now();

            touch_pages(block.memory + offset, page);
            /* The first fault also brings what the group has learned. */
            if (i > 0 && absent)
                sample("fault", (double)(now() - start));
            content_verify_page(block.content, block.memory, offset, block.version);
        }
    }
    verify_all(&block);
    free(order);
}

/* Faults on pages that an idle time-out has moved aside, and not yet freed. */
void bench_cooling(void)
{
    size_t page = dmem_page_size();
    size_t count = parameter("steps");
    char *memory = map_small(count * page);

    fill(memory, count * page, 0);
    for (size_t i = 0; i < count; i++)
        MUST(dmem_set_idle_timeout(group_of(memory + i * page, page, 0),
                                   parameter("idle") / MILLISECOND));
    while (next_round()) {
        verify(memory, count * page, 0);
        while (resident_bytes(memory, count * page) > 0)
            sleep_for(MILLISECOND);
        for (size_t i = 0; i < count; i++) {
            size_t read_before = disk_bytes_read();
            uint64_t start = now();
            uint64_t time;

            touch_pages(memory + i * page, page);
            time = now() - start;
            if (i > 0 && disk_bytes_read() == read_before)
                sample("fault", (double)time);
        }
    }
    verify(memory, count * page, 0);
}
