#include "dmemctl/report_model.h"

#include "policy/budget.h"

static size_t size_of(const struct dm_unit *unit)
{
    return DM_OWNER(unit, struct dm_model_unit, unit)->size;
}

void dm_model_init(struct dm_model *model, enum dm_eviction eviction, size_t limit)
{
    *model = (struct dm_model){.limit = limit};
    dm_order_init(&model->order, eviction, size_of);
}

void dm_model_add(const struct dm_model *model, struct dm_model_unit *unit)
{
    *unit = (struct dm_model_unit){.unit.pools = 1U << DMEM_POOL_DATA, .model = model};
    dm_unit_init(&unit->unit);
}

static void set_level(struct dm_model *model, struct dm_unit *unit, enum dm_level level)
{
    if (unit->level == DM_LEVEL_ACTIVE)
        unit->cooled = model->now;
    model->bytes[unit->level] -= size_of(unit);
    model->bytes[level] += size_of(unit);
    unit->level = level;
    dm_order_place(&model->order, unit);
}

static bool is_in_use(const struct dm_unit *unit)
{
    return unit->used == DM_OWNER(unit, struct dm_model_unit, unit)->model->now;
}

static bool demote_first(struct dm_model *model, enum dm_level from, enum dm_level to)
{
    struct dm_search search = {1U << DMEM_POOL_DATA, 0,        from, DM_LEVEL_ACTIVE,
                               DM_TIER_PLAIN,        is_in_use};
    struct dm_unit *unit = dm_order_first(&model->order, &search);

    if (unit != NULL)
        set_level(model, unit, to);
    return unit != NULL;
}

static void make_room(struct dm_model *model)
{
    while (model->bytes[DM_LEVEL_ACTIVE] + model->bytes[DM_LEVEL_COOLING] > model->limit &&
           demote_first(model, DM_LEVEL_COOLING, DM_LEVEL_OUT))
        ;
    while (model->bytes[DM_LEVEL_ACTIVE] > dm_budget_warm(model->limit) &&
           demote_first(model, DM_LEVEL_ACTIVE, DM_LEVEL_COOLING))
        ;
}

void dm_model_use(struct dm_model *model, struct dm_model_unit *unit, bool locked)
{
    enum dm_tier tier = locked ? DM_TIER_SOFT : DM_TIER_PLAIN;
    bool needs_room = unit->unit.level == DM_LEVEL_OUT || unit->unit.tier != tier;

    unit->unit.tier = tier;
    dm_order_use(&model->order, &unit->unit, ++model->now);
    set_level(model, &unit->unit, DM_LEVEL_ACTIVE);
    if (needs_room)
        make_room(model);
}

void dm_model_resize(struct dm_model *model, struct dm_model_unit *unit, size_t size)
{
    bool grows = size > unit->size && unit->unit.level != DM_LEVEL_OUT;

    model->bytes[unit->unit.level] += size - unit->size;
    unit->size = size;
    if (grows)
        make_room(model);
}

void dm_model_remove(struct dm_model *model, struct dm_model_unit *unit)
{
    dm_model_resize(model, unit, 0);
    dm_order_remove(&model->order, &unit->unit);
}

void dm_model_evict(struct dm_model *model, struct dm_model_unit *unit)
{
    set_level(model, &unit->unit, DM_LEVEL_OUT);
}
