/*
 * The program may act at any moment of a load or an eviction. Each test stops the runtime before
 * its 1st, 2nd, ... nth system call of an operation, and makes one change just then.
 */
#include "os/sys.h"
#include "support/paging.h"

#include <criterion/criterion.h>

#include <linux/userfaultfd.h>
#include <stdatomic.h>
#include <sys/ioctl.h>

/* A change that needs the runtime's help cannot end while it is stopped. */
enum { LONGEST_STOP_MICROSECONDS = 1500 };

/* The change is made to the middle half of the sample. */
struct scene {
    struct sample sample;
    size_t offset, size;
    char *base;    /* where the middle half's pattern starts: mremap moves it */
    uint64_t seed; /* what the middle half should hold */
};

struct operation {
    const char *name;
    bool evicted, clean;
    void (*run)(const struct sample *);
};

static int stop_before;
static atomic_int calls_left;
static atomic_bool stopped, changed, finished;
static const struct operation *operation;

static bool stop_at_nth_call(long number, long arguments[6], long *result)
{
    (void)number;
    (void)arguments;
    (void)result;
    if (--calls_left == 0) {
        uint64_t until = dm_now() + LONGEST_STOP_MICROSECONDS * DM_MICROSECOND;
        stopped = true;
        while (!changed && dm_now() < until)
            (void)usleep(50);
    }
    return false;
}

static void evict(const struct sample *sample)
{
    dmem_result result = dmem_evict_group(sample->group);

    CHECK(result == DMEM_OK || result == DMEM_ERR_BUSY || result == DMEM_ERR_BAD_GROUP);
}

static void fault(const struct sample *sample)
{
    CHECK_BYTES(sample->memory, PAGE, sample->seed);
}

static void destroy(const struct sample *sample)
{
    dmem_result result = dmem_destroy_group(sample->group);

    CHECK(result == DMEM_OK || result == DMEM_ERR_BAD_GROUP);
}

static const struct operation operations[] = {{"dirty eviction", false, false, evict},
                                              {"clean eviction", true, true, evict},
                                              {"fault", true, false, fault},
                                              {"destroy", true, false, destroy}};

/* ASan's allocator is not safe against a fork while a thread starts or ends. */
static void *operate(void *sample)
{
    calls_left = stop_before;
    operation->run(sample);
    finished = true;
    while (!changed)
        (void)usleep(100);
    return NULL;
}

static void check_scene(const struct scene *scene)
{
    const struct sample *sample = &scene->sample;

    CHECK_PART(scene->base, scene->offset, scene->size, scene->seed);
    CHECK_BYTES(sample->memory, scene->offset, sample->seed);
    CHECK_PART(sample->memory, scene->offset + scene->size, scene->offset, sample->seed);
}

/* Returns false if the operation has fewer than `n` calls. */
static bool change_at(int n, size_t size, void (*change)(struct scene *))
{
    struct sample sample = (operation->evicted ? evicted_sample : resident_sample)(size, 1);
    struct scene scene = {sample, size / 4, size / 2, sample.memory, sample.seed};
    pthread_t thread;
    bool reached;

    if (operation->clean)
        CHECK_OK(dmem_load_group(sample.group));
    stopped = changed = finished = false;
    stop_before = n;
    thread = start_thread(operate, &sample);
    while (!stopped && !finished)
        (void)usleep(20);
    reached = stopped;
    calls_left = -1;
    change(&scene);
    changed = true;
    finish_thread(thread);

    check_scene(&scene);
    evict(&sample);
    destroy(&sample);
    check_scene(&scene);
    CHECK(munmap(sample.memory, scene.offset) == 0);
    CHECK(munmap(scene.base + scene.offset, scene.size) == 0);
    CHECK(munmap(sample.memory + scene.offset + scene.size, scene.offset) == 0);
    return reached;
}

static void change_at_every_moment(size_t size, void (*change)(struct scene *))
{
    calls_left = -1;
    dm_sys_set_hook(stop_at_nth_call);
    for (operation = operations; operation < operations + COUNT(operations); operation++) {
        int n = 0;
        do
            set_context("%s, call %d", operation->name, ++n);
        while (change_at(n, size, change));
        CHECK(n > 2);
    }
}

static char *middle(const struct scene *scene)
{
    return scene->base + scene->offset;
}

static void rewrite(struct scene *scene)
{
    scene->seed = 7;
    fill_part(scene->base, scene->offset, scene->size, scene->seed);
}

static void drop(struct scene *scene)
{
    CHECK(madvise(middle(scene), scene->size, MADV_DONTNEED) == 0);
    scene->seed = 0;
}

static void drop_and_rewrite(struct scene *scene)
{
    drop(scene);
    CHECK_BYTES(middle(scene), scene->size, 0);
    rewrite(scene);
}

static void free_and_rewrite(struct scene *scene)
{
    CHECK(madvise(middle(scene), scene->size, MADV_FREE) == 0);
    rewrite(scene);
}

