/* Faults on small groups, first on an idle disk and then while a large group is prefetched. */
#include "data.h"
#include "observe.h"
#include "threads.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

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

/* ---- The same on the bare disk: small direct reads, beside a thread that makes large ones ---- */

struct bulk {
    int fd;
    char *memory;
    size_t size;
    atomic_bool done;
};

/* As much at a time as a prefetch has in flight, and like it into new pages. */
static void *read_in_bulk(void *context)
{
    struct bulk *bulk = context;

    for (size_t done = 0; done < bulk->size; done += 2 * HUGE_PAGE) {
        size_t step = least(bulk->size - done, 2 * HUGE_PAGE);

        MUST_SYS(pread(bulk->fd, bulk->memory + done, step, (off_t)done) == (ssize_t)step);
    }
    bulk->done = true;
    return NULL;
}

static void read_small(int fd, char *buffer, size_t size, size_t index, const char *measure)
{
    struct stopwatch watch;

    sleep_for(parameter("pause"));
    watch = stopwatch_start();
    MUST_SYS(pread(fd, buffer, size, (off_t)(index * size)) == (ssize_t)size);
    stopwatch_report(watch, measure, 1);
    verify(buffer, size, index * size);
}

void bench_raw_prefetch(void)
{
    size_t count = parameter("groups");
    size_t small = parameter("small");
    struct bulk bulk = {.size = parameter("size")};
    char *buffer = map_huge(round_up(small, HUGE_PAGE));
    int fd = pattern_file(count * small);

    need_memory(bulk.size);
    bulk.fd = pattern_file(bulk.size);
    use_direct_io(fd);
    use_direct_io(bulk.fd);
    while (next_round()) {
        pthread_t thread;

        for (size_t i = 0; i < count / 4; i++)
            read_small(fd, buffer, small, i, "idle");
        bulk.memory = map_huge(bulk.size);
        bulk.done = false;
        thread = start_thread(read_in_bulk, &bulk);
        for (size_t i = 0; i == 0 || (i < count && !bulk.done); i++)
            read_small(fd, buffer, small, i, "prefetching");
        MUST_SYS(pthread_join(thread, NULL) == 0);
        verify(bulk.memory, bulk.size, 0);
        unmap(bulk.memory, bulk.size);
    }
}
