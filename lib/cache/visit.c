#include "cache/visit.h"

#include "os/thread.h"

#include <limits.h>

static struct dm_list visits = {&visits, &visits};

/* Not a condition variable: that would be a cancellation point, and would not survive a fork. */
static _Atomic uint32_t claims_ended;
static bool awaited;

static bool is_own(const struct dm_block_visit *visit)
{
    return pthread_equal(visit->thread, pthread_self()) != 0;
}

void dm_block_visit_begin(struct dm_block_visit *visit, struct dm_entry *entry, bool claims)
{
    *visit = (struct dm_block_visit){.entry = entry, .thread = pthread_self(), .claims = claims};
    dm_list_init(&visit->link);
    dm_list_put_last(&visits, &visit->link);
}

void dm_block_visit_end(struct dm_block_visit *visit)
{
    dm_list_unlink(&visit->link);
    if (visit->claims && awaited) {
        awaited = false;
        atomic_fetch_add(&claims_ended, 1);
        dm_futex_wake(&claims_ended, INT_MAX);
    }
}

bool dm_is_visited(const struct dm_entry *entry)
{
    DM_LIST_EACH(visit, &visits, struct dm_block_visit, link)
        if (visit->entry == entry)
            return true;
    return false;
}

unsigned dm_count_claims(bool own, const struct dm_entry *entry)
{
    unsigned count = 0;

    DM_LIST_EACH(visit, &visits, struct dm_block_visit, link)
        count += visit->claims && is_own(visit) == own && (entry == NULL || visit->entry == entry);
    return count;
}

bool dm_await_claims(void)
{
    uint32_t seen = atomic_load(&claims_ended);

    if (dm_count_claims(true, NULL) != 0)
        return false;
    awaited = true;
    dm_cache_unlock();
    dm_await_change(&claims_ended, seen, 0);
    dm_cache_lock();
    return true;
}

struct dm_block_visit *dm_foreign_visit(void)
{
    DM_LIST_EACH(visit, &visits, struct dm_block_visit, link)
        if (!is_own(visit))
            return visit;
    return NULL;
}
