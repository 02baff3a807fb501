#include "dmemctl/report_labels.h"

#include <inttypes.h>

struct dm_label dm_time_label(double nanoseconds)
{
    static const char *const units[] = {"us", "ms", "s"};
    struct dm_label label = {"0"};
    double value = nanoseconds / 1000;
    size_t unit = 0;

    for (; value >= 999.5 && unit + 1 < DM_COUNT(units); unit++)
        value /= 1000;
    if (nanoseconds > 0)
        snprintf(label.text, sizeof label.text, "%.*f %s", value < 9.95, value, units[unit]);
    return label;
}

struct dm_name dm_name_label(const char *name, uint64_t group, bool of_map)
{
    struct dm_name label;

    if (name != NULL && name[0] != '\0')
        snprintf(label.text, sizeof label.text, "%s", name);
    else
        snprintf(label.text, sizeof label.text, "%s %" PRIu64, of_map ? "map" : "group", group);
    dm_make_plain(label.text);
    return label;
}

struct dm_name dm_group_label(const struct dm_group_summary *group)
{
    return dm_name_label(group->name, group->node.start, group->of_map);
}

const char *dm_cause_label(uint64_t cause)
{
    static const char *const labels[DM_STALL_CAUSES] = {[DM_STALL_LOAD] = "load",
                                                        [DM_STALL_COOLING] = "touch while cooling",
                                                        [DM_STALL_FIRST_TOUCH] = "first touch"};

    return cause < DM_STALL_CAUSES ? labels[cause] : "other";
}
