/*
 * Threads mix every call, forks and address-space changes. Each changes only its own regions,
 * files and cache, and so knows their every byte, while all of them evict and load each other's
 * groups.
 *
 *   DMEM_TEST_SOAK_SECONDS   how long to run (default: 1)
 *   DMEM_TEST_SEED           where the random choices start (default: 1)
 */
#include "os/sys.h"
#include "pager/pager.h"
#include "support/cache_model.h"
#include "support/disk.h"
#include "support/file_model.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/wait.h>

enum {
    WORKERS = 4,
    REGIONS = 4,
    OBJECTS = 24,
    LEAST_STEPS = 150,
    SPELL_STEPS = 1000,
    FILE_SEED = 77,
    MOST_PAGES = 2 * MIB / 4096 + 64
};

struct region {
    _Atomic dmem_group group;
    char *memory;
    size_t pages;
    size_t file_pages; /* the first ones, which get the file's pattern when they are dropped */
    int protection;
    bool shared;                /* its first half is in the common group too */
    bool split;                 /* the kernel may have made several mappings of it */
    uint64_t seeds[MOST_PAGES]; /* the pattern of each page */
};

struct object {
    char *memory;
    size_t size;
    uint64_t seed;
};

struct worker {
    uint64_t random, steps, forks;
    size_t favourites[3];
    pid_t child;
    struct region regions[REGIONS];
    dmem_group heap;
    struct object objects[OBJECTS];
    struct file_model files;
    struct cache_model cache;
};

/* A run of pages of one region. */
struct part {
    struct region *region;
    size_t first, count;
    char *start;
    size_t size;
};

static struct worker workers[WORKERS];
static struct sample common;
static int common_file;
static pthread_barrier_t together;
static atomic_bool stop;
static atomic_size_t wrong;
static uint64_t first_seed;

static size_t pick(struct worker *worker, size_t bound)
{
    return random_below(&worker->random, bound);
}

static struct part part_of(struct region *region, size_t first, size_t count)
{
    return (struct part){region, first, count, region->memory + first * PAGE, count * PAGE};
}

static struct part whole(struct region *region)
{
    return part_of(region, 0, region->pages);
}

static void verify(struct worker *worker, struct part part)
{
    for (size_t page = part.first; page < part.first + part.count; page++) {
        uint64_t seed = part.region->seeds[page];
        size_t count = wrong_bytes(part.region->memory, page * PAGE, PAGE, seed);

        if (count != 0 && atomic_fetch_add(&wrong, count) < 8 * PAGE)
            (void)dprintf(STDERR_FILENO, "step %ju: page %zu of %zu at %p is wrong: %s\n",
                          (uintmax_t)worker->steps, page, part.region->pages,
                          (void *)part.region->memory,
                          seed == 0 ? "it should be zeros" : "it should hold data");
    }
}

static void expect(struct part part, uint64_t seed)
{
    for (size_t page = part.first; page < part.first + part.count; page++)
        part.region->seeds[page] = seed;
}

static void overwrite(struct worker *worker, struct part part)
{
    uint64_t seed = random_next(&worker->random);

    fill_part(part.region->memory, part.first * PAGE, part.size, seed);
    expect(part, seed);
}

static void rewrite(struct worker *worker, struct part part)
{
    verify(worker, part);
    overwrite(worker, part);
}

/* Most of the region then matches what is stored. */
static void rewrite_a_page(struct worker *worker, struct part part)
{
    rewrite(worker, part_of(part.region, part.first + pick(worker, part.count), 1));
}

/* A page of zeros need not be stored, but it must not bring back what it held before. */
static void write_zeros(struct worker *worker, struct part part)
{
    (void)worker;
    memset(part.start, 0, part.size);
    expect(part, 0);
}

/* The store may or may not have seen the bytes in between. */
static void change_and_restore(struct worker *worker, struct part part)
{
    const struct region *region = part.region;

    fill_part(region->memory, part.first * PAGE, part.size, random_next(&worker->random));
    TOLERATE(dmem_evict_group(region->group));
    for (size_t page = part.first; page < part.first + part.count; page++)
        fill_part(region->memory, page * PAGE, PAGE, region->seeds[page]);
}

/* The same few pages each time, which an adaptive group learns. */
static void revisit(struct worker *worker, struct part part)
{
    TOLERATE(dmem_evict_group(part.region->group));
    for (size_t page = 1; page < part.region->pages; page *= 3)
        verify(worker, part_of(part.region, page, 1));
}

static void expect_new(struct part part)
{
    size_t from_file = dm_min(dm_less(part.region->file_pages, part.first), part.count);

    expect(part, 0);
    expect(part_of(part.region, part.first, from_file), FILE_SEED);
}

