#include "heap/chunk.h"

#include "heap/classes.h"
#include "os/memory.h"
#include "os/sys.h"
#include "pager/pager.h"

#include <pthread.h>
#include <string.h>
#include <sys/resource.h>

/*
 * Each region adds a quarter to the earlier ones of its kind. So few are ever needed, and little is
 * unused: that counts against RLIMIT_AS, and mlockall fills it.
 */
#define REGION_MIN (16 * DM_MIB)
#define REGION_MAX (64 * DM_GIB)

#define RUNGS (DM_WINDOW_SHIFT - DM_LADDER_SHIFT)

/*
 * There may be this many ladders, within this part of RLIMIT_AS, and one more for each chunk that
 * has windows to itself.
 */
#define LADDERS_FREE 1024
#define LADDERS_PART 16

/* The map's entry for a window that is taken, but starts no chunk. */
#define TAKEN ((uintptr_t)1)

_Static_assert(DM_WINDOW == (size_t)1 << DM_WINDOW_SHIFT, "the map has an entry for each window");
_Static_assert(sizeof(struct dm_chunk) % DM_CACHE_LINE == 0, "groups are to share no cache line");
_Static_assert(sizeof(struct dm_chunk) < DM_WINDOW / 1400, "records are to stay within 0.1%");

struct dm_region {
    struct dm_region *next;
    struct dm_range range;
    uintptr_t lowest_free; /* no window below it is free */
    bool huge;
};

_Atomic(_Atomic uintptr_t *) dm_chunk_map[DM_MAP_LEAVES];

/* The mutex is never held across a touch of group memory, nor while a chunk joins or leaves. */
static struct {
    pthread_mutex_t mutex;
    struct dm_shelf leaves;    /* for good: lookups take no lock */
    struct dm_shelf records;   /* until the runtime stops */
    struct dm_region *regions; /* oldest first */
    /* Records in no group, by the logarithm of their size. Those below a window keep a place. */
    struct dm_list vacant[DM_WINDOW_SHIFT + 1];
    size_t ladders, wholes; /* in use */
} space = {.mutex = PTHREAD_MUTEX_INITIALIZER};

static dmem_result no_records(struct dm_error *error)
{
    return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot map memory for the allocator's records");
}

/* ---- Windows ---- */

static _Atomic uintptr_t *entry_of(uintptr_t window)
{
    _Atomic uintptr_t *leaf = atomic_load(&dm_chunk_map[window >> DM_MAP_LEAF_SHIFT]);

    return &leaf[window / DM_WINDOW % DM_MAP_ENTRIES];
}

static bool add_leaves(struct dm_range range)
{
    size_t last = (range.end - 1) >> DM_MAP_LEAF_SHIFT;

    if (last >= DM_MAP_LEAVES)
        return false;
    for (size_t i = range.start >> DM_MAP_LEAF_SHIFT; i <= last; i++) {
        if (atomic_load(&dm_chunk_map[i]) != NULL)
            continue;
        _Atomic uintptr_t *leaf = dm_shelf_take(&space.leaves, DM_MAP_ENTRIES * sizeof *leaf);
        if (leaf == NULL)
            return false;
        atomic_store(&dm_chunk_map[i], leaf);
    }
    return true;
}

/* The first window of the range that is taken, or else its end. */
static uintptr_t first_taken(uintptr_t start, uintptr_t end)
{
    while (start < end && atomic_load(entry_of(start)) == 0)
        start += DM_WINDOW;
    return start;
}

static void take_windows(struct dm_region *region, uintptr_t start, uintptr_t end)
{
    for (uintptr_t window = start; window < end; window += DM_WINDOW)
        atomic_store(entry_of(window), TAKEN);
    while (region->lowest_free < region->range.end &&
           atomic_load(entry_of(region->lowest_free)) != 0)
        region->lowest_free += DM_WINDOW;
}

static void free_windows(struct dm_region *region, uintptr_t start, uintptr_t end)
{
    for (uintptr_t window = start; window < end; window += DM_WINDOW)
        atomic_store(entry_of(window), 0);
    if (start < end)
        region->lowest_free = dm_min(region->lowest_free, start);
}

/* Returns the lowest place where `size` bytes of whole windows are free, or 0. */
static uintptr_t find_windows(const struct dm_region *region, size_t size, size_t alignment)
{
    uintptr_t start = dm_round_up(region->lowest_free, alignment);

    while (start + size <= region->range.end) {
        uintptr_t obstacle = first_taken(start, start + size);
        if (obstacle == start + size)
            return start;
        start = dm_round_up(obstacle + DM_WINDOW, alignment);
    }
    return 0;
}

