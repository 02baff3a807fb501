#include "client/pressure.h"

/* Between readings, for a program that is busy close to its ceiling. */
#define HASTE (100 * DM_MILLISECOND)

static const char *machine_root = "";

void dm_pressure_set_root(const char *root)
{
    machine_root = root;
}

void dm_pressure_start(struct dm_pressure *pressure)
{
    *pressure = (struct dm_pressure){.shortage = DM_SHORTAGE_NONE};
    dm_machine_locate(&pressure->machine, machine_root);
}

void dm_pressure_update(struct dm_pressure *pressure, const struct dm_status *status, uint64_t now,
                        bool tick)
{
    struct dm_shortage last = pressure->shortage;
    struct dm_usage usage = {status->total.resident_bytes, status->demand, status->filled};
    struct dm_reading reading;

    if (!tick && now < pressure->due && status->demand <= last.alarm)
        return;
    dm_machine_read(&pressure->machine, &reading);
    if (last.ceiling != SIZE_MAX) {
        /* What was evicted during the reading would count twice: as ours, and as available. */
        struct dm_status after;
        dm_pager_status(&after);
        usage.resident = dm_min(usage.resident, after.total.resident_bytes);
    }
    pressure->shortage = dm_shortage_judge(last, &reading, usage, now);

    /* The first reading replaces whatever ceiling a forked child has inherited. */
    size_t ceiling = pressure->shortage.ceiling;
    if (ceiling != last.ceiling || last.sampled_at == 0)
        dm_pager_set_ceiling(DM_CEILING_PRESSURE, ceiling);

    bool busy = status->total.faults != pressure->faults;
    pressure->faults = status->total.faults;
    pressure->due = busy && status->demand > ceiling / 2 ? now + HASTE : DM_NEVER;
}
