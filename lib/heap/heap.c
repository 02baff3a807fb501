/*
 * A group's heap is one arena, found by the group's handle. Only when threads keep colliding on it
 * does each get a further arena, its lane: so a group that threads use in turn stays small.
 *
 * Lock order: the gate, an arena (never two), then the table or the chunks' mutex. Only an arena's
 * lock is held across a fault, and only across one on its own group.
 */
#include "heap/heap.h"

#include "heap/alloc.h"
#include "os/sys.h"

#define COLLISIONS_MAX 8

_Alignas(DM_CACHE_LINE) _Atomic(_Atomic(struct dm_arena *) *) dm_heap_buckets;

static _Alignas(DM_CACHE_LINE) struct {
    pthread_mutex_t mutex; /* also guards changes to the buckets and their chains */
    struct dm_shelf records;
    struct dm_arena *vacant;
    _Atomic size_t heaps;
} table = {.mutex = PTHREAD_MUTEX_INITIALIZER};

/* ---- Records of arenas ---- */

static void *take_record(size_t size)
{
    (void)pthread_mutex_lock(&table.mutex);
    void *record = dm_shelf_take(&table.records, size);
    (void)pthread_mutex_unlock(&table.mutex);
    return record;
}

/* Under the table's mutex. Nobody uses an arena before they have seen its group. */
static struct dm_arena *open_arena(dmem_group group, bool is_first, const struct dm_visitor *self)
{
    struct dm_arena *arena = table.vacant;

    if (arena != NULL)
        table.vacant = arena->next_vacant;
    else if ((arena = dm_shelf_take(&table.records, sizeof *arena)) == NULL)
        return NULL;
    dm_arena_init(arena);
    arena->home_lane = self->number % DM_LANES;
    arena->collisions = 0;
    arena->is_first = is_first;
    atomic_store(&arena->group, group);
    return arena;
}

static void empty_arena(struct dm_arena *arena, const struct dm_visitor *self)
{
    (void)dm_bias_lock(&arena->lock, self);
    atomic_store(&arena->group, 0);
    dm_arena_clear(arena);
    dm_bias_reset(&arena->lock);
    dm_bias_unlock(&arena->lock);
}

static void vacate_arena(struct dm_arena *arena)
{
    (void)pthread_mutex_lock(&table.mutex);
    arena->next_vacant = table.vacant;
    table.vacant = arena;
    (void)pthread_mutex_unlock(&table.mutex);
}

/* ---- The table ---- */

static struct dm_arena *find_first_arena(dmem_group group)
{
    struct dm_arena *arena = dm_heap_first_arena(group);

    if (arena == NULL) {
        (void)pthread_mutex_lock(&table.mutex);
        arena = dm_heap_first_arena(group);
        (void)pthread_mutex_unlock(&table.mutex);
    }
    return arena;
}

/* Under the table's mutex. */
static bool insert(dmem_group group, const struct dm_visitor *self)
{
    _Atomic(struct dm_arena *) *buckets = atomic_load(&dm_heap_buckets);

    if (buckets == NULL) {
        if ((buckets = dm_shelf_take(&table.records, DM_HEAP_BUCKETS * sizeof *buckets)) == NULL)
            return false;
        atomic_store(&dm_heap_buckets, buckets);
    }
    struct dm_arena *arena = open_arena(group, true, self);
    if (arena == NULL)
        return false;
    atomic_store(&arena->next, atomic_load(&buckets[dm_heap_bucket_of(group)]));
    atomic_store(&buckets[dm_heap_bucket_of(group)], arena);
    atomic_fetch_add(&table.heaps, 1);
    return true;
}

static bool make_heap(dmem_group group)
{
    struct dm_visitor *self = dm_gate_enter();

    (void)pthread_mutex_lock(&table.mutex);
    bool exists = dm_heap_first_arena(group) != NULL || insert(group, self);
    (void)pthread_mutex_unlock(&table.mutex);
    dm_gate_leave(self);
    return exists;
}

/* Returns the group's first arena, to one caller only. */
static struct dm_arena *take_out(dmem_group group)
{
    (void)pthread_mutex_lock(&table.mutex);
    struct dm_arena *arena = dm_heap_first_arena(group);
    if (arena != NULL) {
        _Atomic(struct dm_arena *) *link = &atomic_load(&dm_heap_buckets)[dm_heap_bucket_of(group)];
        while (atomic_load(link) != arena)
            link = &atomic_load(link)->next;
        atomic_store(link, atomic_load(&arena->next));
        atomic_fetch_sub(&table.heaps, 1);
    }
    (void)pthread_mutex_unlock(&table.mutex);
    return arena;
}