static void replace(struct scene *scene)
{
    CHECK(mmap(middle(scene), scene->size, PROT_READ | PROT_WRITE,
               MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == middle(scene));
    CHECK_BYTES(middle(scene), scene->size, 0);
    rewrite(scene);
}

static void move(struct scene *scene)
{
    char *to = map_memory(scene->size);

    CHECK(mremap(middle(scene), scene->size, scene->size, MREMAP_MAYMOVE | MREMAP_FIXED, to) == to);
    scene->base = to - scene->offset;
}

static void protect(struct scene *scene)
{
    CHECK(mprotect(middle(scene), scene->size, PROT_READ) == 0);
}

static void close_briefly(struct scene *scene)
{
    CHECK(mprotect(middle(scene), scene->size, PROT_NONE) == 0);
    changed = true;
    AWAIT(finished);
    CHECK(mprotect(middle(scene), scene->size, PROT_READ | PROT_WRITE) == 0);
}

static void fork_and_read(struct scene *scene)
{
    CHECK_CHILD(start_child(check_sample, &scene->sample));
}

static void destroy_meanwhile(struct scene *scene)
{
    destroy(&scene->sample);
}

static void evict_meanwhile(struct scene *scene)
{
    evict(&scene->sample);
}

static void share_meanwhile(struct scene *scene)
{
    dmem_group other = group_of(middle(scene), scene->size);

    rewrite(scene);
    CHECK_OK(dmem_evict_group(other));
    CHECK_OK(dmem_destroy_group(other));
}

static void hold_meanwhile(struct scene *scene)
{
    CHECK_OK(dmem_hold(middle(scene), scene->size));
    AWAIT(finished);
    CHECK(is_resident(middle(scene), scene->size));
    CHECK_OK(dmem_unhold(middle(scene), scene->size));
}

#define AT_EVERY_MOMENT(change)                \
    Test(moments, change)                      \
    {                                          \
        change_at_every_moment(SMALL, change); \
    }                                          \
    Test(heavy_moments, change)                \
    {                                          \
        set_time_out(120);                     \
        change_at_every_moment(LARGE, change); \
    }

AT_EVERY_MOMENT(rewrite)
AT_EVERY_MOMENT(drop)
AT_EVERY_MOMENT(drop_and_rewrite)
AT_EVERY_MOMENT(free_and_rewrite)
AT_EVERY_MOMENT(replace)
AT_EVERY_MOMENT(move)
AT_EVERY_MOMENT(protect)
AT_EVERY_MOMENT(close_briefly)
AT_EVERY_MOMENT(fork_and_read)
AT_EVERY_MOMENT(destroy_meanwhile)
AT_EVERY_MOMENT(evict_meanwhile)
AT_EVERY_MOMENT(share_meanwhile)
AT_EVERY_MOMENT(hold_meanwhile)

static atomic_bool copying;
static _Atomic uint64_t head_start;

/* Spins, since the two calls have to meet inside the kernel, within a microsecond. */
static bool start_with_the_copy(long number, long arguments[6], long *result)
{
    (void)result;
    if (number != SYS_ioctl || (unsigned)arguments[1] != UFFDIO_COPY || copying)
        return false;
    copying = true;
    for (uint64_t until = dm_now() + head_start; dm_now() < until;)
        ;
    return false;
}

/* A copy that has passed mmap_changing when mremap starts is told that there is no mapping. */
Test(moments, a_single_page_may_move_during_its_copy)
{
    enum { MOVES = 600 };
    struct sample sample = resident_sample(PAGE, 1);
    char *places = map_memory(MOVES * PAGE);
    uint64_t random = 1;

    set_time_out(60);
    dm_sys_set_hook(start_with_the_copy);
    for (char *to = places; to < places + MOVES * PAGE; to += PAGE) {
        EVICT(sample);
        head_start = random_below(&random, 6 * DM_MICROSECOND);
        copying = false;
        CHECK_OK(dmem_prefetch_group(sample.group));
        while (!copying)
            ;
        CHECK(mremap(sample.memory, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, to) == to);
        sample.memory = to;
        CHECK_SAMPLE(sample);
    }
}

static bool dawdle_from_mremap_on(long number, long arguments[6], long *result)
{
    (void)arguments;
    (void)result;
    if (number == SYS_mremap)
        stopped = true;
    if (stopped && !changed)
        sleep_ms(5);
    return false;
}

/* The runtime has to read the program's event to get at that of its own mremap. */
Test(moments, an_munmap_during_another_groups_eviction_shows_at_once)
{
    CHECK(setenv("DMEM_DISABLE", "move", 1) == 0);
    struct sample leaving = evicted_sample(SMALL, 1);
    struct sample unmapped = resident_sample(SMALL, 2);

    refill(&leaving, 3);
    dm_sys_set_hook(dawdle_from_mremap_on);
    operation = &operations[0];
    pthread_t thread = start_thread(operate, &leaving);
    AWAIT(stopped);
    CHECK(munmap(unmapped.memory, SMALL) == 0);
    CHECK_EQ(group_stats(unmapped.group).managed_bytes, 0);
    changed = true;
    finish_thread(thread);
    CHECK_SAMPLE(leaving);
}
