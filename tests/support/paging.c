#include "support/paging.h"

#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <sys/stat.h>

dmem_result try_group(unsigned flags, dmem_group *group, void *address, size_t size)
{
    return dmem_create_group(flags, group, 1, &(dmem_block){address, size});
}

dmem_group new_group(void)
{
    dmem_group group;

    CHECK_OK(dmem_create_group(0, &group, 0, NULL));
    return group;
}

dmem_group group_of(void *address, size_t size)
{
    dmem_group group;

    CHECK_OK(try_group(0, &group, address, size));
    return group;
}

dmem_result add_block(dmem_group group, void *address, size_t size)
{
    return dmem_add_memory_to_group(group, 1, &(dmem_block){address, size});
}

dmem_result delete_block(dmem_group group, void *address)
{
    return dmem_delete_memory_from_group(group, 1, &address);
}

void set_working_set(size_t bytes)
{
    CHECK_OK(dmem_set_working_set_size(BOTH_MODES, bytes));
}

dmem_stats process_stats(void)
{
    dmem_stats stats;

    CHECK_OK(dmem_get_stats(&stats, sizeof stats));
    return stats;
}

dmem_stats group_stats(dmem_group group)
{
    dmem_stats stats;

    CHECK_OK(dmem_get_group_stats(group, &stats, sizeof stats));
    return stats;
}

dmem_stats pool_stats(dmem_pool pool)
{
    dmem_stats stats;

    CHECK_OK(dmem_get_pool_stats(pool, &stats, sizeof stats));
    return stats;
}

bool has_feature(uint64_t feature)
{
    dmem_capabilities capabilities;

    CHECK_OK(dmem_get_capabilities(&capabilities, sizeof capabilities));
    return (capabilities.features & feature) != 0;
}

bool writes_may_fail;

struct sample resident_sample(size_t size, uint64_t seed)
{
    char *memory = map_memory(size);

    /* Half of the samples, so that huge pages and small ones are both met. */
    if (seed % 2 == 1)
        (void)madvise(memory, size, MADV_HUGEPAGE);
    fill(memory, size, seed);
    return (struct sample){group_of(memory, size), memory, size, seed};
}

struct sample evicted_sample(size_t size, uint64_t seed)
{
    struct sample sample = resident_sample(size, seed);

    EVICT(sample);
    return sample;
}

void refill(struct sample *sample, uint64_t seed)
{
    sample->seed = seed;
    fill(sample->memory, sample->size, seed);
}

void check_sample(void *sample)
{
    CHECK_SAMPLE(*(struct sample *)sample);
}

bool in_ram(const struct sample *sample)
{
    return group_stats(sample->group).resident_bytes == sample->size;
}

bool left_ram(const struct sample *sample)
{
    return is_absent(sample->memory, sample->size) &&
           group_stats(sample->group).resident_bytes == 0;
}

void crowd_out(size_t bytes)
{
    for (size_t i = 0; i < 16; i++)
        (void)resident_sample(bytes / 8, 1001 + i);
}

static struct sample clean_sample(size_t size, uint64_t seed)
{
    struct sample sample = evicted_sample(size, seed);

    CHECK_OK(dmem_load_group(sample.group));
    return sample;
}

/* The oldest group cools once more than three quarters of the working set is in use. */
static struct sample cooling_sample(size_t size, uint64_t seed)
{
    struct sample sample = resident_sample(size, seed);

    (void)resident_sample(2 * size, 1001);
    set_working_set(dm_round_up(size * 15 / 4, PAGE));
    AWAIT(is_absent(sample.memory, size));
    CHECK(in_ram(&sample));
    return sample;
}

void for_each_state(void (*body)(struct sample *))
{
    static const struct {
        const char *name;
        struct sample (*make)(size_t size, uint64_t seed);
    } states[] = {{"dirty", resident_sample},
                  {"clean", clean_sample},
                  {"cooling", cooling_sample},
                  {"evicted", evicted_sample}};

    for (size_t i = 0; i < 2 * COUNT(states); i++) {
        size_t size = i < COUNT(states) ? SMALL : LARGE;
        struct sample sample;

        set_context("%s, %zu KiB", states[i % COUNT(states)].name, size / KIB);
        sample = states[i % COUNT(states)].make(size, 101 + 2 * i);
        body(&sample);
        CHECK_OK(dmem_shutdown());
    }
}

size_t runtime_threads(void)
{
    glob_t names;
    size_t count = 0;

    CHECK(glob("/proc/self/task/*/comm", 0, NULL, &names) == 0);
    for (size_t i = 0; i < names.gl_pathc; i++) {
        char name[5];
        int fd = open(names.gl_pathv[i], O_RDONLY);
        count += read(fd, name, 5) == 5 && memcmp(name, "dmem-", 5) == 0;
        (void)close(fd);
    }
    globfree(&names);
    return count;
}

static bool leads_to_store(const char *link)
{
    char target[PATH_MAX] = "";
    struct stat status;

    return readlink(link, target, sizeof target - 1) > 0 && strstr(target, " (deleted)") != NULL &&
           strstr(target, strrchr(test_folder(), '/')) != NULL && stat(link, &status) == 0 &&
           S_ISREG(status.st_mode);
}

int open_store(void)
{
    glob_t links;
    int fd = -1;

    CHECK(glob("/proc/self/task/*/fd/*", 0, NULL, &links) == 0);
    for (size_t i = 0; i < links.gl_pathc && fd < 0; i++)
        if (leads_to_store(links.gl_pathv[i]))
            fd = open(links.gl_pathv[i], O_RDWR | O_CLOEXEC);
    globfree(&links);
    CHECK(fd >= 0);
    return fd;
}

off_t find_in_store(int store, size_t offset, uint64_t seed)
{
    char *page = map_memory(PAGE);

    for (off_t at = 0; pread(store, page, PAGE, at) == (ssize_t)PAGE; at += (off_t)PAGE)
        if (wrong_bytes(page - offset, offset, 64, seed) == 0)
            return at;
    FAIL("the page is not in the store");
}

void flip_bit(int store, off_t at)
{
    char byte;

    CHECK(pread(store, &byte, 1, at) == 1);
    byte ^= 1;
    CHECK(pwrite(store, &byte, 1, at) == 1 && fdatasync(store) == 0);
}
