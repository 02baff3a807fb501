/* Bytes that need not move: what memory of each shape costs in disk traffic and in RAM. */
#include "data.h"
#include "observe.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    OBJECT_SIZE = 320,
    OBJECT_RUN = 1000, /* so many objects in a row are kept or freed */
    ONE_IN = 10,       /* of those runs is kept */
};

/* A block in a group, or with no group, one that is left to swap. */
struct block {
    char *memory;
    size_t size;
    dmem_group group;
};

static bool is_ours(void)
{
    return parameter_is("method", "directmemory");
}

static struct block adopt(char *memory, size_t size)
{
    return (struct block){memory, size, is_ours() ? group_of(memory, size, 0) : 0};
}

static void evict(struct block block)
{
    if (block.group != 0)
        MUST(dmem_evict_group(block.group));
    else
        swap_out(block.memory, block.size);
}

static void release(struct block block)
{
    if (block.group != 0)
        drop_group(block.group);
    if (block.memory)
        unmap(block.memory, block.size);
}

static void report(struct traffic before)
{
    traffic_report(before, 1);
    sample("RSS", (double)rss());
}

/* A block that is in RAM, and has an image on the disk. */
static struct block stored_block(size_t size)
{
    char *memory = map_memory(size);
    struct block block;

    fill(memory, size, 0);
    block = adopt(memory, size);
    evict(block);
    verify(memory, size, 0);
    return block;
}

static void sparse_block(size_t size)
{
    char *memory = map_small(size);
    struct traffic before = traffic_so_far();
    struct block block;

    for (size_t at = 0; at < size; at += MIB)
        fill(memory + at, dmem_page_size(), at);
    block = adopt(memory, size);
    evict(block);
    for (size_t at = 0; at < size; at += MIB)
        verify(memory + at, dmem_page_size(), at);
    report(before);
    release(block);
}

static char *group_alloc(dmem_group group, size_t size)
{
    char *memory = dmem_group_alloc(group, size);

    if (!memory)
        fail("dmem_group_alloc: %s", dmem_last_error());
    return memory;
}

/* A large allocation from a new group's allocator, or from the kernel. */
static char *allocation(struct block *block, size_t size)
{
    *block = (struct block){.size = size};
    if (is_ours()) {
        MUST(dmem_create_group(0, &block->group, 0, NULL));
        return group_alloc(block->group, size);
    }
    block->memory = parameter_is("method", "huge") ? map_huge(size) : map_small(size);
    return block->memory;
}

static void sparse_allocation(size_t size)
{
    struct traffic before = traffic_so_far();
    struct block block;
    char *memory = allocation(&block, size);

    for (size_t at = 0; at < size; at += HUGE_PAGE)
        fill(memory + at, sizeof(uint64_t), at);
    for (size_t at = 0; at < size; at += HUGE_PAGE)
        verify(memory + at, sizeof(uint64_t), at);
    report(before);
    release(block);
}

static void reserved(size_t size)
{
    size_t rss_before = rss();
    struct traffic before = traffic_so_far();
    struct block block = adopt(map_memory(size), size);

    evict(block);
    sample("records", (double)rss() - (double)rss_before);
    report(before);
    release(block);
}

static void one_byte(size_t size)
{
    struct block block = stored_block(size);
    struct traffic before = traffic_so_far();

    block.memory[size / 3] ^= 1;
    evict(block);
    block.memory[size / 3] ^= 1;
    verify(block.memory, size, 0);
    report(before);
    release(block);
}

static bool is_kept(size_t object)
{
    return object / OBJECT_RUN % ONE_IN == 0;
}

static void freed_objects(size_t size)
{
    size_t count = size / OBJECT_SIZE;
    char **objects = allocate(count, sizeof *objects);
    struct traffic before = traffic_so_far();
    struct block block = {0};

    MUST(dmem_create_group(0, &block.group, 0, NULL));
    for (size_t i = 0; i < count; i++) {
        objects[i] = group_alloc(block.group, OBJECT_SIZE);
        fill(objects[i], OBJECT_SIZE, i * OBJECT_SIZE);
    }
    for (size_t i = 0; i < count; i++)
        if (!is_kept(i))
            dmem_group_free(objects[i]);
    evict(block);
    for (size_t i = 0; i < count; i++)
        if (is_kept(i))
            verify(objects[i], OBJECT_SIZE, i * OBJECT_SIZE);
    free(objects);
    report(before);
    release(block);
}

/* As an allocator purges: of each MiB, all but the first eighth. */
static void discarded(size_t size)
{
    const size_t kept = MIB / 8;
    struct block block = adopt(map_memory(size), size);
    struct traffic before = traffic_so_far();

    fill(block.memory, size, 0);
    for (size_t at = 0; at + MIB <= size; at += MIB)
        MUST_SYS(madvise(block.memory + at + kept, MIB - kept, MADV_DONTNEED) == 0);
    evict(block);
    for (size_t at = 0; at + MIB <= size; at += MIB)
        verify(block.memory + at, kept, at);
    report(before);
    release(block);
}

static void forked(size_t size)
{
    struct block block = stored_block(size);
    struct traffic before;
    pid_t child = fork();

    MUST_SYS(child >= 0);
    if (child == 0)
        _exit(EXIT_SUCCESS);
    MUST_SYS(waitpid(child, NULL, 0) == child);
    before = traffic_so_far();
    evict(block);
    verify(block.memory, size, 0);
    report(before);
    release(block);
}

void bench_pages(void)
{
    static const struct shape {
        const char *name;
        void (*run)(size_t size);
    } shapes[] = {
        {"sparse-block", sparse_block},
        {"sparse-allocation", sparse_allocation},
        {"reserved", reserved},
        {"one-byte", one_byte},
        {"freed-objects", freed_objects},
        {"discarded", discarded},
        {"forked", forked},
    };
    size_t size = parameter("size");

    need_memory(size);
    if (is_ours()) {
        need_disk(size);
        start_library();
    } else if (parameter_is("method", "swap")) {
        need_swap(size);
    }
    while (next_round())
        CHOOSE("shape", shapes)->run(size);
}

/* The other side of sparse_allocation: the first write to every page, in order. */
void bench_fill(void)
{
    size_t size = parameter("size");
    size_t page = dmem_page_size();

    need_memory(size);
    while (next_round()) {
        struct block block;
        char *memory = allocation(&block, size);
        struct stopwatch watch = stopwatch_start();

        for (size_t at = 0; at < size; at += page)
            fill(memory + at, sizeof(uint64_t), at);
        stopwatch_report(watch, "total", 1);
        for (size_t at = 0; at < size; at += page)
            verify(memory + at, sizeof(uint64_t), at);
        release(block);
    }
}