static void drop(struct worker *worker, struct part part)
{
    (void)worker;
    CHECK(madvise(part.start, part.size, MADV_DONTNEED) == 0);
    expect_new(part);
}

static void thin_out(struct worker *worker, struct part part)
{
    drop(worker, whole(part.region));
    for (size_t left = pick(worker, 6); left > 0; left--)
        overwrite(worker, part_of(part.region, pick(worker, part.region->pages), 1));
}

static bool is_code(const struct region *region)
{
    return (region->protection & PROT_EXEC) != 0;
}

static void free_lazily(struct worker *worker, struct part part)
{
    CHECK(madvise(part.start, part.size, MADV_FREE) == 0);
    overwrite(worker, part);
}

/* It does something only on a machine with swap, as the guest is. */
static void page_out(struct worker *worker, struct part part)
{
    (void)worker;
    CHECK(madvise(part.start, part.size, MADV_PAGEOUT) == 0);
}

static void protect(struct worker *worker, struct part part)
{
    bool readable = pick(worker, 2) == 0;

    part.region->split = true;
    CHECK(mprotect(part.start, part.size, readable ? PROT_READ : PROT_NONE) == 0);
    TOLERATE(dmem_evict_group(part.region->group));
    if (readable)
        verify(worker, part);
    CHECK(mprotect(part.start, part.size, part.region->protection) == 0);
}

static void join(struct worker *worker, struct region *region)
{
    static const unsigned flags[] = {0,
                                     0,
                                     0,
                                     DMEM_GROUP_PRELOAD,
                                     DMEM_GROUP_STREAM,
                                     DMEM_GROUP_ADAPTIVE,
                                     DMEM_GROUP_ADAPTIVE,
                                     DMEM_GROUP_ADAPTIVE | DMEM_GROUP_STREAM};
    dmem_group group;

    CHECK_OK(
        try_group(flags[pick(worker, COUNT(flags))], &group, region->memory, region->pages * PAGE));
    region->group = group;
}

static void regroup(struct worker *worker, struct part part)
{
    struct region *region = part.region;

    /* For a moment only the shared half is grouped. Evicted by mremap just then, it stays apart. */
    region->split |= region->shared && (is_code(region) || !has_feature(DMEM_CAP_MOVE));
    /* What has left all its groups is anonymous memory. */
    region->file_pages = dm_min(region->file_pages, region->shared ? region->pages / 2 : 0);
    CHECK_OK(dmem_destroy_group(region->group));
    join(worker, region);
}

static void share(struct worker *worker, struct part part)
{
    struct region *region = part.region;

    (void)worker;
    if (region->shared)
        CHECK_OK(delete_block(common.group, region->memory));
    else
        CHECK_OK(add_block(common.group, region->memory, region->pages / 2 * PAGE));
    region->shared = !region->shared;
}

static void discard(struct worker *worker, struct part part)
{
    struct region *region = part.region;
    size_t kept = dm_max(region->shared ? region->pages / 2 : 0, region->file_pages);

    (void)worker;
    CHECK_OK(dmem_discard_group(region->group));
    if (!is_code(region))
        expect(part_of(region, kept, region->pages - kept), 0);
}

static void replace(struct worker *worker, struct part part)
{
    struct region *region = part.region;
    int fd = pick(worker, 4) == 0 ? common_file : -1;

    part = whole(region);
    region->file_pages = fd >= 0 ? region->pages : 0;
    region->protection = PROT_READ | PROT_WRITE | (pick(worker, 6) == 0 ? PROT_EXEC : 0);
    CHECK(mmap(part.start, part.size, region->protection,
               MAP_PRIVATE | MAP_FIXED | (fd < 0 ? MAP_ANONYMOUS : 0), fd, 0) == part.start);
    expect_new(part);
    region->shared = region->split = false;
    if (pick(worker, 2) == 0)
        overwrite(worker, part);
    CHECK_OK(add_block(region->group, part.start, part.size));
}

static void move(struct worker *worker, struct part part)
{
    char *to;

    (void)worker;
    part = whole(part.region);
    /*
     * The kernel does not always join what mprotect or mlock has split, and moves only one mapping.
     * Growing into the guard page fails either way, and tells which.
     */
    CHECK(mremap(part.start, part.size, part.size + PAGE, 0) == MAP_FAILED);
    if (errno == EFAULT && part.region->split)
        return;
    to = map_memory(part.size);
    if (mremap(part.start, part.size, part.size, MREMAP_MAYMOVE | MREMAP_FIXED, to) != to)
        FAIL("mremap of %p: %s", (void *)part.start, strerror(errno));
    CHECK(munmap(part.start - PAGE, PAGE) == 0 && munmap(part.start + part.size, PAGE) == 0);
    part.region->memory = to;
}

