/*
 * Fails the 1st, 2nd, ... nth system call of three full scenarios, once and for good. The runtime
 * takes all its memory from mmap, so that covers its allocations. Any call may then fail, but every
 * byte is verified after each.
 */
#include "os/sys.h"
#include "support/cache.h"
#include "support/files.h"

#include <criterion/criterion.h>

#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>

/* Shared with the children that run the scenario. */
struct plan {
    void (*scenario)(void);
    long nth;
    bool for_good;
    atomic_long calls;
    atomic_long failed_number; /* the first system call that was failed; -1 until then */
    atomic_long last_number;   /* and the latest */
    atomic_bool polling, healed;
    atomic_bool store_lost; /* the forked child could not be handed the store */
    atomic_int fault_path_failures;
};

/* Many failures end in a wait, so several scenarios run at once. */
enum { FAULT_PATH_FAILURES = 8, LANES = 8 };

static struct plan *plan;
static pid_t parent;
static char log_name[16];
static struct sample samples[3];

/* Without these no fault can be served, so for good could only mean a stall. They heal. */
static bool is_on_the_fault_path(long number)
{
    return number == SYS_ioctl || number == SYS_read || number == SYS_ppoll ||
           number == SYS_io_uring_enter;
}

/*
 * From msync, ENOMEM is the answer that a range is not mapped. All memory here is writable, so
 * mprotect has nothing to change. SO_PEERCRED only copies three numbers.
 */
static bool cannot_fail(long number)
{
    return number == SYS_msync || number == SYS_mprotect || number == SYS_getsockopt;
}

static int error_for(long number)
{
    switch (number) {
    case SYS_pread64:
        return EIO;
    case SYS_pwrite64:
        return ENOSPC;
    case SYS_mincore:
        return EAGAIN;
    default:
        return ENOMEM;
    }
}

static bool fail_from_nth(long number, long arguments[6], long *result)
{
    bool polling = number == SYS_ppoll || number == SYS_read;

    (void)arguments;
    if (cannot_fail(number))
        return false;
    /* How often the runtime polls while it waits is down to chance: a run counts as one call. */
    if (atomic_exchange(&plan->polling, polling) && polling)
        return false;

    long call = ++plan->calls;
    if (plan->healed || call < plan->nth || (call > plan->nth && !plan->for_good))
        return false;
    if (call == plan->nth)
        plan->failed_number = number;
    if (is_on_the_fault_path(number) && plan->fault_path_failures++ >= FAULT_PATH_FAILURES)
        return false;
    plan->last_number = number;
    if (number == SYS_recvmsg || (plan->for_good && number == SYS_accept4))
        plan->store_lost = true;
    *result = -error_for(number);
    return true;
}

static void allow(dmem_result result)
{
    if (result != DMEM_OK) {
        CHECK(plan->calls >= plan->nth);
        CHECK(dmem_last_error()[0] != '\0');
    }
}

/* SIGBUS is the right answer to a read that fails. The bytes must be there once the disk heals. */
static void verify_with(void (*check)(void *), void *argument, dmem_group group)
{
    int signal = signal_from(check, argument);

    /* A child that can neither page nor read its memory back makes it inaccessible. */
    if (signal == 0 ||
        (signal == SIGSEGV && plan->for_good && plan->calls >= plan->nth && getpid() != parent))
        return;
    CHECK_EQ((uint64_t)signal, SIGBUS);
    CHECK(plan->calls >= plan->nth);
    if (plan->store_lost)
        return;
    plan->healed = true;
    CHECK_OK(dmem_load_group(group));
    check(argument);
}

static void verify(struct sample *sample)
{
    verify_with(check_sample, sample, sample->group);
}

/* ---- Groups ---- */

static void verify_all(void *unused)
{
    (void)unused;
    for (size_t i = 0; i < COUNT(samples); i++)
        verify(&samples[i]);
}

