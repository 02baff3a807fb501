/* Real memory limits. These tests make cgroups and exhaust memory, so only the guest runs them. */
#include "rig.h"

#include <sys/stat.h>
#include <sys/swap.h>

#define LIMIT (96 * MIB)
#define PIECE (2 * MIB)

static void write_number(const char *path, uint64_t number)
{
    FILE *file = fopen(path, "w");

    CHECK(file != NULL && fputs(decimal(number), file) >= 0 && fclose(file) == 0);
}

/* The limit is on the parent of the cgroup that programs enter. It becomes the current folder. */
static void make_cgroup(void)
{
    char path[] = "/sys/fs/cgroup/test.XXXXXX";

    SKIP_IF(!IN_GUEST, "runs only in the guest: tests/run --vm");
    (void)swapoff("/swap"); /* unless another test has */
    AWAIT(proc_value("/proc/meminfo", "SwapTotal:") == 0);
    CHECK(mkdtemp(path) != NULL && chdir(path) == 0 && mkdir("inner", 0755) == 0);
    write_number("memory.max", LIMIT);
}

static void enter_cgroup(void)
{
    write_number("inner/cgroup.procs", (uint64_t)getpid());
}

/* By turns from the group's allocator and as a block of the program's own. */
static void *from_group(size_t size)
{
    static size_t turn;
    dmem_group group;

    CHECK_OK(dmem_create_group(0, &group, 0, NULL));
    if (turn++ % 2 == 0)
        return dmem_group_alloc(group, size);
    dmem_block block = {map_memory(size), size};
    CHECK_OK(dmem_add_memory_to_group(group, 1, &block));
    return block.addr;
}

static void work(void *(*allocate)(size_t))
{
    static char *pieces[3 * LIMIT / PIECE];

    enter_cgroup();
    for (size_t i = 0; i < COUNT(pieces); i++) {
        pieces[i] = allocate(PIECE);
        CHECK(pieces[i] != NULL);
        fill(pieces[i], PIECE, i + 1);
    }
    for (size_t i = 0; i < COUNT(pieces); i++)
        CHECK_BYTES(pieces[i], PIECE, i + 1);
}

static void work_on_malloc(void *unused)
{
    (void)unused;
    work(malloc);
}

static void work_on_groups(void *unused)
{
    (void)unused;
    work(from_group);
}

Test(cgroup, groups_of_three_times_the_limit_survive_where_malloc_is_killed)
{
    make_cgroup();
    CHECK_CHILD(start_child(work_on_groups, NULL));
    CHECK_EQ(proc_value("memory.events", "oom_kill "), 0);
    CHECK_ENDING(start_child(work_on_malloc, NULL), KILLED_BY(SIGKILL));
    CHECK_EQ(proc_value("memory.events", "oom_kill "), 1);
}

/* Leaves the cgroup full of clean page cache. */
static void write_large_file(void)
{
    FILE *file = fopen(test_path("cached"), "w");
    const char *bytes = map_filled(MIB, 1);

    CHECK(file != NULL);
    for (size_t i = 0; i < LIMIT / MIB; i++)
        CHECK(fwrite(bytes, MIB, 1, file) == 1 && fflush(file) == 0 && fsync(fileno(file)) == 0);
    CHECK(fclose(file) == 0);
}

static void live_beside_a_hog(void *unused)
{
    dmem_stats stats;

    (void)unused;
    enter_cgroup();
    write_large_file();
    make_data(32 * MIB);
    lock_data(32 * MIB);
    sleep_ms(1200);
    CHECK_OK(dmem_get_stats(&stats, sizeof stats));
    CHECK_EQ(stats.evictions, 0);

    size_t before = rss();
    char *hog = map_filled(48 * MIB, 2);
    AWAIT(rss() < before + 32 * MIB);
    CHECK(munmap(hog, 48 * MIB) == 0);
    AWAIT(dmem_get_stats(&stats, sizeof stats) == DMEM_OK && stats.resident_bytes == 32 * MIB &&
          rss() >= 32 * MIB);
    check_data(0);
}

Test(cgroup, locks_give_way_to_real_use_but_not_to_cache_and_come_back)
{
    make_cgroup();
    CHECK_CHILD(start_child(live_beside_a_hog, NULL));
}
