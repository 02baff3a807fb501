#include "policy/order.h"

/* tests/daemon/order.c has the patterns of use that these were chosen on. */

/* Probation is never less than this part of the plain tier. */
#define PROBATION_MIN 8

/* This part of the protected units cools ahead of its turn, to show whether they are still used. */
#define WATCHED 4

/* Probation widens by this many times the missed unit's size, and at least by this part of all. */
#define WIDENING 8
#define WIDENING_MIN 6

void dm_order_init(struct dm_order *order, enum dm_eviction eviction, dm_unit_size *size_of)
{
    *order = (struct dm_order){.eviction = eviction, .size_of = size_of};
    for (int rank = 0; rank < DM_RANKS; rank++) {
        for (int level = 0; level < DM_LEVELS; level++) {
            for (unsigned pools = 0; pools <= DM_ALL_POOLS; pools++)
                dm_list_init(&order->lists[rank][level][pools]);
        }
    }
}

void dm_unit_init(struct dm_unit *unit)
{
    dm_list_init(&unit->link);
    unit->weight = 0;
}

/* ---- Places ---- */

static unsigned rank_of(const struct dm_unit *unit)
{
    if (unit->tier != DM_TIER_PLAIN)
        return DM_RANK_PROTECTED + unit->tier;
    return unit->is_protected ? DM_RANK_PROTECTED : DM_RANK_PROBATION;
}

static struct dm_list *list_of(struct dm_order *order, const struct dm_unit *unit)
{
    return &order->lists[rank_of(unit)][unit->level][unit->pools];
}

void dm_order_remove(struct dm_order *order, struct dm_unit *unit)
{
    dm_list_unlink(&unit->link);
    order->bytes[unit->counted_rank][unit->counted_active] -= unit->weight;
    unit->weight = 0;
}

/* Of a unit that has been removed. */
static void insert(struct dm_order *order, struct dm_unit *unit, struct dm_list *after)
{
    dm_list_put_after(after, &unit->link);
    if (order->eviction == DM_EVICTION_LRU)
        return;
    unit->weight = order->size_of(unit);
    unit->counted_rank = (uint8_t)rank_of(unit);
    unit->counted_active = unit->level == DM_LEVEL_ACTIVE;
    order->bytes[unit->counted_rank][unit->counted_active] += unit->weight;
}

void dm_order_place(struct dm_order *order, struct dm_unit *unit)
{
    if (unit->level == DM_LEVEL_OUT && !dm_list_empty(&unit->link))
        unit->left = order->evicted += unit->weight;
    dm_order_remove(order, unit);
    if (unit->level != DM_LEVEL_OUT)
        insert(order, unit, list_of(order, unit)->prev);
}

static void demote(struct dm_order *order, struct dm_unit *unit)
{
    dm_order_remove(order, unit);
    unit->is_protected = false;
    insert(order, unit, list_of(order, unit));
}

void dm_order_place_first(struct dm_order *order, struct dm_unit *unit)
{
    unit->used = 0;
    demote(order, unit);
}

void dm_order_place_beside(struct dm_order *order, struct dm_unit *unit, struct dm_unit *model)
{
    if (unit->pools == model->pools && !dm_list_empty(&model->link))
        insert(order, unit, model->link.prev);
    else
        dm_order_place(order, unit);
}

/* ---- Searches ---- */

static struct dm_unit *first_in(const struct dm_list *list, const struct dm_search *search)
{
    DM_LIST_EACH(unit, list, struct dm_unit, link) {
        if (search->exempt == NULL || !search->exempt(unit))
            return unit;
    }
    return NULL;
}

static struct dm_unit *oldest_in(const struct dm_list lists[DM_ALL_POOLS + 1],
                                 const struct dm_search *search)
{
    struct dm_unit *oldest = NULL;

    for (unsigned pools = 1; pools <= DM_ALL_POOLS; pools++) {
        if ((pools & search->any_of) == 0 || (pools & search->none_of) != 0)
            continue;
        struct dm_unit *unit = first_in(&lists[pools], search);
        if (unit != NULL && (oldest == NULL || unit->used < oldest->used))
            oldest = unit;
    }
    return oldest;
}

