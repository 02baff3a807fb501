#include "arena.h"

#include "data.h"

#include <sqlite3.h>
#include <stdlib.h>
#include <string.h>

/* Sizes go up in small steps to SMALL, and in steps of that above it. Each has a free list. */
enum { STEP = 16, SMALL = 8192, LISTS = 2 * SMALL / STEP };

struct header {
    size_t size;
    struct header *next_free;
};

struct arena {
    char *start;
    size_t used, capacity;
    struct header *free[LISTS];
};

static struct arena *current;

static struct header *header_of(void *memory)
{
    return (struct header *)memory - 1;
}

static int rounded(int size)
{
    return (int)round_up((size_t)size, size <= SMALL ? STEP : SMALL);
}

static struct header **list_for(size_t size)
{
    size_t index = size <= SMALL ? size / STEP : SMALL / STEP + size / SMALL;

    if (index >= LISTS)
        fail("an object of %zu bytes is too large for an arena", size);
    return &current->free[index];
}

static int size_of(void *memory)
{
    return (int)header_of(memory)->size;
}

static void *take(int wanted)
{
    size_t size = (size_t)rounded(wanted);
    struct header *header = *list_for(size);

    if (header) {
        *list_for(size) = header->next_free;
        return header + 1;
    }
    if (sizeof *header + size > current->capacity - current->used)
        return NULL;
    header = (struct header *)(current->start + current->used);
    header->size = size;
    current->used += sizeof *header + size;
    return header + 1;
}

static void give(void *memory)
{
    struct header *header = header_of(memory);

    header->next_free = *list_for(header->size);
    *list_for(header->size) = header;
}

static void *resize(void *memory, int size)
{
    void *moved = take(size);

    if (moved) {
        memcpy(moved, memory, least((size_t)size, header_of(memory)->size));
        give(memory);
    }
    return moved;
}

static int start(void *unused)
{
    (void)unused;
    return SQLITE_OK;
}

void arenas_init(void)
{
    static const sqlite3_mem_methods methods = {take,    give,    resize,
                                                size_of, rounded, .xInit = start};
    static struct arena *shared;

    current = shared = arena_create(MIB);
    if (sqlite3_config(SQLITE_CONFIG_MALLOC, &methods) != SQLITE_OK ||
        sqlite3_initialize() != SQLITE_OK)
        fail("SQLite refused the allocator");
}

struct arena *arena_create(size_t capacity)
{
    struct arena *arena = allocate(1, sizeof *arena);

    arena->start = map_memory(capacity);
    arena->capacity = capacity;
    return arena;
}

void arena_destroy(struct arena *arena)
{
    unmap(arena->start, arena->capacity);
    free(arena);
}

void arena_make_current(struct arena *arena)
{
    current = arena;
}

dmem_block arena_pages(const struct arena *arena)
{
    return (dmem_block){arena->start, round_up(arena->used, dmem_page_size())};
}
