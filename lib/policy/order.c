#include "policy/order.h"

void dm_order_init(struct dm_order *order, enum dm_eviction eviction, dm_unit_size *size_of)
{
    *order = (struct dm_order){.eviction = eviction, .size_of = size_of};
    for (int tier = 0; tier < DM_TIERS; tier++) {
        for (int level = 0; level < DM_LEVELS; level++) {
            for (unsigned pools = 0; pools <= DM_ALL_POOLS; pools++)
                dm_list_init(&order->lists[tier][level][pools]);
        }
    }
}

void dm_order_place(struct dm_order *order, struct dm_unit *unit)
{
    if (unit->level == DM_LEVEL_OUT)
        dm_list_unlink(&unit->link);
    else
        dm_list_put_last(&order->lists[unit->tier][unit->level][unit->pools], &unit->link);
}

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

struct dm_unit *dm_order_first(const struct dm_order *order, const struct dm_search *search)
{
    for (unsigned tier = 0; tier <= search->last_tier; tier++) {
        for (unsigned level = search->lowest; level <= search->highest; level++) {
            struct dm_unit *unit = oldest_in(order->lists[tier][level], search);
            if (unit != NULL)
                return unit;
        }
    }
    return NULL;
}

void dm_order_place_first(struct dm_order *order, struct dm_unit *unit)
{
    unit->used = 0;
    dm_list_put_after(&order->lists[unit->tier][unit->level][unit->pools], &unit->link);
}

void dm_unit_init(struct dm_unit *unit)
{
    dm_list_init(&unit->link);
}

void dm_order_use(struct dm_order *order, struct dm_unit *unit, uint64_t now)
{
    (void)order;
    unit->used = now;
}

void dm_order_place_beside(struct dm_order *order, struct dm_unit *unit, struct dm_unit *model)
{
    if (unit->pools == model->pools && !dm_list_empty(&model->link))
        dm_list_put_after(model->link.prev, &unit->link);
    else
        dm_order_place(order, unit);
}

void dm_order_remove(struct dm_order *order, struct dm_unit *unit)
{
    (void)order;
    dm_list_unlink(&unit->link);
}

struct dm_unit *dm_order_next(const struct dm_order *order, const struct dm_unit *unit)
{
    if (unit->link.next == &order->lists[unit->tier][unit->level][unit->pools])
        return NULL;
    return DM_OWNER(unit->link.next, struct dm_unit, link);
}
