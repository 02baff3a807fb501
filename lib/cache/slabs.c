#include "cache/slabs.h"

#include "os/memory.h"
#include "os/sys.h"

#include <string.h>

#define SEGMENT_MIN (4 * DM_MIB)
#define SEGMENT_MAX (4 * DM_GIB)
#define NO_SLOT UINT32_MAX

/* The owner of larger blocks may well leave parts of them untouched. */
#define GATHERED_SLAB_MAX (64 * DM_KIB)

struct dm_slab {
    struct dm_list link; /* in one of the pool's lists, unless it is full */
    char *memory;
    uint32_t first_free;
    uint16_t carved;
    uint16_t used : 15;
    uint16_t idle : 1;
};

/* One mapping: records, then the slabs. A blank record at each end stops a run of idle ones. */
struct dm_segment {
    struct dm_segment *older;
    size_t size;
    char *memory;
    size_t count, carved;
    struct dm_slab records[];
};

static struct {
    size_t resident, idle;
    struct dm_list with_idle;
    bool huge_pages;
} all = {.with_idle = {&all.with_idle, &all.with_idle}};

void dm_slabs_allow_huge_pages(bool allowed)
{
    all.huge_pages = allowed;
}

void dm_slabs_init(struct dm_slabs *pool, size_t slot_size)
{
    slot_size = dm_round_up(slot_size, 16);
    size_t slab_size = dm_round_up(slot_size, dm_page());
    while (slab_size % slot_size > slab_size / 8)
        slab_size += dm_page();
    *pool = (struct dm_slabs){
        .slot_size = slot_size, .slab_size = slab_size, .slots = (uint32_t)(slab_size / slot_size)};
    dm_list_init(&pool->partial);
    dm_list_init(&pool->idle);
    dm_list_init(&pool->trimmed);
    dm_list_init(&pool->among_idle);
}

void dm_slabs_destroy(struct dm_slabs *pool)
{
    DM_LIST_EACH(slab, &pool->idle, struct dm_slab, link)
        all.idle -= pool->slab_size;
    all.resident -= pool->resident;
    dm_list_unlink(&pool->among_idle);
    while (pool->newest != NULL) {
        struct dm_segment *segment = pool->newest;
        pool->newest = segment->older;
        dm_memory_unmap(segment, segment->size);
    }
}

size_t dm_slabs_cost(const struct dm_slabs *pool)
{
    return dm_list_empty(&pool->partial) && dm_list_empty(&pool->idle) ? pool->slab_size : 0;
}

static bool add_segment(struct dm_slabs *pool)
{
    size_t wanted =
        pool->newest == NULL ? SEGMENT_MIN : dm_min(2 * pool->newest->size, SEGMENT_MAX);
    size_t count = dm_max(wanted / pool->slab_size, 1);
    size_t front =
        dm_round_up(sizeof(struct dm_segment) + (count + 2) * sizeof(struct dm_slab), DM_WINDOW);
    size_t size = front + count * pool->slab_size;
    struct dm_segment *segment = dm_memory_map(size, DM_WINDOW);

    if (segment == NULL)
        return false;
    *segment = (struct dm_segment){
        .older = pool->newest, .size = size, .memory = (char *)segment + front, .count = count};
    pool->newest = segment;
    return true;
}

/*
 * Most of a hit's time goes in looking its pages up, unless they are huge. No slab is trimmed when
 * one is added, so a window that it completes takes no more RAM as a huge page.
 */
static void gather_behind(struct dm_slabs *pool, const struct dm_segment *segment)
{
    uintptr_t end = (uintptr_t)segment->memory + segment->carved * pool->slab_size;
    uintptr_t window = dm_round_down(end, DM_WINDOW) - DM_WINDOW;

    if (all.huge_pages && end % DM_WINDOW < pool->slab_size &&
        window >= (uintptr_t)segment->memory && pool->slab_size <= GATHERED_SLAB_MAX)
        pool->gathered |= dm_memory_gather(window);
}