static dmem_result add_region(bool huge, size_t least, struct dm_error *error)
{
    struct dm_region **last = &space.regions;
    size_t reserved = 0;
    void *start;

    for (; *last != NULL; last = &(*last)->next)
        reserved += (*last)->huge == huge ? (*last)->range.end - (*last)->range.start : 0;
    /* A large object gets room to grow where it lies. */
    size_t wanted = dm_max(dm_max(reserved / 4, least + least / 4), REGION_MIN);
    size_t size = dm_max(least, dm_min(dm_round_up(wanted, DM_WINDOW), REGION_MAX));
    dmem_result result;
    /* Address space may be limited. */
    while ((result = dm_pager_reserve(size, huge, &start, error)) != DMEM_OK && size > least)
        size = dm_max(least, dm_round_down(size / 4, DM_WINDOW));
    if (result != DMEM_OK)
        return result;

    struct dm_range range = {(uintptr_t)start, (uintptr_t)start + size};
    if (!add_leaves(range) || (*last = dm_shelf_take(&space.records, sizeof **last)) == NULL)
        return no_records(error);
    **last = (struct dm_region){.range = range, .lowest_free = range.start, .huge = huge};
    return DMEM_OK;
}

struct place {
    struct dm_region *region;
    uintptr_t start;
};

static dmem_result find_place(bool huge, size_t size, size_t alignment, struct place *place,
                              struct dm_error *error)
{
    dmem_result result = DMEM_OK;

    while (result == DMEM_OK) {
        for (struct dm_region *region = space.regions; region != NULL; region = region->next) {
            *place = (struct place){region, 0};
            if (region->huge == huge && (place->start = find_windows(region, size, alignment)) != 0)
                return DMEM_OK;
        }
        result = add_region(huge, size + alignment - DM_WINDOW, error);
    }
    return result;
}

/* ---- Records ---- */

static bool shares_window(const struct dm_chunk *chunk)
{
    return !chunk->region->huge;
}

static bool is_rung(const struct dm_chunk *chunk)
{
    return !shares_window(chunk) && !chunk->large && chunk->size < DM_WINDOW;
}

static uintptr_t end_of(const struct dm_chunk *chunk)
{
    return (uintptr_t)chunk->base + chunk->size;
}

static struct dm_list *vacant_list(unsigned shift)
{
    if (space.vacant[shift].next == NULL)
        dm_list_init(&space.vacant[shift]);
    return &space.vacant[shift];
}

static void init_links(struct dm_chunk *chunk)
{
    dm_list_init(&chunk->in_bin);
    dm_list_init(&chunk->in_kept);
    dm_list_init(&chunk->in_littered);
}

static struct dm_chunk *add_records(unsigned shift)
{
    size_t count = DM_WINDOW >> shift;
    struct dm_chunk *chunks = dm_shelf_take(&space.records, count * sizeof *chunks);

    for (size_t i = 0; chunks != NULL && i < count; i++) {
        init_links(&chunks[i]);
        dm_list_put_last(vacant_list(shift), &chunks[i].in_bin);
    }
    return chunks;
}

static struct dm_chunk *take_vacant(unsigned shift)
{
    struct dm_chunk *chunk = DM_OWNER(vacant_list(shift)->next, struct dm_chunk, in_bin);

    dm_list_unlink(&chunk->in_bin);
    return chunk;
}

/* Devotes a window to chunks of one size, until the runtime stops. */
static dmem_result divide_window(unsigned shift, struct dm_error *error)
{
    struct place place;
    dmem_result result = find_place(false, DM_WINDOW, DM_WINDOW, &place, error);

    if (result != DMEM_OK)
        return result;
    struct dm_chunk *chunks = add_records(shift);
    if (chunks == NULL)
        return no_records(error);
    for (size_t i = 0; i < DM_WINDOW >> shift; i++) {
        chunks[i].base = (char *)(place.start + (i << shift));
        chunks[i].region = place.region;
    }
    take_windows(place.region, place.start, place.start + DM_WINDOW);
    atomic_store(entry_of(place.start), (uintptr_t)chunks + shift);
    return DMEM_OK;
}

static dmem_result take_part(size_t size, struct dm_chunk **chunk, struct dm_error *error)
{
    unsigned shift = dm_log2(size);
    dmem_result result = dm_list_empty(vacant_list(shift)) ? divide_window(shift, error) : DMEM_OK;

    if (result == DMEM_OK)
        *chunk = take_vacant(shift);
    return result;
}

