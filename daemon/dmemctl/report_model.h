/* A working set without a kernel: it evicts and cools as the pager does, by the same order. */
#ifndef DM_DMEMCTL_REPORT_MODEL_H
#define DM_DMEMCTL_REPORT_MODEL_H

#include "policy/order.h"

struct dm_model_unit {
    struct dm_unit unit;
    const struct dm_model *model;
    size_t size;
};

struct dm_model {
    struct dm_order order;
    size_t limit;
    size_t bytes[DM_LEVELS];
    uint64_t now; /* counts uses */
};

void dm_model_init(struct dm_model *model, enum dm_eviction eviction, size_t limit);

/* It starts out of RAM, with no size. */
void dm_model_add(const struct dm_model *model, struct dm_model_unit *unit);

/*
 * Brings a unit in, and makes room for it. It stays even if it is too large. While it is `locked`,
 * it is not evicted to make room.
 */
void dm_model_use(struct dm_model *model, struct dm_model_unit *unit, bool locked);

void dm_model_resize(struct dm_model *model, struct dm_model_unit *unit, size_t size);
void dm_model_evict(struct dm_model *model, struct dm_model_unit *unit);
void dm_model_remove(struct dm_model *model, struct dm_model_unit *unit);

#endif
