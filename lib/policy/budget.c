#include "policy/budget.h"

void dm_budget_init(struct dm_budget *budget, size_t working_set, size_t machine, size_t cache)
{
    *budget = (struct dm_budget){
        .working_set = {working_set, working_set}, .machine = machine, .focused = true};
    for (int ceiling = 0; ceiling < DM_CEILINGS; ceiling++)
        budget->ceilings[ceiling] = SIZE_MAX;
    for (int pool = 0; pool < DM_POOLS; pool++) {
        budget->pool_target[pool] = SIZE_MAX;
        budget->pool_max[pool] = SIZE_MAX;
    }
    budget->pool_target[DMEM_POOL_CACHE] = cache;
    budget->pool_max[DMEM_POOL_CACHE] = cache;
}

size_t dm_budget_most(const struct dm_budget *budget)
{
    return dm_min(budget->machine, budget->ceilings[DM_CEILING_USER]);
}

size_t dm_budget_size(const struct dm_budget *budget, bool focused)
{
    size_t size = budget->working_set[focused ? 0 : 1];

    return dm_min(size != 0 ? size : SIZE_MAX, dm_budget_most(budget));
}

/* The pressure ceiling comes from what is available, and so has allowed for the RAM store. */
size_t dm_budget_limit(const struct dm_budget *budget)
{
    size_t all = dm_min(dm_budget_most(budget), budget->ceilings[DM_CEILING_DAEMON]);

    return dm_min(dm_min(dm_budget_size(budget, budget->focused), dm_less(all, budget->ram_store)),
                  budget->ceilings[DM_CEILING_PRESSURE]);
}

size_t dm_budget_warm(size_t limit)
{
    return limit - limit / 4;
}

size_t dm_budget_clean(size_t limit)
{
    return limit / 8;
}

size_t dm_budget_trimmed(const struct dm_budget *budget, dmem_pool pool, size_t bytes)
{
    size_t target = budget->pool_target[pool];

    if (target == budget->pool_max[pool] || bytes <= target)
        return bytes;
    return target - target / 32;
}

/* The cache's first target is only a cap: it is as sure of it as the working set is large. */
bool dm_budget_assured(const struct dm_budget *budget, dmem_pool pool, size_t bytes)
{
    return budget->pool_target[pool] < dm_budget_limit(budget) &&
           bytes <= budget->pool_target[pool];
}