/* The kernel writes the first bytes of the part again, with what they hold. */
static void hold(struct worker *worker, struct part part)
{
    int ends[2];

    CHECK_OK(dmem_hold(part.start, part.size));
    CHECK_RESULT(dmem_evict_group(part.region->group), DMEM_ERR_BUSY);
    CHECK(is_resident(part.start, part.size));
    CHECK(pipe(ends) == 0 && write(ends[1], part.start, 64) == 64);
    CHECK(read(ends[0], part.start, 64) == 64 && close(ends[0]) == 0 && close(ends[1]) == 0);
    overwrite(worker, part);
    CHECK_OK(dmem_unhold(part.start, part.size));
}

/* Locking the common group would lock other workers' regions, and make their madvise fail. */
static void lock(struct worker *worker, struct part part)
{
    dmem_result result;

    if (part.region->shared)
        return;
    part.region->split = true;
    result = dmem_lock(1U << pick(worker, 3), part.start, part.size);
    TOLERATE(result);
    rewrite(worker, part);
    if (result == DMEM_OK)
        CHECK_OK(dmem_unlock(part.start));
}

static void verify_objects(const struct worker *worker)
{
    for (const struct object *object = worker->objects; object < worker->objects + OBJECTS;
         object++)
        wrong += wrong_bytes(object->memory, 0, object->size, object->seed);
}

/* Sizes run from a byte to a few windows, so the heap grows and shrinks through every shape. */
static void reallocate(struct worker *worker, struct part part)
{
    struct object *object = &worker->objects[pick(worker, OBJECTS)];
    size_t size = 1 + pick(worker, pick(worker, 64) == 0 ? 6 * MIB : KIB << pick(worker, 10));
    size_t kept = pick(worker, 2) == 0 ? dm_min(size, object->size) : 0;

    (void)part;
    wrong += wrong_bytes(object->memory, 0, object->size, object->seed);
    if (kept == 0)
        dmem_group_free(object->memory);
    object->memory = dmem_group_realloc(worker->heap, kept == 0 ? NULL : object->memory, size);
    CHECK(object->memory != NULL);
    wrong += wrong_bytes(object->memory, 0, kept, object->seed);
    object->size = size;
    object->seed = random_next(&worker->random);
    fill(object->memory, size, object->seed);
}

static void discard_heap(struct worker *worker, struct part part)
{
    (void)part;
    if (pick(worker, 16) != 0)
        return;
    verify_objects(worker);
    CHECK_OK(dmem_discard_group(worker->heap));
    memset(worker->objects, 0, sizeof worker->objects);
}

static void count_models(struct worker *worker)
{
    wrong += worker->files.wrong + atomic_exchange(&worker->cache.wrong, 0);
    worker->files.wrong = 0;
}

/* A child would see a change that reached a file, so they stay as they are until it has ended. */
static void use_files(struct worker *worker, struct part part)
{
    siginfo_t ended = {0};

    (void)part;
    if (worker->child != 0)
        CHECK(waitid(P_PID, (id_t)worker->child, &ended, WEXITED | WNOHANG | WNOWAIT) == 0);
    if (ended.si_pid == worker->child)
        file_model_step(&worker->files);
    count_models(worker);
}

static void use_cache(struct worker *worker, struct part part)
{
    (void)part;
    cache_model_step(&worker->cache);
    count_models(worker);
}

static dmem_group any_group(struct worker *worker)
{
    if (pick(worker, 8) == 0)
        return common.group;
    if (pick(worker, 8) == 0)
        return workers[pick(worker, WORKERS)].heap;
    if (pick(worker, 8) == 0)
        return workers[pick(worker, WORKERS)].files.group;
    return workers[pick(worker, WORKERS)].regions[pick(worker, REGIONS)].group;
}

static void evict(struct worker *worker, struct part part)
{
    (void)part;
    TOLERATE(dmem_evict_group(any_group(worker)));
}

static void load(struct worker *worker, struct part part)
{
    (void)part;
    TOLERATE((pick(worker, 2) == 0 ? dmem_load_group : dmem_prefetch_group)(any_group(worker)));
}