static dmem_result take_whole(struct dm_chunk_shape shape, struct dm_chunk **chunk,
                              struct dm_error *error)
{
    size_t size = dm_round_up(shape.size, DM_WINDOW);
    struct place place;
    dmem_result result = find_place(true, size, dm_max(shape.alignment, DM_WINDOW), &place, error);

    if (result != DMEM_OK)
        return result;
    if (dm_list_empty(vacant_list(DM_WINDOW_SHIFT)) && add_records(DM_WINDOW_SHIFT) == NULL)
        return no_records(error);
    *chunk = take_vacant(DM_WINDOW_SHIFT);
    (*chunk)->base = (char *)place.start;
    (*chunk)->region = place.region;
    take_windows(place.region, place.start, place.start + size);
    atomic_store(entry_of(place.start), (uintptr_t)*chunk + DM_WINDOW_SHIFT);
    space.wholes++;
    return DMEM_OK;
}

static void vacate(struct dm_chunk *chunk)
{
    unsigned shift = shares_window(chunk) ? dm_log2(chunk->size) : DM_WINDOW_SHIFT;

    atomic_store(&chunk->arena, NULL);
    dm_list_unlink(&chunk->in_kept);
    dm_list_unlink(&chunk->in_littered);
    dm_list_unlink(&chunk->in_bin);
    if (is_rung(chunk))
        return;
    (void)pthread_mutex_lock(&space.mutex);
    if (!shares_window(chunk)) {
        free_windows(chunk->region, (uintptr_t)chunk->base, end_of(chunk));
        space.wholes--;
    }
    dm_list_put_after(vacant_list(shift), &chunk->in_bin);
    (void)pthread_mutex_unlock(&space.mutex);
}

/* ---- Ladders ---- */

static size_t rung_offset(size_t rung)
{
    return rung == 0 ? 0 : (size_t)1 << (DM_LADDER_SHIFT + rung);
}

static struct dm_chunk *take_ladder_at(struct place place)
{
    struct dm_chunk *ladder = dm_list_empty(vacant_list(DM_LADDER_SHIFT))
                                  ? dm_shelf_take(&space.records, RUNGS * sizeof *ladder)
                                  : take_vacant(DM_LADDER_SHIFT);

    if (ladder == NULL)
        return NULL;
    for (size_t rung = 0; rung < RUNGS; rung++) {
        init_links(&ladder[rung]);
        ladder[rung].base = (char *)(place.start + rung_offset(rung));
        ladder[rung].region = place.region;
    }
    take_windows(place.region, place.start, place.start + DM_WINDOW);
    atomic_store(entry_of(place.start), (uintptr_t)ladder + DM_LADDER_SHIFT);
    space.ladders++;
    return ladder;
}

static size_t ladders_allowed(void)
{
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};

    (void)getrlimit(RLIMIT_AS, &limit);
    return dm_min(LADDERS_FREE, limit.rlim_cur / LADDERS_PART / DM_WINDOW) + space.wholes;
}

struct dm_chunk *dm_ladder_take(void)
{
    struct dm_chunk *ladder = NULL;
    struct dm_error ignored;
    struct place place;

    (void)pthread_mutex_lock(&space.mutex);
    if (space.ladders < ladders_allowed() && dm_page() <= rung_offset(1) &&
        find_place(true, DM_WINDOW, DM_WINDOW, &place, &ignored) == DMEM_OK)
        ladder = take_ladder_at(place);
    (void)pthread_mutex_unlock(&space.mutex);
    return ladder;
}

void dm_ladder_free(struct dm_chunk *ladder)
{
    uintptr_t start = (uintptr_t)ladder->base;

    /* That frees its page table, where the kernel does so, and a huge page can come here again. */
    (void)dm_memory_drop(start, DM_WINDOW);
    (void)pthread_mutex_lock(&space.mutex);
    free_windows(ladder->region, start, start + DM_WINDOW);
    dm_list_put_after(vacant_list(DM_LADDER_SHIFT), &ladder->in_bin);
    space.ladders--;
    (void)pthread_mutex_unlock(&space.mutex);
}

struct dm_chunk_shape dm_ladder_next(struct dm_chunk *ladder, size_t size)
{
    for (size_t rung = 0; rung < RUNGS; rung++) {
        size_t rung_size = rung_offset(rung + 1) - rung_offset(rung);
        if (rung_size >= size && atomic_load(&ladder[rung].arena) == NULL)
            return (struct dm_chunk_shape){.size = rung_size, .rung = &ladder[rung]};
    }
    return (struct dm_chunk_shape){.size = DM_WINDOW};
}

/* ---- Chunks ---- */