static struct dm_unit *first_of_rank(const struct dm_order *order, unsigned rank,
                                     const struct dm_search *search)
{
    struct dm_unit *unit = NULL;

    for (unsigned level = search->lowest; unit == NULL && level <= search->highest; level++)
        unit = oldest_in(order->lists[rank][level], search);
    return unit;
}

static size_t bytes_of(const struct dm_order *order, unsigned rank)
{
    return order->bytes[rank][false] + order->bytes[rank][true];
}

struct dm_unit *dm_order_first(const struct dm_order *order, const struct dm_search *search)
{
    struct dm_unit *unit = NULL;

    if (search->lowest == DM_LEVEL_ACTIVE &&
        order->bytes[DM_RANK_PROTECTED][false] < bytes_of(order, DM_RANK_PROTECTED) / WATCHED)
        unit = first_of_rank(order, DM_RANK_PROTECTED, search);
    for (unsigned rank = 0; unit == NULL && rank <= DM_RANK_PROTECTED + search->last_tier; rank++)
        unit = first_of_rank(order, rank, search);
    return unit;
}

struct dm_unit *dm_order_next(const struct dm_order *order, const struct dm_unit *unit)
{
    if (unit->link.next == &order->lists[rank_of(unit)][unit->level][unit->pools])
        return NULL;
    return DM_OWNER(unit->link.next, struct dm_unit, link);
}

/* ---- Earning protection ---- */

static struct dm_unit *first_protected(const struct dm_order *order)
{
    struct dm_search all = {DM_ALL_POOLS,  0,   DM_LEVEL_CLEANING, DM_LEVEL_ACTIVE,
                            DM_TIER_PLAIN, NULL};

    return first_of_rank(order, DM_RANK_PROTECTED, &all);
}

static size_t plain_bytes(const struct dm_order *order)
{
    return bytes_of(order, DM_RANK_PROBATION) + bytes_of(order, DM_RANK_PROTECTED);
}

static bool can_protect(const struct dm_order *order, size_t more)
{
    size_t all = plain_bytes(order);

    return bytes_of(order, DM_RANK_PROTECTED) + more + all / PROBATION_MIN + order->widened <= all;
}

/* Whether a protected unit is known to have had no use since this one's last. */
static bool outdoes_protected(const struct dm_order *order, const struct dm_unit *unit)
{
    const struct dm_unit *rival = first_protected(order);

    return rival != NULL && rival->level != DM_LEVEL_ACTIVE && rival->cooled <= unit->used;
}

/* The refault distance is what has been evicted since the unit was: the room that it lacked. */
static void refault(struct dm_order *order, struct dm_unit *unit)
{
    uint64_t distance = order->evicted - unit->left;
    size_t all = plain_bytes(order);

    if (distance > all + all / 2)
        return;

    size_t size = order->size_of(unit);
    bool outdoes = outdoes_protected(order, unit);
    if (outdoes && distance <= bytes_of(order, DM_RANK_PROTECTED) / WATCHED)
        order->widened = dm_min(order->widened + dm_max(WIDENING * size, all / WIDENING_MIN), all);
    else
        order->widened = dm_less(order->widened, size);

    for (struct dm_unit *rival;
         !can_protect(order, outdoes ? size : 0) && (rival = first_protected(order)) != NULL;)
        demote(order, rival);
    unit->is_protected = can_protect(order, size);
}

void dm_order_use(struct dm_order *order, struct dm_unit *unit, uint64_t now)
{
    if (order->eviction == DM_EVICTION_FREQUENCY && unit->level == DM_LEVEL_OUT) {
        unit->is_protected = false;
        if (unit->tier == DM_TIER_PLAIN && unit->left != 0 && unit->used != 0)
            refault(order, unit);
    }
    unit->used = now;
}
