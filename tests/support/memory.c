#include "support/memory.h"

#include <endian.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define GOLDEN UINT64_C(0x9e3779b97f4a7c15)

char *map_memory(size_t size)
{
    size_t pages = dm_round_up(size, PAGE);
    size_t total = pages + DM_WINDOW + PAGE;
    char *raw = mmap(NULL, total, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    size_t before = dm_round_up((uintptr_t)raw + PAGE, DM_WINDOW) - PAGE - (uintptr_t)raw;
    size_t used = before + pages + 2 * PAGE;

    CHECK(raw != MAP_FAILED);
    CHECK(before == 0 || munmap(raw, before) == 0);
    CHECK(used == total || munmap(raw + used, total - used) == 0);
    CHECK(mprotect(raw + before + PAGE, pages, PROT_READ | PROT_WRITE) == 0);
    return raw + before + PAGE;
}

char *map_filled(size_t size, uint64_t seed)
{
    char *memory = map_memory(size);

    fill(memory, size, seed);
    return memory;
}

uint64_t random_next(uint64_t *state)
{
    uint64_t value = *state += GOLDEN;

    value = (value ^ value >> 32) * GOLDEN;
    value = (value ^ value >> 29) * GOLDEN;
    return value ^ value >> 32;
}

size_t random_below(uint64_t *state, size_t bound)
{
    return (size_t)(random_next(state) % bound);
}

/* Word n of a pattern is (n + 1) times its step. */
static uint64_t step_of(uint64_t seed)
{
    return seed == 0 ? 0 : random_next(&seed) | 1;
}

static unsigned char byte_at(uint64_t step, size_t offset)
{
    uint64_t word = (offset / 8 + 1) * step;

    return ((const unsigned char *)&word)[offset % 8];
}

void fill_part(void *base, size_t offset, size_t size, uint64_t seed)
{
    unsigned char *bytes = base;
    uint64_t step = step_of(seed);
    size_t end = offset + size;

    for (; offset < end && offset % 8 != 0; offset++)
        bytes[offset] = byte_at(step, offset);
    for (uint64_t word = (offset / 8 + 1) * step; offset + 8 <= end; offset += 8, word += step)
        memcpy(bytes + offset, &word, 8);
    for (; offset < end; offset++)
        bytes[offset] = byte_at(step, offset);
}

void fill(void *base, size_t size, uint64_t seed)
{
    fill_part(base, 0, size, seed);
}

/* The offset of the first wrong byte, or `end`. */
static size_t first_wrong(const unsigned char *bytes, size_t offset, size_t end, uint64_t step)
{
    for (; offset < end && offset % 8 != 0; offset++)
        if (bytes[offset] != byte_at(step, offset))
            return offset;
    for (uint64_t word = (offset / 8 + 1) * step; offset + 8 <= end; offset += 8, word += step) {
        uint64_t found;
        memcpy(&found, bytes + offset, 8);
        /* Not read again: bytes that are wrong only for a moment count too. */
        if (found != word)
            return offset + (size_t)__builtin_ctzll(htole64(found ^ word)) / 8;
    }
    while (offset < end && bytes[offset] == byte_at(step, offset))
        offset++;
    return offset;
}

size_t wrong_bytes(const void *base, size_t offset, size_t size, uint64_t seed)
{
    uint64_t step = step_of(seed);
    size_t end = offset + size;
    size_t wrong = 0;

    while ((offset = first_wrong(base, offset, end, step) + 1) <= end)
        wrong++;
    return wrong;
}

void check_part(const char *file, int line, const void *base, size_t offset, size_t size,
                uint64_t seed)
{
    const unsigned char *bytes = base;
    size_t first = first_wrong(bytes, offset, offset + size, step_of(seed));

    if (first != offset + size)
        fail_at(file, line, "%zu of %zu bytes are wrong; the first, at %p + %#zx, is %#x, not %#x",
                wrong_bytes(base, offset, size, seed), size, base, first, bytes[first],
                byte_at(step_of(seed), first));
}

char peek(const void *address)
{
    return *(const volatile char *)address;
}

void poke(void *address, char value)
{
    *(volatile char *)address = value;
}

static size_t pages_around(const void *address, size_t size)
{
    return dm_round_up((uintptr_t)address % PAGE + size, PAGE);
}

size_t resident_bytes(const void *address, size_t size)
{
    char *start = (char *)address - (uintptr_t)address % PAGE;
    size_t total = pages_around(address, size);
    size_t resident = 0;
    unsigned char present[1024];

    for (size_t done = 0; done < total; done += sizeof present * PAGE) {
        size_t length = dm_min(total - done, sizeof present * PAGE);
        CHECK(mincore(start + done, length, present) == 0);
        for (size_t i = 0; i < length / PAGE; i++)
            resident += present[i] & 1U;
    }
    return resident * PAGE;
}

bool is_resident(const void *address, size_t size)
{
    return resident_bytes(address, size) == pages_around(address, size);
}

bool is_absent(const void *address, size_t size)
{
    return resident_bytes(address, size) == 0;
}

size_t proc_value(const char *path, const char *key)
{
    char text[8192];
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = read(fd, text, sizeof text - 1);
    char *found;
    size_t value;

    if (length <= 0)
        FAIL("cannot read %s", path);
    (void)close(fd);
    text[length] = '\0';
    found = strstr(text, key);
    if (found == NULL)
        FAIL("%s has no %s", path, key);
    value = strtoul(found + strlen(key), &found, 10);
    return strncmp(found, " kB", 3) == 0 ? value * KIB : value;
}

size_t rss(void)
{
    /* Exact, where the figures in /proc/self/status lag behind. */
    return proc_value("/proc/self/smaps_rollup", "Anonymous:");
}

size_t peak_rss(void)
{
    return proc_value("/proc/self/status", "VmHWM:");
}

void reset_peak_rss(void)
{
    int fd = open("/proc/self/clear_refs", O_WRONLY | O_CLOEXEC);

    CHECK(write(fd, "5", 1) == 1);
    (void)close(fd);
}

size_t mapping_count(void)
{
    int fd = open("/proc/self/maps", O_RDONLY | O_CLOEXEC);
    char text[4096];
    size_t lines = 0;
    ssize_t length;

    CHECK(fd >= 0);
    while ((length = read(fd, text, sizeof text)) > 0)
        for (ssize_t i = 0; i < length; i++)
            lines += text[i] == '\n';
    (void)close(fd);
    return lines;
}

const char *mapping_field(const void *address, const char *key)
{
    static char line[1024];
    FILE *maps = fopen("/proc/self/smaps", "re");
    bool inside = false;
    bool found = false;

    CHECK(maps != NULL);
    while (!found && fgets(line, sizeof line, maps) != NULL) {
        char *rest;
        uintptr_t start = strtoul(line, &rest, 16);
        if (*rest == '-')
            inside =
                start <= (uintptr_t)address && (uintptr_t)address < strtoul(rest + 1, NULL, 16);
        else
            found = inside && strncmp(line, key, strlen(key)) == 0;
    }
    CHECK(fclose(maps) == 0 && found);
    return line + strlen(key);
}
