#include "data.h"

#include "observe.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <math.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#ifndef MADV_POPULATE_READ
#define MADV_POPULATE_READ 22
#endif

#define WORD sizeof(uint64_t)

size_t *shuffled(size_t count)
{
    size_t *order = allocate(count, sizeof *order);
    uint64_t random = 0;

    for (size_t i = 0; i < count; i++) {
        size_t other = random_below(&random, i + 1);

        order[i] = order[other];
        order[other] = i;
    }
    return order;
}

struct zipf zipf_create(size_t count, double skew)
{
    struct zipf zipf = {allocate(count, sizeof *zipf.sums), count};
    double sum = 0;

    for (size_t i = 0; i < count; i++) {
        sum += pow((double)i + 1, -skew);
        zipf.sums[i] = sum;
    }
    return zipf;
}

size_t zipf_pick(const struct zipf *zipf, uint64_t *state)
{
    double share = (double)random_below(state, UINT32_MAX) / UINT32_MAX;
    size_t i = 0;

    while (i + 1 < zipf->count && zipf->sums[i] < share * zipf->sums[zipf->count - 1])
        i++;
    return i;
}

void zipf_destroy(struct zipf *zipf)
{
    free(zipf->sums);
}

static uint64_t pattern_word(uint64_t offset)
{
    return scramble(offset / WORD + 1);
}

static unsigned char pattern_byte(uint64_t offset)
{
    uint64_t word = pattern_word(offset);

    return ((const unsigned char *)&word)[offset % WORD];
}

void fill(void *memory, size_t size, uint64_t offset)
{
    unsigned char *bytes = memory;
    size_t i = 0;

    for (; i < size && (offset + i) % WORD != 0; i++)
        bytes[i] = pattern_byte(offset + i);
    for (; i + WORD <= size; i += WORD) {
        uint64_t word = pattern_word(offset + i);

        memcpy(bytes + i, &word, WORD);
    }
    for (; i < size; i++)
        bytes[i] = pattern_byte(offset + i);
}

void verify(const void *memory, size_t size, uint64_t offset)
{
    unsigned char expected[4096];

    for (size_t done = 0; done < size; done += sizeof expected) {
        const char *actual = (const char *)memory + done;
        size_t step = least(size - done, sizeof expected);

        fill(expected, step, offset + done);
        if (memcmp(actual, expected, step) != 0)
            fail("wrong data in the %zu bytes at %p, offset %" PRIu64, step, (const void *)actual,
                 offset + done);
    }
}

void *allocate(size_t count, size_t size)
{
    void *memory = calloc(count > 0 ? count : 1, size);

    MUST_SYS(memory != NULL);
    return memory;
}

char *map_memory(size_t size)
{
    size_t length = round_up(size, dmem_page_size());
    char *area =
        mmap(NULL, length + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    size_t head = round_up((uintptr_t)area, HUGE_PAGE) - (uintptr_t)area;

    MUST_SYS(area != MAP_FAILED);
    if (head > 0)
        unmap(area, head);
    unmap(area + head + length, HUGE_PAGE - head);
    return area + head;
}

char *map_huge(size_t size)
{
    char *memory = map_memory(size);

    /* A kernel without huge pages refuses, for every method alike. */
    madvise(memory, size, MADV_HUGEPAGE);
    return memory;
}

char *map_small(size_t size)
{
    char *memory = map_memory(size);

    madvise(memory, size, MADV_NOHUGEPAGE);
    return memory;
}

void unmap(void *memory, size_t size)
{
    MUST_SYS(munmap(memory, size) == 0);
}

void start_library(void)
{
    char *page = map_memory(dmem_page_size());

    drop_group(group_of(page, dmem_page_size(), 0));
    unmap(page, dmem_page_size());
}

void set_working_set(size_t size)
{
    MUST(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE | DMEM_MODE_SHARED, size));
}

