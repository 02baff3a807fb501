#include "cache/room.h"

#include "cache/blocks.h"
#include "cache/recency.h"
#include "cache/table.h"
#include "os/sys.h"
#include "os/thread.h"
#include "pager/pager.h"

/* Charging and refunding cost a round trip each, so they are done in steps of up to this. */
#define STEP_MAX DM_MIB

/* While shrinking: larger batches free more neighbouring slabs with one call to the kernel. */
#define BATCH (8 * DM_MIB)

/* After the pager has refused to evict for the cache, it is left in peace for this long. */
#define PEACE (2 * DM_MILLISECOND)

/* An error in the oldest block's age that is not worth going back to the pager for. */
#define AGE_ERROR (10 * DM_MILLISECOND)

/* Callbacks that create blocks run further callbacks, and the stack is finite. */
#define NESTING_MAX 4

/* While the cache owes memory, each new block first takes this many old ones. */
#define HELPINGS 2

static struct {
    size_t charged; /* never less than dm_blocks_bytes */
    size_t owed;
    unsigned charging; /* threads that are waiting for an answer */
    uint64_t changes;  /* to `charged` */
    uint64_t refused_at;
} room;

static size_t credit(void)
{
    return room.charged - dm_blocks_bytes();
}

static size_t shortfall(const dmem_cache *cache)
{
    return dm_less(dm_block_cost(cache), credit());
}

static size_t step(void)
{
    return dm_round_down(dm_min(room.charged / 8, STEP_MAX), dm_page());
}

static void refund(size_t bytes)
{
    room.charged -= bytes;
    room.owed = dm_less(room.owed, bytes);
    room.changes += bytes != 0;
    if (bytes != 0)
        dm_pager_cache_refund(bytes);
}

size_t dm_room_spare(void)
{
    return dm_less(credit(), room.owed) + dm_min(dm_pager_cache_room(), SIZE_MAX / 2);
}

void dm_room_tidy(bool all)
{
    if (!all && dm_table.count != 0 && dm_slabs_idle() <= STEP_MAX)
        return;
    dm_slabs_trim();
    refund(credit());
}

/* ---- Taking blocks ---- */

/* A refused block becomes the most recent, so meeting it again means that all have been asked. */
static bool take_block(struct dm_room_search *search, unsigned victims)
{
    struct dm_entry *entry;

    if (search->refusals > dm_table.count || (entry = dm_recency_claim_oldest(victims)) == NULL)
        return false;
    if (entry == search->first_refused) {
        atomic_fetch_and(&entry->state, ~DM_CLAIMED);
        dm_recency_restore(entry);
        return false;
    }
    if (!dm_block_reclaim(entry, false) && search->refusals++ == 0)
        search->first_refused = entry;
    return true;
}

static bool take_allowed_block(struct dm_room_search *search)
{
    if (!search->clean_exhausted && take_block(search, DM_CLEAN_VICTIMS))
        return true;
    search->clean_exhausted = (search->flags & DMEM_CACHE_MUST_CREATE) != 0;
    return search->clean_exhausted && take_block(search, DM_CLEAN_VICTIMS | DM_DIRTY_VICTIMS);
}

static bool may_take(const struct dm_room_search *search)
{
    return (search->flags & DMEM_CACHE_LOW_PRIORITY) == 0 &&
           dm_count_claims(true, NULL) < NESTING_MAX;
}

/* ---- Asking the pager ---- */

static bool charge(size_t bytes, bool spare_only)
{
    room.charging++;
    dm_cache_unlock();
    bool granted = dm_pager_cache_charge(bytes, spare_only);
    dm_cache_lock();
    room.charging--;
    room.charged += granted ? bytes : 0;
    room.changes += granted;
    return granted;
}

static bool ask_for_spare(size_t needed, struct dm_room_search *search)
{
    size_t spare = dm_round_down(dm_pager_cache_room(), dm_page());

    if (search->asked_for_spare || spare < needed)
        return false;
    search->asked_for_spare = !charge(dm_max(needed, dm_min(step(), spare)), true);
    return true;
}

/* Not from a callback: the pager may be waiting for that very callback to give memory back. */
static bool ask_to_evict(size_t needed, struct dm_room_search *search)
{
    if (search->asked_to_evict || dm_count_claims(true, NULL) != 0)
        return false;
    (void)dm_recency_publish_exactly();
    search->changes = room.changes;
    if (!(step() > needed && charge(step(), false)) && !charge(needed, false)) {
        search->asked_to_evict = true;
        room.refused_at = dm_now();
    }
    return true;
}

/*
 * The refusal may have been for room that was on its way to another thread, or that has been given
 * back since. Returns whether asking again could help.
 */
static bool reconsider(struct dm_room_search *search)
{
    if (!search->asked_to_evict)
        return false;
    if (search->changes != room.changes) {
        search->asked_for_spare = search->asked_to_evict = false;
        return true;
    }
    if (room.charging == 0 || dm_pager_cache_granted() <= room.charged)
        return false;
    dm_cache_unlock();
    dm_sleep(100 * DM_MICROSECOND);
    dm_cache_lock();
    return true;
}

/* ---- Making room ---- */

static bool must_help(const struct dm_room_search *search)
{
    return room.owed != 0 && search->helped < HELPINGS && may_take(search);
}

bool dm_room_suffices(const dmem_cache *cache, struct dm_room_search *search)
{
    return shortfall(cache) == 0 && !must_help(search);
}

bool dm_room_make(const dmem_cache *cache, struct dm_room_search *search)
{
    size_t needed = shortfall(cache);

    /* Otherwise a busy creator would refill each slot that shrinking has freed. */
    if (must_help(search)) {
        search->helped++;
        (void)take_block(search, DM_CLEAN_VICTIMS);
        return true;
    }
    if (ask_for_spare(needed, search))
        return true;
    if (dm_slabs_idle() != 0) {
        dm_slabs_trim();
        return true;
    }
    if (!may_take(search))
        return false;
    if (dm_now() - room.refused_at > PEACE && ask_to_evict(needed, search))
        return true;
    /* A block that is larger than the whole pool must not empty it in vain. */
    bool can_fit = cache->data.slab_size <= room.charged + dm_room_spare();
    return (can_fit && take_allowed_block(search)) || ask_to_evict(needed, search) ||
           (can_fit && dm_count_claims(false, NULL) != 0 && dm_await_claims()) ||
           reconsider(search);
}

/* ---- Giving it back ---- */

void dm_room_shrink(size_t bytes, bool by_age)
{
    struct dm_room_search search = {0};

    room.owed = bytes;
    dm_room_tidy(true);
    if (dm_recency_publish_exactly() > AGE_ERROR && by_age)
        room.owed = 0;
    while (room.owed != 0 && take_block(&search, DM_CLEAN_VICTIMS | DM_DIRTY_VICTIMS))
        if (dm_slabs_idle() + credit() >= dm_min(room.owed, BATCH))
            dm_room_tidy(true);
    dm_room_tidy(true);
    room.owed = 0;
    (void)dm_recency_publish_exactly();
}

void dm_room_fork_child(void)
{
    struct dm_status status;

    /* A charge may have been granted to a thread that the child does not have. */
    if (room.charging != 0) {
        dm_pager_status(&status);
        room.charged = status.pools[DMEM_POOL_CACHE].resident_bytes;
        room.charging = 0;
    }
    room.owed = 0;
}
