/* What happened in a trace: its totals, and the groups and pairs that stand out. */
#ifndef DM_DMEMCTL_REPORT_SUMMARY_H
#define DM_DMEMCTL_REPORT_SUMMARY_H

#include "base/tree.h"
#include "dmemctl/report_read.h"
#include "policy/order.h"

/* The length of each list. */
#define DM_REPORT_ROWS 10

/* Bucket 0 has stalls under 2 microseconds, and each next one ends at twice the time. */
#define DM_STALL_BUCKETS 24
#define DM_STALL_CAUSES 3

#define DM_PARTNERS 6
#define DM_RECENT_LOADS 3

struct dm_costs {
    uint64_t loads, reloads, evictions, stalls;
    uint64_t loaded, reloaded; /* bytes */
    uint64_t stalled, longest; /* times */
};

/* Sums over the stays of adaptive groups that began with a load. */
struct dm_stays {
    uint64_t count;
    uint64_t touched, filled, read; /* bytes */
    uint64_t faults, stalled;       /* that waited for storage */
};

/* A group with a higher handle that was loaded around the time of `count` loads of this one. */
struct dm_partner {
    uint64_t group, count, last_load;
};

struct dm_group_summary {
    struct dm_node node; /* by handle */
    char *name;
    struct dm_costs costs;
    uint64_t largest;
    uint64_t evicted_at, away; /* `away` sums the times from an eviction to the next reload */
    struct dm_tree evicted;    /* the addresses that have ever been */
    uint64_t stay_faults, stay_stalled; /* in the present stay */
    struct dm_partner partners[DM_PARTNERS];
    bool of_map, destroyed;
};

struct dm_pair {
    const struct dm_group_summary *groups[2];
    uint64_t count;
};

struct dm_ranking {
    const struct dm_group_summary *groups[DM_REPORT_ROWS];
    size_t count;
};

struct dm_summary {
    char program[UINT8_MAX + 1];
    uint64_t process, duration, uses;
    struct dm_costs costs;
    uint64_t load_stalled; /* the part of costs.stalled that waited for storage */
    uint64_t histogram[DM_STALL_BUCKETS][DM_STALL_CAUSES];

    uint64_t limit; /* the one in force at the end */
    bool limit_varied;
    uint64_t peak_resident, peak_filled, peak_cache, peak_stored, peak_ram_store;
    enum dm_eviction eviction;
    struct dm_stays stays;
    uint64_t unwatched; /* the most that was ever in place, where uses are not seen */

    struct dm_ranking costliest, reloaded;
    struct dm_pair pairs[DM_REPORT_ROWS];
    size_t pair_count;

    /* Working state. */
    struct dm_tree groups;
    size_t destroyed;
    struct {
        uint64_t group, time;
    } recent[DM_RECENT_LOADS];
};

bool dm_summarize(struct dm_summary *summary, struct dm_trace *trace);
void dm_summary_free(struct dm_summary *summary);

#endif