static void ask(struct worker *worker, struct part part)
{
    dmem_group_info info;
    uint64_t count;

    CHECK_OK(dmem_touch(part.start));
    CHECK_OK(dmem_get_reference_count(part.start, &count));
    CHECK(count > 0);
    CHECK_EQ(group_stats(part.region->group).managed_bytes, part.region->pages * PAGE);
    CHECK_OK(dmem_next_group(0, &info, sizeof info));
    TOLERATE(dmem_name_group(any_group(worker), "stress"));
    TOLERATE(dmem_set_idle_timeout(any_group(worker), pick(worker, 4)));
    wrong += wrong_bytes(common.memory, 0, common.size, common.seed);
}

static void steer(struct worker *worker, struct part part)
{
    size_t bytes = (1 + pick(worker, pick(worker, 3) == 0 ? 128 : 24)) * 512 * KIB;

    (void)part;
    switch (pick(worker, 6)) {
    case 0:
        CHECK_OK(dmem_set_focus(pick(worker, 2) == 0));
        break;
    case 1:
        CHECK_OK(
            dmem_set_cooperative_level(0, (1U << pick(worker, 2)) | 4U * (pick(worker, 2) == 0)));
        break;
    case 2:
        CHECK_OK(dmem_set_pool_limits(DMEM_POOL_DATA, bytes, bytes << pick(worker, 4)));
        break;
    case 3:
        dm_pager_set_ceiling(DM_CEILING_PRESSURE, pick(worker, 3) == 0 ? bytes : SIZE_MAX);
        break;
    default:
        CHECK_OK(dmem_set_working_set_size(1 + (unsigned)pick(worker, 3), bytes));
    }
}

static void be_the_child(void *argument)
{
    struct worker *worker = argument;

    wrong = 0;
    set_time_out(30);
    sleep_ms(pick(worker, 10));
    for (size_t i = 0; i < REGIONS; i++) {
        struct part part = whole(&worker->regions[i]);
        rewrite(worker, part);
        TOLERATE(dmem_evict_group(part.region->group));
        verify(worker, part);
    }
    reallocate(worker, whole(&worker->regions[0]));
    verify_objects(worker);
    file_model_verify(&worker->files);
    use_cache(worker, whole(&worker->regions[0]));
    CHECK_SAMPLE(common);
    CHECK_EQ(wrong, 0);
}

/* Every other fork is so long that the other workers' faults are served a page at a time. */
static void linger(void)
{
    static atomic_uint forks;

    if (forks++ % 2 == 0)
        sleep_ms(15);
}

/* The parent goes on changing its regions while the child reads them. */
static void fork_a_child(struct worker *worker, struct part part)
{
    (void)part;
    if (pick(worker, 4) != 0)
        return;
    if (worker->child != 0)
        CHECK_CHILD(worker->child);
    worker->child = start_child(be_the_child, worker);
    worker->forks++;
}

/* Some races need two rare steps in a row, so each spell after the first favours a few. */
static size_t choose(struct worker *worker, size_t choices)
{
    for (size_t i = 0; worker->steps % SPELL_STEPS == 0 && i < COUNT(worker->favourites); i++)
        worker->favourites[i] = pick(worker, choices);
    if (worker->steps < SPELL_STEPS || pick(worker, 3) == 0)
        return pick(worker, choices);
    return worker->favourites[pick(worker, COUNT(worker->favourites))];
}

static void take_a_step(struct worker *worker)
{
    static void (*const steps[])(struct worker *,
                                 struct part) = {verify,         verify,
                                                 verify,         verify,
                                                 rewrite,        rewrite,
                                                 rewrite,        rewrite,
                                                 overwrite,      evict,
                                                 evict,          evict,
                                                 evict,          load,
                                                 load,           drop,
                                                 free_lazily,    protect,
                                                 regroup,        share,
                                                 discard,        replace,
                                                 move,           hold,
                                                 lock,           ask,
                                                 steer,          fork_a_child,
                                                 reallocate,     reallocate,
                                                 reallocate,     discard_heap,
                                                 use_files,      use_files,
                                                 use_files,      use_files,
                                                 use_files,      use_files,
                                                 use_files,      use_files,
                                                 use_cache,      page_out,
                                                 rewrite_a_page, rewrite_a_page,
                                                 write_zeros,    change_and_restore,
                                                 revisit,        thin_out};
    struct region *region = &worker->regions[pick(worker, REGIONS)];
    size_t first = pick(worker, region->pages);
    size_t count = 1 + pick(worker, dm_min(region->pages - first, 24));
    size_t choice = choose(worker, COUNT(steps));

    set_context("seed %ju, step %ju, choice %zu", (uintmax_t)first_seed, (uintmax_t)worker->steps++,
                choice);
    steps[choice](worker, pick(worker, 8) == 0 ? whole(region) : part_of(region, first, count));
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    struct dm_status status;

    /* ASan's allocator is not safe against a fork while a thread starts or ends. */
    (void)pthread_barrier_wait(&together);
    while ((!stop || worker->steps < LEAST_STEPS) && wrong == 0)
        take_a_step(worker);
    (void)pthread_barrier_wait(&together);
    dm_pager_status(&status);
    CHECK_EQ(status.locked, 0);
    if (worker->child != 0)
        CHECK_CHILD(worker->child);
    for (size_t i = 0; i < REGIONS; i++)
        verify(worker, whole(&worker->regions[i]));
    verify_objects(worker);
    file_model_close(&worker->files);
    cache_model_close(&worker->cache);
    count_models(worker);
    return NULL;
}