dmem_group group_of(void *memory, size_t size, unsigned flags)
{
    dmem_group group;

    MUST(dmem_create_group(flags, &group, 1, &(dmem_block){memory, size}));
    return group;
}

void drop_group(dmem_group group)
{
    MUST(dmem_discard_group(group));
    MUST(dmem_destroy_group(group));
}

int pattern_file(size_t size)
{
    char *buffer = map_memory(HUGE_PAGE);
    char path[PATH_MAX];
    int fd;

    need_disk(size);
    snprintf(path, sizeof path, "%s/dmem-bench-XXXXXX", text_parameter("dir"));
    fd = mkostemp(path, O_CLOEXEC);
    MUST_SYS(fd >= 0);
    MUST_SYS(unlink(path) == 0);

    /* Where it works, this lays the file out in one run. */
    fallocate(fd, 0, 0, (off_t)size);
    for (size_t done = 0; done < size; done += HUGE_PAGE) {
        size_t step = least(size - done, HUGE_PAGE);

        fill(buffer, step, done);
        MUST_SYS(pwrite(fd, buffer, step, (off_t)done) == (ssize_t)step);
    }
    unmap(buffer, HUGE_PAGE);
    uncache(fd);
    return fd;
}

void use_direct_io(int fd)
{
    if (fcntl(fd, F_SETFL, O_DIRECT) != 0)
        not_run("the file system has no direct I/O");
}

void uncache(int fd)
{
    MUST_SYS(fdatasync(fd) == 0);
    errno = posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    MUST_SYS(errno == 0);
}

/* Maps the pages that are in the swap cache. The heap may be what is being swapped out. */
static void map_cached_pages(char *memory, size_t size)
{
    size_t page = dmem_page_size();
    unsigned char present[1024];

    for (size_t done = 0; done < size; done += sizeof present * page) {
        size_t step = least(size - done, sizeof present * page);

        MUST_SYS(mincore(memory + done, step, present) == 0);
        for (size_t i = 0; i * page < step; i++)
            if (present[i] & 1U)
                touch_pages(memory + done + i * page, page);
    }
}

/* A page on a CPU's short list of recent pages cannot be freed. Advice empties only its own. */
static void drain_page_lists(void *memory)
{
    cpu_set_t allowed, one;

    MUST_SYS(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
    for (size_t cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        if (!CPU_ISSET(cpu, &allowed))
            continue;
        CPU_ZERO(&one);
        CPU_SET(cpu, &one);
        MUST_SYS(sched_setaffinity(0, sizeof one, &one) == 0);
        MUST_SYS(madvise(memory, dmem_page_size(), MADV_COLD) == 0);
    }
    MUST_SYS(sched_setaffinity(0, sizeof allowed, &allowed) == 0);
}

/*
 * A page that MADV_PAGEOUT had to write stays in the swap cache, unmapped, where further advice
 * does not reach it. Mapped again once it is clean, it is freed by the next MADV_PAGEOUT.
 */
void swap_out(void *memory, size_t size)
{
    uint64_t deadline = now() + 20 * SECOND;

    for (int tries = 0;; tries++) {
        MUST_SYS(madvise(memory, size, MADV_PAGEOUT) == 0);
        if (resident_bytes(memory, size) == 0)
            return;
        if (now() > deadline)
            not_run("the kernel would not swap the memory out");
        sleep_for(100 * MICROSECOND);
        map_cached_pages(memory, size);
        if (tries > 0)
            drain_page_lists(memory);
    }
}

void populate(void *memory, size_t size)
{
    if (madvise(memory, size, MADV_POPULATE_READ) == 0)
        return;
    if (errno == EINVAL)
        not_run("MADV_POPULATE_READ needs Linux 5.14");
    fail_errno("MADV_POPULATE_READ");
}

void touch_pages(const void *memory, size_t size)
{
    size_t page = dmem_page_size();

    for (size_t done = 0; done < size; done += page)
        (void)*(const volatile uint64_t *)((const char *)memory + done);
}
