#include "os/maps.h"

#include "os/sys.h"

#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

/* PROCMAP_QUERY, from Linux 6.11. */
struct query {
    uint64_t size, flags, address;
    uint64_t start, end, mapping_flags, page_size, offset, inode;
    uint32_t major, minor, name_size, build_id_size;
    uint64_t name, build_id;
};
#define IOCTL_QUERY _IOWR('f', 17, struct query)
#define QUERY_SHARED 0x08
#define QUERY_OR_NEXT 0x10

bool dm_mapping_is_plain(const struct dm_mapping *mapping)
{
    const char *name = mapping->name;

    return mapping->inode == 0 && !mapping->shared &&
           mapping->protection == (PROT_READ | PROT_WRITE) &&
           (name[0] == '\0' || strcmp(name, "[heap]") == 0 ||
            strncmp(name, "[anon:", strlen("[anon:")) == 0);
}

long dm_maps_open(struct dm_maps *maps, bool query)
{
    /* Unlike /proc/self, this still works once the main thread has ended. */
    maps->fd = dm_proc_open("thread-self/maps", O_RDONLY);
    maps->query = query;
    maps->proxy = NULL;
    maps->passed = maps->start = maps->end = 0;
    maps->last.range = (struct dm_range){0, 0};
    return maps->fd < 0 ? maps->fd : 0;
}

void dm_maps_refresh(struct dm_maps *maps, bool query)
{
    maps->query = query;
    maps->passed = UINTPTR_MAX;
    maps->last.range = (struct dm_range){0, 0};
}

void dm_maps_close(struct dm_maps *maps)
{
    dm_close(&maps->fd);
}

static long ask(struct dm_maps *maps, uintptr_t address)
{
    struct dm_mapping *mapping = &maps->last;
    struct query query = {.size = sizeof query,
                          .flags = QUERY_OR_NEXT,
                          .address = address,
                          .name_size = sizeof mapping->name,
                          .name = (uintptr_t)mapping->name};

    mapping->name[0] = '\0';
    long result = dm_sys(ioctl, maps->fd, IOCTL_QUERY, &query);
    mapping->range = (struct dm_range){query.start, query.end};
    mapping->protection = (int)(query.mapping_flags & (PROT_READ | PROT_WRITE | PROT_EXEC));
    mapping->shared = (query.mapping_flags & QUERY_SHARED) != 0;
    mapping->inode = query.inode;
    mapping->offset = query.offset;
    return result;
}

/* Sets `*line` to the next line, which ends in a null. */
static long read_line(struct dm_maps *maps, char **line)
{
    for (;;) {
        char *end = memchr(maps->text + maps->start, '\n', maps->end - maps->start);
        if (end != NULL) {
            *end = '\0';
            *line = maps->text + maps->start;
            maps->start = (size_t)(end + 1 - maps->text);
            return 0;
        }
        /* Of a line that fills the buffer, the start is enough. */
        maps->end = dm_min(maps->end - maps->start, sizeof maps->text / 2);
        memmove(maps->text, maps->text + maps->start, maps->end);
        maps->start = 0;
        long got = dm_sys(read, maps->fd, maps->text + maps->end, sizeof maps->text - maps->end);
        if (got <= 0)
            return got < 0 ? got : -ENOENT;
        maps->end += (size_t)got;
    }
}

/* Reads a number, and the character after it. strtoul would look at the locale. */
static uint64_t read_number(char **text, unsigned base)
{
    static const char digits[] = "0123456789abcdef";
    uint64_t value = 0;

    for (const char *digit; (digit = memchr(digits, **text, base)) != NULL; (*text)++)
        value = value * base + (uint64_t)(digit - digits);
    if (**text != '\0')
        (*text)++;
    return value;
}

static void parse(char *line, struct dm_mapping *mapping)
{
    mapping->range.start = read_number(&line, 16);
    mapping->range.end = read_number(&line, 16);
    mapping->protection = (line[0] == 'r' ? PROT_READ : 0) | (line[1] == 'w' ? PROT_WRITE : 0) |
                          (line[2] == 'x' ? PROT_EXEC : 0);
    mapping->shared = line[3] == 's';
    line += strlen("rwxp ");
    mapping->offset = read_number(&line, 16);
    (void)read_number(&line, 16);
    (void)read_number(&line, 16);
    mapping->inode = read_number(&line, 10);
    line += strspn(line, " ");
    size_t length = strnlen(line, sizeof mapping->name - 1);
    memcpy(mapping->name, line, length);
    mapping->name[length] = '\0';
}

static long scan(struct dm_maps *maps, uintptr_t address)
{
    if (address < maps->passed) {
        long result = dm_sys(lseek, maps->fd, 0, SEEK_SET);
        if (result < 0)
            return result;
        maps->passed = maps->start = maps->end = maps->last.range.end = 0;
    }
    while (maps->last.range.end <= address) {
        char *line = NULL;
        long result = read_line(maps, &line);
        maps->passed = maps->last.range.end;
        if (result < 0 || line == NULL)
            return result;
        parse(line, &maps->last);
    }
    return 0;
}

long dm_maps_find(struct dm_maps *maps, uintptr_t address)
{
    if (maps->proxy != NULL)
        return maps->proxy(address, &maps->last);
    if (maps->query) {
        long result = ask(maps, address);
        if (result == 0 || result == -ENOENT)
            return result;
        maps->query = false;
        maps->last.range.end = 0;
    }
    return scan(maps, address);
}

long dm_maps_room(void)
{
    struct dm_maps maps;
    char text[32];
    char *line = text;
    long room = 65530;

    if (dm_read_text("/proc/sys/vm/max_map_count", text, sizeof text) > 0)
        room = (long)read_number(&line, 10);
    long result = dm_maps_open(&maps, false);
    while (result == 0 && (result = read_line(&maps, &line)) == 0)
        room -= room > 0;
    dm_maps_close(&maps);
    return result == -ENOENT ? room : result;
}