static void evict_all(void)
{
    for (size_t i = 0; i < COUNT(samples); i++)
        allow(dmem_evict_group(samples[i].group));
}

static void create_groups(void)
{
    for (size_t i = 0; i < COUNT(samples); i++) {
        struct sample *sample = &samples[i];
        dmem_group group;
        dmem_result result = try_group(0, &group, sample->memory, sample->size);
        allow(result);
        sample->group = result == DMEM_OK ? group : 0;
    }
    allow(add_block(samples[2].group, samples[1].memory + PAGE, 2 * PAGE));
}

static void change_the_address_space(void)
{
    char *to = map_memory(SMALL);

    CHECK(madvise(samples[2].memory, SMALL, MADV_DONTNEED) == 0);
    samples[2].seed = 0;
    /* The kernel would refuse a range that is only partly grouped. */
    if (samples[1].group == 0)
        return;
    CHECK(mremap(samples[1].memory, SMALL, SMALL, MREMAP_MAYMOVE | MREMAP_FIXED, to) == to);
    samples[1].memory = to;
}

static void pin_and_rewrite(void)
{
    dmem_result held = dmem_hold(samples[1].memory, PAGE);
    dmem_result locked = dmem_lock(DMEM_LOCK_SOFT, samples[2].memory, PAGE);

    allow(held);
    allow(locked);
    verify_all(NULL);
    for (size_t i = 0; i < COUNT(samples); i++)
        refill(&samples[i], i + 11);
    if (held == DMEM_OK)
        allow(dmem_unhold(samples[1].memory, PAGE));
    if (locked == DMEM_OK)
        allow(dmem_unlock(samples[2].memory));
}

/* A child that cannot serve its own faults must end, and say why, before it reads anything. */
static void fork_and(void (*body)(void *), void *argument)
{
    int ending = finish_child(start_child(body, argument));

    plan->store_lost = false;
    if (ending != 0)
        CHECK(plan->calls >= plan->nth && ending == KILLED_BY(SIGBUS));
}

static void use_groups(void)
{
    create_groups();
    evict_all();
    change_the_address_space();
    pin_and_rewrite();
    evict_all();
    fork_and(verify_all, NULL);
    allow(dmem_prefetch_group(samples[1].group));
    allow(dmem_load_group(samples[2].group));
    allow(delete_block(samples[2].group, samples[1].memory + PAGE));
    allow(dmem_destroy_group(samples[0].group));
    verify_all(NULL);

    /* No failure has left lasting harm. */
    plan->healed = true;
    CHECK_OK(dmem_shutdown());
    verify_all(NULL);
}

/* ---- The front ends ---- */

static bool succeeds(dmem_result result)
{
    allow(result);
    return result == DMEM_OK;
}

/* Repeats a call until the failures have ended and been reported. */
#define INSIST(call)                                \
    for (int tries = 0; !succeeds(call); tries++) { \
        CHECK(tries < 3);                           \
        plan->healed |= tries > 0;                  \
    }

/* A child that could not be handed the file gets an error for what is not in RAM. */
static void verify_map_in_child(void *sample)
{
    plan->store_lost |= plan->calls >= plan->nth;
    verify(sample);
}

static void use_a_map(int fd)
{
    struct sample *sample = &samples[1];
    dmem_map *map;

    INSIST(dmem_map_create(&map, fd, READ_WRITE, 0, SMALL - 1))
    *sample = (struct sample){0, dmem_map_get(map), SMALL - 1, 21};
    INSIST(try_group(0, &sample->group, sample->memory, SMALL))
    verify(sample);
    INSIST(dmem_map_write(map, 0, sample->size))
    refill(sample, 22);
    if (succeeds(dmem_map_sync(map, 0, 0)))
        CHECK_FILE(fd, sample->size, 22);
    refill(sample, 23);
    allow(dmem_evict_group(sample->group));
    fork_and(verify_map_in_child, sample);
    verify(sample);
    dmem_map_put(map);
    INSIST(dmem_map_destroy(map))
    CHECK_FILE(fd, sample->size, 23);
}