static bool add_slab(struct dm_slabs *pool)
{
    if ((pool->newest == NULL || pool->newest->carved == pool->newest->count) && !add_segment(pool))
        return false;
    struct dm_segment *segment = pool->newest;
    struct dm_slab *slab = &segment->records[segment->carved + 1];
    slab->memory = segment->memory + segment->carved++ * pool->slab_size;
    gather_behind(pool, segment);
    dm_list_init(&slab->link);
    dm_list_put_last(&pool->trimmed, &slab->link);
    return true;
}

static struct dm_slab *first_of(const struct dm_list *list)
{
    return DM_OWNER(list->next, struct dm_slab, link);
}

static bool open_slab(struct dm_slabs *pool)
{
    struct dm_slab *slab;

    if (!dm_list_empty(&pool->idle)) {
        slab = first_of(&pool->idle);
        all.idle -= pool->slab_size;
    } else if (!dm_list_empty(&pool->trimmed) || add_slab(pool)) {
        slab = first_of(&pool->trimmed);
        pool->resident += pool->slab_size;
        all.resident += pool->slab_size;
    } else {
        return false;
    }
    slab->idle = false;
    slab->first_free = NO_SLOT;
    slab->carved = 0;
    dm_list_put_last(&pool->partial, &slab->link);
    return true;
}

void *dm_slabs_take(struct dm_slabs *pool, struct dm_slab **taken)
{
    if (dm_list_empty(&pool->partial) && !open_slab(pool))
        return NULL;
    struct dm_slab *slab = first_of(&pool->partial);
    char *slot;
    if (slab->first_free != NO_SLOT) {
        slot = slab->memory + slab->first_free;
        memcpy(&slab->first_free, slot, sizeof slab->first_free);
    } else {
        slot = slab->memory + slab->carved++ * pool->slot_size;
    }
    if (++slab->used == pool->slots)
        dm_list_unlink(&slab->link);
    *taken = slab;
    return slot;
}

void dm_slabs_put(struct dm_slabs *pool, struct dm_slab *slab, void *slot)
{
    if (--slab->used == 0) {
        slab->idle = true;
        all.idle += pool->slab_size;
        dm_list_put_after(&pool->idle, &slab->link);
        dm_list_put_last(&all.with_idle, &pool->among_idle);
        return;
    }
    memcpy(slot, &slab->first_free, sizeof slab->first_free);
    slab->first_free = (uint32_t)((char *)slot - slab->memory);
    /* Slabs that keep losing slots go last, so that they get the chance to empty. */
    dm_list_put_last(&pool->partial, &slab->link);
}

size_t dm_slabs_resident(void)
{
    return all.resident;
}

size_t dm_slabs_idle(void)
{
    return all.idle;
}

/* Each call to the kernel interrupts the other processors, so neighbours go together. */
static void trim_run(struct dm_slabs *pool, struct dm_slab *first)
{
    size_t size = 0;

    while (first[-1].idle)
        first--;
    for (struct dm_slab *slab = first; slab->idle; slab++) {
        slab->idle = false;
        dm_list_put_last(&pool->trimmed, &slab->link);
        size += pool->slab_size;
    }
    uintptr_t start = (uintptr_t)first->memory;
    if (pool->gathered && start % DM_WINDOW != 0)
        dm_memory_scatter(start);
    if (pool->gathered && (start + size) % DM_WINDOW != 0)
        dm_memory_scatter(start + size - dm_page());
    (void)dm_memory_drop(start, size);
    pool->resident -= size;
    all.resident -= size;
    all.idle -= size;
}

void dm_slabs_trim(void)
{
    DM_LIST_EACH(pool, &all.with_idle, struct dm_slabs, among_idle) {
        while (!dm_list_empty(&pool->idle))
            trim_run(pool, first_of(&pool->idle));
        dm_list_unlink(&pool->among_idle);
    }
}
