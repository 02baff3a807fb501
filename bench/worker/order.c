/* The eviction order: how often a pattern of use finds its group on the disk. */
#include "data.h"
#include "observe.h"

enum {
    HOT = 10,        /* groups, beside a scan and in a hot set that moves */
    HOT_STEPS = 200, /* after so many, the hot set moves */
};

struct walk {
    size_t groups, step;
    struct zipf zipf;
    uint64_t random;
};

static size_t ring(struct walk *walk)
{
    return walk->step % walk->groups;
}

/* One step in three goes to a hot group, and the others go round the rest. */
static size_t scan(struct walk *walk)
{
    size_t hot_steps = walk->step / 3;

    if (walk->step % 3 == 0)
        return random_below(&walk->random, HOT);
    return HOT + (walk->step - hot_steps) % (walk->groups - HOT);
}

static size_t zipf(struct walk *walk)
{
    return zipf_pick(&walk->zipf, &walk->random);
}

/* Nine steps in ten go to the hot set. */
static size_t moving(struct walk *walk)
{
    if (random_below(&walk->random, 10) == 0)
        return random_below(&walk->random, walk->groups);
    return (walk->step / HOT_STEPS * HOT + random_below(&walk->random, HOT)) % walk->groups;
}

void bench_order(void)
{
    static const struct pattern {
        const char *name;
        size_t (*next)(struct walk *walk);
    } patterns[] = {{"ring", ring}, {"scan", scan}, {"zipf", zipf}, {"moving", moving}};
    const struct pattern *pattern = CHOOSE("pattern", patterns);
    size_t size = parameter("size");
    size_t steps = parameter("steps");
    uint64_t pause = parameter("pause");
    struct walk walk = {.groups = parameter("groups")};
    char *memory = map_memory(walk.groups * size);

    if (walk.groups <= HOT)
        fail("there must be more than %d groups", HOT);
    need_disk(walk.groups * size);
    walk.zipf = zipf_create(walk.groups, 1.1);
    set_working_set(parameter("room") * size);
    fill(memory, walk.groups * size, 0);
    for (size_t i = 0; i < walk.groups; i++)
        MUST(dmem_evict_group(group_of(memory + i * size, size, 0)));

    while (next_round()) {
        struct stopwatch watch = stopwatch_start();

        for (size_t i = 0; i < steps; i++, walk.step++) {
            size_t offset = pattern->next(&walk) * size;
            size_t read_before = disk_bytes_read();
            uint64_t start = now();

            touch_pages(memory + offset, size);
            sample("access", (double)(now() - start));
            sample("misses", disk_bytes_read() > read_before);
            verify(memory + offset, dmem_page_size(), offset);
            sleep_for(pause);
        }
        stopwatch_report_cpu(watch, steps);
    }
    verify(memory, walk.groups * size, 0);
    zipf_destroy(&walk.zipf);
}
