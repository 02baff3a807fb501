/* Blocks are powers of two, with a free list for each size. A fork can happen at any moment. */
#include "preload/preload.h"

#include <stdatomic.h>
#include <string.h>

#define ORDER_MIN 5
#define ORDER_MAX 18

struct header {
    _Alignas(max_align_t) unsigned order;
    _Atomic uint32_t next_free;
};

_Alignas(max_align_t) char dm_arena[DM_ARENA_SIZE];

static _Atomic size_t used;

/* The low half is the first block's offset, or 0. The high half counts changes, against ABA. */
static _Atomic uint64_t free_lists[ORDER_MAX + 1];

static struct header *header_at(uint32_t offset)
{
    return (struct header *)(void *)(dm_arena + offset) - 1;
}

static uint32_t offset_of(const void *block)
{
    return (uint32_t)((const char *)block - dm_arena);
}

static uint64_t with_first(uint64_t list, uint32_t offset)
{
    return ((list >> 32) + 1) << 32 | offset;
}

static uint32_t take_free(unsigned order)
{
    uint64_t list = atomic_load(&free_lists[order]);

    while ((uint32_t)list != 0 &&
           !atomic_compare_exchange_weak(&free_lists[order], &list,
                                         with_first(list, header_at((uint32_t)list)->next_free)))
        ;
    return (uint32_t)list;
}

void *dm_arena_alloc(size_t size)
{
    unsigned order = ORDER_MIN;

    while (order <= ORDER_MAX && ((size_t)1 << order) - sizeof(struct header) < size)
        order++;
    if (order > ORDER_MAX)
        return NULL;

    uint32_t offset = take_free(order);
    if (offset != 0)
        return memset(dm_arena + offset, 0, size);

    size_t start = atomic_fetch_add(&used, (size_t)1 << order);
    if (start + ((size_t)1 << order) > DM_ARENA_SIZE)
        return NULL;
    offset = (uint32_t)(start + sizeof(struct header));
    header_at(offset)->order = order;
    return dm_arena + offset;
}

void dm_arena_free(void *block)
{
    struct header *header = header_at(offset_of(block));
    _Atomic uint64_t *head = &free_lists[header->order];
    uint64_t list = atomic_load(head);

    do
        header->next_free = (uint32_t)list;
    while (!atomic_compare_exchange_weak(head, &list, with_first(list, offset_of(block))));
}

size_t dm_arena_size_of(const void *block)
{
    return ((size_t)1 << header_at(offset_of(block))->order) - sizeof(struct header);
}
