/* What DMEM_TRACE records of groups and units. Each call does nothing unless a trace is on. */
#ifndef DM_SPACE_TRACE_H
#define DM_SPACE_TRACE_H

#include "base/list.h"
#include "os/recorder.h"

struct dm_extent;
struct dm_group;
struct dm_unit;

/* What the trace has been told of a group. It starts as zeros. */
struct dm_traced {
    struct dm_list changed; /* unused while `queued` is false */
    size_t filled, resident;
    uint32_t epoch;
    bool locked, queued;
};

/* A thread's wait for memory. It starts as zeros. */
struct dm_wait {
    uint64_t group, since;
    enum dm_stall_cause cause;
};

void dm_trace_init(void);
void dm_trace_after_fork(void);

void dm_trace_name(struct dm_group *group);
void dm_trace_destroy(struct dm_group *group);

/* Its sizes or its lock may have changed. */
void dm_trace_change(struct dm_group *group);

/* A use, a cooling, a load or an eviction. */
void dm_trace_unit(enum dm_record_type type, const struct dm_unit *unit);

/* An adaptive group has left RAM. Since it came, this much was touched, and this much read. */
void dm_trace_stay(struct dm_group *group, size_t touched_bytes, size_t read_bytes);

/* Its level or its tier has changed. */
void dm_trace_rank(const struct dm_unit *unit, const struct dm_unit *before);

/* Beginning a wait again, before it has ended, does nothing. */
void dm_trace_wait(struct dm_wait *wait, const struct dm_extent *extent);
void dm_trace_wait_for_group(struct dm_wait *wait, struct dm_group *group);

/* Ends the wait if it is `over`, and returns that. `thread` is 0 if it is not known. */
bool dm_trace_waited(struct dm_wait *wait, uint32_t thread, bool over);

/* Before the lock is given up: records the sizes that have changed, and wakes the writer. */
void dm_trace_settle(size_t limit, size_t cache);

#endif
