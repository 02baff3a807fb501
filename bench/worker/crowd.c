/* Many threads that each fault on a region of their own, all at once. */
#include "backing.h"
#include "data.h"
#include "observe.h"
#include "threads.h"

#include <stdlib.h>
#include <sys/mman.h>

#define PAGER_THREAD "dmem-fault"

struct member {
    struct crowd *crowd;
    dmem_block block;
    struct region region;
    pthread_t thread;
    uint64_t started, ended;
};

struct crowd {
    const struct backing *backing;
    struct member *members;
    size_t count, size; /* of all the regions */
    pthread_barrier_t start, end;
    bool disbanded;
};

struct times {
    uint64_t total, cpu, pager;
};

static void *take_part(void *context)
{
    struct member *member = context;
    struct crowd *crowd = member->crowd;

    for (;;) {
        pthread_barrier_wait(&crowd->start);
        if (crowd->disbanded)
            return NULL;
        member->started = now();
        if (crowd->backing->fetch)
            crowd->backing->fetch(&member->region);
        touch_pages(member->block.addr, member->block.size);
        member->ended = now();
        pthread_barrier_wait(&crowd->end);
    }
}

/* From the first thread's start to the last one's end. */
static uint64_t span(const struct crowd *crowd)
{
    uint64_t first = UINT64_MAX;
    uint64_t last = 0;

    for (size_t i = 0; i < crowd->count; i++) {
        if (crowd->members[i].started < first)
            first = crowd->members[i].started;
        if (crowd->members[i].ended > last)
            last = crowd->members[i].ended;
    }
    return last - first;
}

static struct times bring_back(struct crowd *crowd)
{
    struct times times;
    size_t read_before;

    for (size_t i = 0; i < crowd->count; i++) {
        crowd->backing->evict(&crowd->members[i].region);
        if (region_resident_bytes(&crowd->members[i].region) > 0)
            not_cold(crowd->backing, "pages were still in RAM");
    }
    read_before = disk_bytes_read();
    sleep_for(parameter("pause"));

    times.pager = named_cpu_time(PAGER_THREAD);
    times.cpu = cpu_time();
    pthread_barrier_wait(&crowd->start);
    pthread_barrier_wait(&crowd->end);
    times.cpu = cpu_time() - times.cpu;
    times.pager = named_cpu_time(PAGER_THREAD) - times.pager;
    times.total = span(crowd);

    if (disk_bytes_read() - read_before < crowd->size)
        not_cold(crowd->backing, "less than its size was read from disk");
    for (size_t i = 0; i < crowd->count; i++)
        region_verify(&crowd->members[i].region);
    return times;
}

static void use_variant(const struct crowd *crowd, size_t variant)
{
    for (size_t i = 0; i < crowd->count; i++)
        crowd->members[i].region.variant = variant;
}

static uint64_t trial(void *context, size_t variant)
{
    use_variant(context, variant);
    return bring_back(context).total;
}

/* As malloc would give it, unless it is to be a mapping of its own. */
static char *map_share(size_t size)
{
    char *memory = map_memory(size + 2 * HUGE_PAGE);

    if (parameter("apart")) {
        MUST_SYS(mprotect(memory, HUGE_PAGE, PROT_NONE) == 0);
        MUST_SYS(mprotect(memory + HUGE_PAGE + size, HUGE_PAGE, PROT_NONE) == 0);
    }
    return memory + HUGE_PAGE;
}

static void gather(struct crowd *crowd)
{
    size_t share = crowd->size / crowd->count;

    crowd->members = allocate(crowd->count, sizeof *crowd->members);
    pthread_barrier_init(&crowd->start, NULL, (unsigned)crowd->count + 1);
    pthread_barrier_init(&crowd->end, NULL, (unsigned)crowd->count + 1);
    for (size_t i = 0; i < crowd->count; i++) {
        struct member *member = &crowd->members[i];

        member->crowd = crowd;
        member->block = (dmem_block){map_share(share), share};
        member->region = (struct region){.blocks = &member->block, .count = 1, .size = share};
        crowd->backing->open(&member->region);
        member->thread = start_thread(take_part, member);
    }
}

void bench_crowd(void)
{
    static struct crowd crowd;

    crowd.backing = chosen_backing();
    crowd.count = parameter("threads");
    crowd.size = parameter("size");
    if (crowd.count == 0 || crowd.size % (crowd.count * dmem_page_size()) != 0)
        fail("each thread's share must be whole pages");
    need_memory(crowd.size);
    gather(&crowd);
    if (crowd.backing->variants)
        use_variant(&crowd, tune_backing(crowd.backing, trial, &crowd));

    while (next_round()) {
        struct times times = bring_back(&crowd);

        sample("total", (double)times.total);
        sample("CPU", (double)times.cpu);
        if (times.pager > 0) {
            sample("pager's share", (double)times.pager / (double)times.cpu);
            sample("pager's limit", (double)crowd.size * SECOND / (double)times.pager);
        }
    }
    crowd.disbanded = true;
    pthread_barrier_wait(&crowd.start);
    for (size_t i = 0; i < crowd.count; i++)
        pthread_join(crowd.members[i].thread, NULL);
    free(crowd.members);
}
