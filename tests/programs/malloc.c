/*
 * Groups blocks from malloc, and then frees and reallocates them, half of the time without
 * deleting them first. No byte may change, and calloc must give zeros.
 */
#include "support/paging.h"

#include <dlfcn.h>
#include <malloc.h>

enum { NOT_INSTALLED = 77, STEPS = 120 };

struct worker {
    uint64_t random;
    struct sample blocks[12];
};

static size_t random_size(struct worker *worker)
{
    size_t most = random_below(&worker->random, 12) == 0 ? 3 * MIB : 200 * KIB;

    return 1 + random_below(&worker->random, most);
}

static void join(struct worker *worker, struct sample *block)
{
    refill(block, random_next(&worker->random));
    block->group = group_of(block->memory, block->size);
    if (random_below(&worker->random, 2) == 0)
        CHECK_OK(dmem_evict_group(block->group));
}

static void replace(struct worker *worker, struct sample *block)
{
    free(block->memory);
    block->size = random_size(worker);
    block->memory = calloc(1, block->size);
    CHECK(block->memory != NULL);
    CHECK_BYTES(block->memory, block->size, 0);
}

static void resize(struct worker *worker, struct sample *block)
{
    size_t size = random_size(worker);
    char *memory = realloc(block->memory, size);

    CHECK(memory != NULL);
    CHECK_BYTES(memory, dm_min(size, block->size), block->seed);
    block->memory = memory;
    block->size = size;
}

static void check_blocks(void *argument)
{
    struct worker *worker = argument;

    for (size_t i = 0; i < COUNT(worker->blocks); i++)
        CHECK_SAMPLE(worker->blocks[i]);
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    dmem_group stale = 0;

    for (size_t i = 0; i < COUNT(worker->blocks); i++) {
        replace(worker, &worker->blocks[i]);
        join(worker, &worker->blocks[i]);
    }
    for (int step = 0; step < STEPS; step++) {
        struct sample *block =
            &worker->blocks[random_below(&worker->random, COUNT(worker->blocks))];

        set_context("step %d", step);
        if (stale != 0) {
            CHECK_OK(dmem_evict_group(stale));
            CHECK_OK(dmem_destroy_group(stale));
        }
        stale = step % 2 == 0 ? block->group : 0;
        if (stale == 0)
            CHECK_OK(dmem_destroy_group(block->group));
        (random_below(&worker->random, 2) == 0 ? replace : resize)(worker, block);
        join(worker, block);
        if (step % 100 == 0) {
            (void)malloc_trim(0);
            CHECK_CHILD(start_child(check_blocks, worker));
        }
    }
    check_blocks(worker);
    return NULL;
}

int main(void)
{
    static struct worker workers[] = {{.random = 1}, {.random = 2}};
    const char *library = getenv("LD_PRELOAD");
    pthread_t thread;

    if (library != NULL && dlopen(library, RTLD_NOW | RTLD_NOLOAD) == NULL)
        return NOT_INSTALLED;
    set_time_out(25);
    set_working_set(8 * MIB);
    thread = start_thread(work, &workers[0]);
    (void)work(&workers[1]);
    finish_thread(thread);
    CHECK(process_stats().loads > 0);
    return 0;
}