static void blank(struct dm_chunk *chunk, struct dm_chunk_shape shape)
{
    chunk->size = shape.size;
    chunk->large = shape.large;
    chunk->live = 0;
    chunk->kept = false;
    chunk->littered = false;
    chunk->free_slices = shape.large ? 0 : UINT32_MAX;
    chunk->dirty_slices = 0;
    chunk->slice_shift = (uint8_t)(shape.large ? DM_WINDOW_SHIFT : dm_log2(shape.size / DM_SLICES));
    memset(chunk->span_of, 0, sizeof chunk->span_of);
    memset(chunk->spans, 0, sizeof chunk->spans);
}

dmem_result dm_chunk_create(dmem_group group, struct dm_chunk_shape shape, struct dm_chunk **chunk,
                            struct dm_error *error)
{
    dmem_result result = DMEM_OK;

    (void)pthread_mutex_lock(&space.mutex);
    if (shape.rung != NULL)
        *chunk = shape.rung;
    else if (shape.large || shape.size == DM_WINDOW)
        result = take_whole(shape, chunk, error);
    else
        result = take_part(shape.size, chunk, error);
    (void)pthread_mutex_unlock(&space.mutex);
    if (result != DMEM_OK)
        return result;
    blank(*chunk, shape);
    result = dm_pager_attach(group, (*chunk)->base, shape.size, error);
    if (result != DMEM_OK)
        vacate(*chunk);
    return result;
}

/* Moves the end of the windows that a chunk has taken. Only growing can fail. */
static bool move_end(struct dm_region *region, uintptr_t from, uintptr_t to)
{
    from = dm_round_up(from, DM_WINDOW);
    to = dm_round_up(to, DM_WINDOW);
    (void)pthread_mutex_lock(&space.mutex);
    bool possible = to <= from || (to <= region->range.end && first_taken(from, to) == to);
    if (to < from)
        free_windows(region, to, from);
    else if (possible)
        take_windows(region, from, to);
    (void)pthread_mutex_unlock(&space.mutex);
    return possible;
}

bool dm_chunk_resize(struct dm_chunk *chunk, dmem_group group, size_t size)
{
    uintptr_t old_end = end_of(chunk);
    uintptr_t new_end = (uintptr_t)chunk->base + size;
    struct dm_error ignored;

    if (new_end < old_end)
        dm_pager_detach((void *)new_end, old_end - new_end);
    if (!move_end(chunk->region, old_end, new_end))
        return false;
    if (new_end > old_end &&
        dm_pager_attach(group, (void *)old_end, new_end - old_end, &ignored) != DMEM_OK) {
        (void)move_end(chunk->region, new_end, old_end);
        return false;
    }
    chunk->size = size;
    return true;
}

void dm_chunk_purge(struct dm_chunk *chunk, unsigned first, unsigned count)
{
    uintptr_t run = (uintptr_t)chunk->base + ((size_t)first << chunk->slice_shift);
    uintptr_t start = dm_round_up(run, dm_page());
    uintptr_t end = dm_round_down(run + ((size_t)count << chunk->slice_shift), dm_page());

    if (start < end)
        (void)dm_memory_drop(start, end - start);
}

void dm_chunk_destroy(struct dm_chunk *chunk)
{
    dm_pager_detach(chunk->base, chunk->size);
    vacate(chunk);
}

static struct dm_chunk *sibling_at(const struct dm_chunk *chunk, uintptr_t address)
{
    struct dm_chunk *other = dm_chunk_at(address);

    if (other == NULL || atomic_load(&other->arena) != atomic_load(&chunk->arena))
        return NULL;
    bool covers = (uintptr_t)other->base <= address && address < end_of(other);
    return covers && other->region == chunk->region ? other : NULL;
}

void dm_chunk_destroy_with_neighbours(struct dm_chunk *chunk)
{
    uintptr_t start = (uintptr_t)chunk->base;
    uintptr_t end = end_of(chunk);
    struct dm_chunk *other;

    while ((other = sibling_at(chunk, start - 1)) != NULL)
        start = (uintptr_t)other->base;
    while ((other = sibling_at(chunk, end)) != NULL)
        end = end_of(other);
    dm_pager_detach((void *)start, end - start);
    while (start < end) {
        other = dm_chunk_at(start);
        start = end_of(other);
        vacate(other);
    }
}

void dm_chunks_stop(void)
{
    (void)pthread_mutex_lock(&space.mutex);
    for (struct dm_region *region = space.regions; region != NULL; region = region->next)
        free_windows(region, region->range.start, region->range.end);
    space.regions = NULL;
    memset(space.vacant, 0, sizeof space.vacant);
    dm_shelf_clear(&space.records);
    (void)pthread_mutex_unlock(&space.mutex);
}
