#include "cache/recency.h"

#include "cache/visit.h"
#include "os/sys.h"
#include "pager/pager.h"

#include <time.h>

/*
 * A stamp is a time, raised if need be above the last stamp of any thread. Sharing that last stamp
 * makes the order exact, but would make busy threads fight over it. So a thread that keeps finding
 * it changed stops looking for a while, and is then ordered against others by the clock's tick.
 */
#define CLASHES_MAX 32
#define ROUND 512

/* A thread that has had this many hits within one tick reads the clock at every sixteenth. */
#define BURST 256
#define BURST_STRIDE 16

static _Alignas(64) _Atomic int64_t last_stamp;

static _Thread_local struct {
    int64_t last, tick;
    unsigned hits_in_tick, unclocked; /* the hits to go before the clock is read */
    unsigned readings, clashes;       /* in this round */
} mine __attribute__((tls_model("initial-exec")));

static _Alignas(64) struct {
    struct dm_queued *main, *dirty;
    int64_t lowest; /* stamps for blocks made oldest count down from 0 */
    uint64_t published;
} order = {.published = DM_NEVER};

/* ---- Stamps ---- */

static int64_t later(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

static inline int64_t stamp_at(int64_t now)
{
    int64_t stamp = later(now, mine.last + 1);

    if (mine.clashes < CLASHES_MAX) {
        int64_t last = atomic_load_explicit(&last_stamp, memory_order_relaxed);
        mine.clashes += last != mine.last;
        stamp = later(stamp, last + 1);
        atomic_store_explicit(&last_stamp, stamp, memory_order_relaxed);
    }
    return mine.last = stamp;
}

static int64_t stamp_after_reading(int64_t now)
{
    if (++mine.readings % ROUND == 0)
        mine.clashes = 0;
    return stamp_at(now);
}

/* The exact clock would double the cost of a hit. */
static __attribute__((noinline)) void stamp_by_clock(struct dm_entry *entry)
{
    struct timespec now;

    (void)clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    int64_t tick = now.tv_sec * (int64_t)DM_SECOND + now.tv_nsec;
    mine.hits_in_tick = tick == mine.tick ? mine.hits_in_tick + 1 : 0;
    mine.tick = tick;
    mine.unclocked = mine.hits_in_tick < BURST ? 0 : BURST_STRIDE - 1;
    atomic_store_explicit(&entry->used_at, stamp_after_reading(tick), memory_order_relaxed);
}

void dm_recency_stamp(struct dm_entry *entry)
{
    if (mine.unclocked == 0) {
        stamp_by_clock(entry);
    } else {
        mine.unclocked--;
        atomic_store_explicit(&entry->used_at, stamp_at(0), memory_order_relaxed);
    }
}

void dm_recency_renew(struct dm_entry *entry)
{
    atomic_store_explicit(&entry->used_at, stamp_after_reading((int64_t)dm_now()),
                          memory_order_relaxed);
}

/* ---- Queues ---- */

static void enqueue(struct dm_queued **queue, struct dm_entry *entry)
{
    dm_queue_remove(&entry->queued);
    dm_queue_insert(queue, &entry->queued, atomic_load(&entry->used_at));
}

void dm_recency_add(struct dm_entry *entry)
{
    dm_recency_renew(entry);
    entry->queued.link = NULL;
    enqueue(&order.main, entry);
}

void dm_recency_remove(struct dm_entry *entry)
{
    dm_queue_remove(&entry->queued);
}

void dm_recency_restore(struct dm_entry *entry)
{
    if ((atomic_load(&entry->state) & (DM_LIVE | DM_CLAIMED | DM_ASIDE)) != (DM_LIVE | DM_ASIDE))
        return;
    atomic_fetch_and(&entry->state, ~DM_ASIDE);
    enqueue(&order.main, entry);
}

void dm_recency_make_oldest(struct dm_entry *entry)
{
    atomic_store(&entry->used_at, --order.lowest);
    atomic_fetch_or(&entry->state, DM_ASIDE);
    dm_recency_restore(entry);
}

bool dm_recency_claim(struct dm_entry *entry)
{
    bool visited = dm_is_visited(entry);
    uint64_t state = atomic_load(&entry->state);
    uint64_t claim;

    do
        claim = (state & DM_HOLDS) != 0 || visited ? 0 : DM_CLAIMED;
    while (!atomic_compare_exchange_weak(&entry->state, &state, state | DM_ASIDE | claim));
    dm_queue_remove(&entry->queued);
    return claim != 0;
}

/* Hits may restamp blocks as fast as this requeues them, so it stops at those of `now`. */
static struct dm_entry *front_of(struct dm_queued **queue)
{
    for (int64_t now = 0; *queue != NULL;) {
        struct dm_entry *entry = DM_OWNER(*queue, struct dm_entry, queued);
        if (entry->queued.key == atomic_load(&entry->used_at))
            return entry;
        now = now != 0 ? now : stamp_at((int64_t)dm_now());
        if (entry->queued.key > now)
            return entry;
        enqueue(queue, entry);
    }
    return NULL;
}

/* The main queue may hold dirty blocks too, so it is always looked at. */
static struct dm_entry *oldest(unsigned victims)
{
    struct dm_entry *main = front_of(&order.main);
    struct dm_entry *dirty = (victims & DM_DIRTY_VICTIMS) != 0 ? front_of(&order.dirty) : NULL;

    return main == NULL || (dirty != NULL && dirty->queued.key < main->queued.key) ? dirty : main;
}

struct dm_entry *dm_recency_claim_oldest(unsigned victims)
{
    for (struct dm_entry *entry; (entry = oldest(victims)) != NULL;) {
        /* Only the claim makes it safe to read `dirty`. */
        if (!dm_recency_claim(entry))
            continue;
        bool can_flush = atomic_load(&entry->cache)->reclaim != NULL;
        if (!entry->block.dirty || (can_flush && (victims & DM_DIRTY_VICTIMS) != 0))
            return entry;
        if (can_flush)
            enqueue(&order.dirty, entry);
        atomic_fetch_and(&entry->state, ~DM_CLAIMED);
    }
    return NULL;
}

static uint64_t time_of(const struct dm_queued *queue)
{
    return queue != NULL ? (uint64_t)later(queue->key, 1) : DM_NEVER;
}

void dm_recency_publish(void)
{
    uint64_t time = dm_min(time_of(order.main), time_of(order.dirty));

    if (time != order.published)
        dm_pager_cache_set_oldest(time);
    order.published = time;
}

uint64_t dm_recency_publish_exactly(void)
{
    uint64_t told = order.published;

    (void)oldest(DM_CLEAN_VICTIMS | DM_DIRTY_VICTIMS);
    dm_recency_publish();
    return dm_less(order.published, told);
}
