/* What follows from the state of an extent: what it counts as, and what is done to it next. */
#ifndef DM_SPACE_RESIDENCY_H
#define DM_SPACE_RESIDENCY_H

#include "space/space.h"

/* Recounts and requeues it. */
void dm_extent_changed(struct dm_extent *extent);

/* Takes it out of the counts, before its size changes. */
void dm_extent_uncount(struct dm_extent *extent);

/* Adds it to, or with -1 takes it from, the counts of one group. */
void dm_group_count(struct dm_group *group, const struct dm_extent *extent, int sign);

/* What dm_extent_changed goes by. */
enum dm_level dm_extent_level(const struct dm_extent *extent);
enum dm_residency dm_extent_residency(const struct dm_extent *extent);
enum dm_queue dm_extent_queue(const struct dm_extent *extent);

/* Its bytes that count as any of `first` to `last`. */
size_t dm_extent_sum(const struct dm_extent *extent, enum dm_residency first,
                     enum dm_residency last);

/* The pages that have bytes and are not in place, and whether there are any. */
struct dm_bitmap dm_extent_missing(const struct dm_extent *extent);
bool dm_extent_is_missing(const struct dm_extent *extent);

bool dm_extent_writes_back(const struct dm_extent *extent);

/* The first in a queue, or null. */
struct dm_extent *dm_queue_first(enum dm_queue queue);

/* Hands it to a worker, or takes all of a worker's back. */
void dm_extent_lend(struct dm_extent *extent, struct dm_list *work);
void dm_extents_take_back(struct dm_list *work);

/* Takes it out of its queue for a millisecond. It still counts as on its way. */
void dm_defer(struct dm_extent *extent);
/* It could not leave RAM, for the reason `code`. It is tried again after a while. */
void dm_retry_later(struct dm_extent *extent, int code);

/* Sums of counts from `first` to `last`. */
size_t dm_residency_sum(const size_t bytes[DM_RESIDENCIES], enum dm_residency first,
                        enum dm_residency last);
size_t dm_space_sum(unsigned pools, enum dm_residency first, enum dm_residency last);
size_t dm_space_ram(unsigned pools);

/* A group's bytes, less those that were never touched. */
size_t dm_group_filled(const struct dm_group *group);

/* Adds to one counter of the extent's pool and of each of its groups. */
#define DM_EXTENT_STAT(extent, counter, amount) \
    dm_extent_stat(extent, offsetof(dmem_stats, counter), amount)
void dm_extent_stat(const struct dm_extent *extent, size_t counter, uint64_t amount);

#endif