static void prepare(struct worker *worker, uint64_t seed, bool with_a_window)
{
    worker->random = seed;
    CHECK_OK(
        dmem_create_group(seed % WORKERS < 2 ? 0 : DMEM_GROUP_ADAPTIVE, &worker->heap, 0, NULL));
    file_model_open(&worker->files,
                    300 * KIB + pick(worker, 300 * KIB) + (with_a_window ? 2 * MIB : 0), seed + 1);
    cache_model_open(&worker->cache, with_a_window ? 4 * PAGE : 1 + pick(worker, 8 * KIB),
                     seed + 2);
    for (size_t i = 0; i < REGIONS; i++) {
        struct region *region = &worker->regions[i];
        region->pages = 2 + pick(worker, 62) + (with_a_window && i == 0 ? 2 * MIB / PAGE : 0);
        region->memory = map_memory(region->pages * PAGE);
        region->protection = PROT_READ | PROT_WRITE;
        overwrite(worker, whole(region));
        join(worker, region);
    }
}

static void report(void)
{
    dmem_stats stats = process_stats();
    uint64_t steps = 0;
    uint64_t forks = 0;

    for (size_t i = 0; i < WORKERS; i++) {
        steps += workers[i].steps;
        forks += workers[i].forks;
    }
    (void)fprintf(stderr,
                  "stress: seed %ju, %ju steps, %ju forks, %ju faults, %ju loads, %ju evictions, "
                  "%zu wrong bytes\n",
                  (uintmax_t)first_seed, (uintmax_t)steps, (uintmax_t)forks,
                  (uintmax_t)stats.faults, (uintmax_t)stats.loads, (uintmax_t)stats.evictions,
                  (size_t)wrong);
    CHECK_EQ(wrong, 0);
    CHECK(stats.faults > 0 && stats.evictions > 0);
    CHECK_EQ(stats.read_errors, 0);
}

static void stress(void)
{
    uint64_t seconds = number_from_environment("DMEM_TEST_SOAK_SECONDS", 1);
    pthread_t threads[WORKERS];

    first_seed = number_from_environment("DMEM_TEST_SEED", 1);
    set_time_out(seconds + 30);
    common = resident_sample(SMALL, 1);
    common_file = make_file(MOST_PAGES * PAGE, FILE_SEED);
    set_working_set(4 * MIB);
    during_forks(linger);
    CHECK(pthread_barrier_init(&together, NULL, WORKERS) == 0);
    for (size_t i = 0; i < WORKERS; i++)
        prepare(&workers[i], first_seed * WORKERS + i, i % 2 == 0);
    for (size_t i = 0; i < WORKERS; i++)
        threads[i] = start_thread(work, &workers[i]);
    for (uint64_t end = now_ms() + 1000 * seconds; now_ms() < end && wrong == 0;)
        sleep_ms(50);
    while (writes_may_fail && process_stats().write_errors == 0 && wrong == 0)
        sleep_ms(50);
    stop = true;
    for (size_t i = 0; i < WORKERS; i++)
        finish_thread(threads[i]);
    report();
}

/* Half of the time, it widens the gaps between what the runtime sees and what it does about it. */
static bool dawdle(long number, long arguments[6], long *result)
{
    static _Atomic uint64_t calls;
    uint64_t state = calls++;

    (void)number;
    (void)arguments;
    (void)result;
    if (now_ms() / 250 % 2 == 0 && random_below(&state, 16) == 0) {
        struct timespec moment = {0, (long)random_below(&state, 600 * DM_MICROSECOND)};
        (void)syscall(SYS_nanosleep, &moment, NULL);
    }
    return false;
}

Test(threads_stress, every_byte_agrees_with_the_model)
{
    dm_sys_set_hook(dawdle);
    stress();
    CHECK_EQ(process_stats().write_errors, 0);
}

Test(threads_stress, a_disk_that_often_fails_loses_nothing)
{
    pin_disk();
    make_disk_flaky();
    stress();
    CHECK_LE(1, process_stats().write_errors);
}