/* ---- Lanes ---- */

/* With the first arena locked. Without memory for a lane, the thread goes on sharing. */
static void note_collision(struct dm_arena *first, const struct dm_visitor *self)
{
    unsigned lane = self->number % DM_LANES;

    if (lane == first->home_lane || ++first->collisions < COLLISIONS_MAX)
        return;
    first->collisions = 0;
    if (atomic_load(&first->lanes) == NULL)
        atomic_store(&first->lanes, take_record(sizeof(struct dm_lanes)));
    struct dm_lanes *lanes = atomic_load(&first->lanes);
    if (lanes == NULL || atomic_load(&lanes->arenas[lane]) != NULL)
        return;
    (void)pthread_mutex_lock(&table.mutex);
    struct dm_arena *arena = open_arena(atomic_load(&first->group), false, self);
    (void)pthread_mutex_unlock(&table.mutex);
    atomic_store(&lanes->arenas[lane], arena);
}

/* After the first arena has been emptied, so that none is added. The array stays with it. */
static void close_lanes(struct dm_lanes *lanes, const struct dm_visitor *self)
{
    for (size_t lane = 0; lanes != NULL && lane < DM_LANES; lane++) {
        struct dm_arena *arena = atomic_exchange(&lanes->arenas[lane], NULL);
        if (arena != NULL) {
            empty_arena(arena, self);
            vacate_arena(arena);
        }
    }
}

/* Returns the arena in which this thread allocates, locked, or null if the group has no heap. */
static struct dm_arena *lock_lane(dmem_group group, struct dm_visitor *self)
{
    for (struct dm_arena *first; (first = find_first_arena(group)) != NULL;) {
        struct dm_arena *arena = dm_heap_lane(first, self);
        bool collided = dm_bias_lock(&arena->lock, self);
        if (atomic_load(&arena->group) == group) {
            if (collided && arena->is_first)
                note_collision(arena, self);
            return arena;
        }
        dm_bias_unlock(&arena->lock);
    }
    return NULL;
}

/* ---- Objects ---- */

/* Returns the arena that this thread owns in the group, entered, or null. */
static struct dm_arena *enter_lane(dmem_group group, struct dm_visitor *self)
{
    struct dm_arena *first = dm_heap_first_arena(group);
    struct dm_arena *arena = first != NULL ? dm_heap_lane(first, self) : NULL;

    if (arena == NULL || !dm_bias_enter(&arena->lock, self))
        return NULL;
    if (atomic_load(&arena->group) == group)
        return arena;
    dm_bias_leave(self);
    return NULL;
}

dmem_result dm_heap_alloc(dmem_group group, size_t size, size_t alignment, void **object,
                          struct dm_error *error)
{
    dmem_result result = DMEM_ERR_NOT_FOUND;
    struct dm_visitor *self = dm_self;
    struct dm_arena *arena = enter_lane(group, self);

    if (arena != NULL) {
        result = dm_arena_alloc(arena, size, alignment, object, error);
        dm_bias_leave(self);
        return result;
    }
    /* The child's runtime starts threads, which calls malloc, which may lead here. */
    if (dm_gate_is_kept())
        return dm_fail(error, DMEM_ERR_BUSY, "cannot allocate in a group in the midst of a fork");
    self = dm_gate_enter();
    if ((arena = lock_lane(group, self)) != NULL) {
        result = dm_arena_alloc(arena, size, alignment, object, error);
        dm_bias_claim(&arena->lock, self);
        dm_bias_unlock(&arena->lock);
    }
    dm_gate_leave(self);
    return result;
}

/* The pager is not asked whether the group exists: a heap gets no chunk unless it does. */
dmem_result dm_heap_alloc_first(dmem_group group, size_t size, size_t alignment, void **object,
                                struct dm_error *error)
{
    dmem_result result = DMEM_ERR_NOT_FOUND;

    while (result == DMEM_ERR_NOT_FOUND) {
        if (!make_heap(group))
            return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot map memory for a group's heap");
        result = dm_heap_alloc(group, size, alignment, object, error);
    }
    if (result == DMEM_ERR_BAD_GROUP)
        dm_heap_release(group);
    return result;
}