static void use_a_cached_file(int fd)
{
    char *bytes = map_filled(SMALL, 31);
    dmem_file *file;

    INSIST(dmem_file_open(&file, fd, READ_WRITE))
    INSIST(dmem_file_write(file, bytes + 100, SMALL - 101, 100))
    allow(dmem_set_pool_limits(DMEM_POOL_FILE, 0, PAGE));
    fill(bytes, SMALL - 1, 0);
    INSIST(dmem_file_read(file, bytes, SMALL, 0, NULL))
    CHECK_BYTES(bytes, SMALL, 31);
    INSIST(dmem_file_close(file))
    CHECK_FILE(fd, SMALL - 1, 31);
}

static void use_the_heap(void)
{
    struct sample *sample = &samples[2];

    *sample = (struct sample){.size = SMALL};
    INSIST(dmem_create_group(0, &sample->group, 0, NULL))
    INSIST((sample->memory = dmem_group_alloc(sample->group, SMALL)) != NULL
               ? DMEM_OK
               : DMEM_ERR_OUT_OF_MEMORY)
    refill(sample, 41);
    allow(dmem_evict_group(sample->group));
    verify(sample);
}

static void use_a_cache(void)
{
    dmem_cache *cache;
    dmem_cache_block *block;

    INSIST(dmem_cache_register(&cache, PAGE, NULL, NULL))
    INSIST(dmem_cache_find(cache, 1, 0, CREATE | HOLD, &block, NULL))
    fill(block->data, PAGE, 51);
    allow(dmem_cache_find(cache, 2, 0, CREATE, NULL, NULL));
    allow(dmem_set_pool_limits(DMEM_POOL_CACHE, 0, 0));
    CHECK_BYTES(block->data, PAGE, 51);
    CHECK_OK(dmem_cache_unhold(block));
    CHECK_OK(dmem_cache_unregister(cache));
}

/* The first scenario fails the start, and a call that has to succeed would end the failures. */
static void start_without_failures(void)
{
    plan->healed = true;
    (void)has_feature(0);
    plan->calls = 0;
    plan->healed = false;
}

static void use_front_ends(void)
{
    start_without_failures();
    use_the_heap();
    use_a_map(make_file(SMALL - 1, 21));
    use_a_cached_file(make_file(100, 31));
    use_a_cache();
    plan->healed = true;
    CHECK_OK(dmem_shutdown());
}

/* ---- Sparse, partly changed and adaptive groups ---- */

/* A sample of which only every `stride`th page, a tooth, is changed. */
struct comb {
    struct sample *sample;
    size_t stride;
    uint64_t seeds[2]; /* of the teeth, and of the rest */
};

static struct comb combs[2];

static void check_teeth(void *argument)
{
    const struct comb *comb = argument;

    for (size_t at = 0; at < comb->sample->size; at += comb->stride * PAGE)
        CHECK_PART(comb->sample->memory, at, PAGE, comb->seeds[0]);
}

static void check_comb(void *argument)
{
    const struct comb *comb = argument;

    for (size_t page = 0; page < comb->sample->size / PAGE; page++)
        CHECK_PART(comb->sample->memory, page * PAGE, PAGE, comb->seeds[page % comb->stride != 0]);
}

static void verify_combs(void *unused)
{
    (void)unused;
    for (size_t i = 0; i < COUNT(combs); i++)
        verify_with(check_comb, &combs[i], combs[i].sample->group);
}

/* The pages are read first, so that writing them meets no failed read. */
static void change_teeth(struct comb *comb, uint64_t seed)
{
    verify_with(check_teeth, comb, comb->sample->group);
    for (size_t at = 0; at < comb->sample->size; at += comb->stride * PAGE)
        fill_part(comb->sample->memory, at, PAGE, seed);
    comb->seeds[0] = seed;
}

