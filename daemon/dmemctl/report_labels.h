/* How every form of the report writes times, groups and causes. */
#ifndef DM_DMEMCTL_REPORT_LABELS_H
#define DM_DMEMCTL_REPORT_LABELS_H

#include "common/text.h"
#include "dmemctl/report_summary.h"

struct dm_name {
    char text[UINT8_MAX + 1];
};

/* Such as "0", "850 us" or "1.2 s". */
struct dm_label dm_time_label(double nanoseconds);

/* The name, made plain; or, if it is null or empty, such as "group 7" or "map 8". */
struct dm_name dm_name_label(const char *name, uint64_t group, bool of_map);
struct dm_name dm_group_label(const struct dm_group_summary *group);

const char *dm_cause_label(uint64_t cause);

#endif