size_t dm_heap_usable_size(const void *object)
{
    struct dm_chunk *chunk = dm_chunk_at((uintptr_t)object);
    size_t index;

    if (chunk == NULL || atomic_load(&chunk->arena) == NULL)
        return 0;
    if (chunk->large)
        return object == chunk->base ? chunk->size : 0;
    const struct dm_span *span = dm_span_at(chunk, object, &index);
    return span != NULL ? span->size : 0;
}

static bool free_and_unlock(struct dm_arena *arena, struct dm_chunk *chunk, void *object)
{
    bool freed = atomic_load(&chunk->arena) == arena &&
                 (dm_arena_try_free(arena, chunk, object) || dm_arena_free(arena, chunk, object));

    if (atomic_load(&arena->group) != 0)
        dm_arena_collect(arena);
    dm_bias_unlock(&arena->lock);
    return freed;
}

/* Posting leaves a busy owner in peace. The inbox's limit keeps an idle one from hoarding. */
static bool free_past_gate(struct dm_arena *arena, struct dm_chunk *chunk, void *object,
                           const struct dm_visitor *self)
{
    if (dm_bias_try_lock(&arena->lock, self))
        return free_and_unlock(arena, chunk, object);

    size_t index;
    const struct dm_span *span = dm_span_at(chunk, object, &index);
    if (span != NULL && dm_span_links(span)) {
        if (dm_is_sealed(object))
            return false;
        if (dm_arena_post(arena, object, span->size))
            return true;
    }
    (void)dm_bias_lock(&arena->lock, self);
    return free_and_unlock(arena, chunk, object);
}

bool dm_heap_free(void *object)
{
    struct dm_visitor *self = dm_self;
    struct dm_chunk *chunk = dm_chunk_at((uintptr_t)object);
    struct dm_arena *arena = chunk != NULL ? atomic_load(&chunk->arena) : NULL;
    bool freed;

    if (arena == NULL)
        return false;
    if (dm_bias_enter(&arena->lock, self)) {
        freed = dm_arena_free(arena, chunk, object);
        dm_bias_leave(self);
    } else {
        int saved = errno;
        self = dm_gate_enter();
        freed = free_past_gate(arena, chunk, object, self);
        dm_gate_leave(self);
        errno = saved;
    }
    return freed;
}

bool dm_heap_resize(dmem_group group, void *object, size_t usable, size_t size)
{
    struct dm_chunk *chunk = dm_chunk_at((uintptr_t)object);
    struct dm_arena *arena = chunk != NULL ? atomic_load(&chunk->arena) : NULL;

    if (arena == NULL || atomic_load(&arena->group) != group)
        return false;
    if (size <= usable && usable - size < dm_min(dm_max(usable / 2, DM_CLASS_MIN), DM_WINDOW))
        return true;
    if (!chunk->large || size <= DM_CLASS_MAX)
        return false;

    struct dm_visitor *self = dm_gate_enter();
    (void)dm_bias_lock(&arena->lock, self);
    bool resized = atomic_load(&chunk->arena) == arena && dm_arena_resize_large(arena, chunk, size);
    dm_bias_unlock(&arena->lock);
    dm_gate_leave(self);
    return resized;
}

/* ---- Life cycle ---- */

void dm_heap_release(dmem_group group)
{
    if (atomic_load(&dm_heap_buckets) == NULL)
        return;
    struct dm_visitor *self = dm_gate_enter();
    struct dm_arena *first = take_out(group);
    if (first != NULL) {
        empty_arena(first, self);
        close_lanes(atomic_load(&first->lanes), self);
        vacate_arena(first);
    }
    dm_gate_leave(self);
}

void dm_heap_stop(void)
{
    _Atomic(struct dm_arena *) *buckets = atomic_load(&dm_heap_buckets);

    if (buckets == NULL)
        return;
    /* A heap is left over if memory ran out before its handle turned out to be bad. */
    for (size_t i = 0; atomic_load(&table.heaps) != 0 && i < DM_HEAP_BUCKETS; i++)
        for (struct dm_arena *arena; (arena = atomic_load(&buckets[i])) != NULL;)
            dm_heap_release(atomic_load(&arena->group));
    struct dm_visitor *self = dm_gate_enter();
    dm_chunks_stop();
    dm_gate_leave(self);
}

void dm_heap_fork_prepare(void)
{
    dm_gate_close();
}

void dm_heap_fork_parent(void)
{
    dm_gate_open();
}

void dm_heap_fork_child(void)
{
    dm_gate_open_in_child();
}