static void change_and_evict(uint64_t seed)
{
    for (size_t i = 0; i < COUNT(combs); i++) {
        change_teeth(&combs[i], seed);
        allow(dmem_evict_group(combs[i].sample->group));
    }
}

static void use_pages(void)
{
    struct sample *dense = &samples[0];
    struct sample *sparse = &samples[1];

    start_without_failures();
    CHECK(madvise(sparse->memory, sparse->size, MADV_DONTNEED) == 0);
    combs[0] = (struct comb){dense, dense->size / PAGE / 3 + 1, {dense->seed, dense->seed}};
    combs[1] = (struct comb){sparse, 6, {0, 0}};
    INSIST(try_group(DMEM_GROUP_ADAPTIVE, &dense->group, dense->memory, dense->size))
    INSIST(try_group(0, &sparse->group, sparse->memory, sparse->size))

    /* The third change goes back to the first one's bytes, which the store may or may not have. */
    change_and_evict(11);
    change_and_evict(12);
    fork_and(verify_combs, NULL);
    change_and_evict(11);
    verify_combs(NULL);

    plan->healed = true;
    CHECK_OK(dmem_shutdown());
    verify_combs(NULL);
}

/* ---- The sweep ---- */

static void run_scenario(void *unused)
{
    int log = open(test_path(log_name), O_WRONLY | O_CREAT | O_TRUNC | O_APPEND, 0600);

    (void)unused;
    CHECK(dup2(log, STDERR_FILENO) == STDERR_FILENO);
    parent = getpid();
    set_time_out(10);
    dm_sys_set_hook(fail_from_nth);
    plan->scenario();
}

/* Takes every LANES-th call from that of `first` on. */
static void sweep_lane(void *first)
{
    struct plan start = *(struct plan *)first;

    (void)snprintf(log_name, sizeof log_name, "log%ld", start.nth);
    plan = map_shared(sizeof *plan);
    for (size_t i = 0; i < COUNT(samples); i++) {
        size_t size = i == 0 ? 2 * MIB : SMALL;
        samples[i] = (struct sample){0, map_memory(size), size, i + 1};
        (void)madvise(samples[i].memory, size, MADV_HUGEPAGE);
        refill(&samples[i], i + 1);
    }
    for (long nth = start.nth; nth == start.nth || plan->failed_number >= 0; nth += LANES) {
        char log[900];
        int ending;

        *plan = (struct plan){start.scenario, nth, start.for_good, .failed_number = -1};
        set_time_out(30);
        ending = finish_child(start_child(run_scenario, NULL));
        CHECK(dm_read_text(test_path(log_name), log, sizeof log) >= 0);
        if (ending != 0 || strstr(log, "assertion") != NULL)
            FAIL("failing call %ld (system call %ld, last %ld) ended with %d: %s", nth,
                 (long)plan->failed_number, (long)plan->last_number, ending, log);
    }
    CHECK(plan->nth > 50);
}

static void sweep(void (*scenario)(void), bool for_good)
{
    pid_t lanes[LANES];

    set_time_out(600);
    for (long i = 0; i < LANES; i++)
        lanes[i] = start_child(
            sweep_lane, &(struct plan){.scenario = scenario, .nth = i + 1, .for_good = for_good});
    for (size_t i = 0; i < LANES; i++)
        CHECK_CHILD(lanes[i]);
}

Test(heavy_sweep, fail_each_call_once)
{
    sweep(use_groups, false);
}

Test(heavy_sweep, fail_each_call_for_good)
{
    sweep(use_groups, true);
}

Test(heavy_sweep, fail_each_call_of_the_front_ends_once)
{
    sweep(use_front_ends, false);
}

Test(heavy_sweep, fail_each_call_of_the_front_ends_for_good)
{
    sweep(use_front_ends, true);
}

Test(heavy_sweep, fail_each_call_on_single_pages_once)
{
    sweep(use_pages, false);
}

Test(heavy_sweep, fail_each_call_on_single_pages_for_good)
{
    sweep(use_pages, true);
}
