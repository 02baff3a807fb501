#include "dmemctl/json.h"

#include "common/text.h"

#include <directmemory/residency.h>

#include <inttypes.h>

/* Each object starts with its name, so every other member follows a comma. */
static void open_object(bool first, int indent, const char *name)
{
    printf("%s\n%*s{\"name\": ", first ? "" : ",", indent, "");
    dm_print_json_string(stdout, name);
}

static void print_number(const char *key, uint64_t value)
{
    if (value == UINT64_MAX)
        printf(", \"%s\": null", key);
    else
        printf(", \"%s\": %" PRIu64, key, value);
}

static void print_flag(const char *key, bool value)
{
    printf(", \"%s\": %s", key, value ? "true" : "false");
}

static void print_counters(const struct dm_counters *counters)
{
    print_number("managed_bytes", counters->managed);
    print_number("resident_bytes", counters->resident);
    print_number("faults", counters->faults);
    print_number("loads", counters->loads);
    print_number("evictions", counters->evictions);
    print_number("stored_bytes", counters->stored);
    print_number("ram_store_bytes", counters->ram_store);
}

static void print_pools(const struct dm_program_view *program)
{
    printf(",\n   \"pools\": [");
    for (size_t i = 0; program->answered && i < DM_POOL_COUNT; i++) {
        open_object(i == 0, 4, dm_pool_name(i));
        print_counters(&program->pools[i].counters);
        print_number("target_bytes", program->pools[i].target);
        print_number("max_bytes", program->pools[i].max);
        print_number("trims", program->pools[i].trims);
        putchar('}');
    }
    putchar(']');
}

static void print_groups(const struct dm_program_view *program)
{
    printf(",\n   \"groups\": [");
    for (size_t i = 0; i < program->group_count; i++) {
        const struct dm_group_row *row = &program->groups[i].row;
        open_object(i == 0, 4, program->groups[i].name);
        print_number("group", row->group);
        print_counters(&row->counters);
        print_flag("soft_lock", row->locks & DMEM_LOCK_SOFT);
        print_flag("shared_soft_lock", row->locks & DMEM_LOCK_SHARED_SOFT);
        print_flag("most_recently_used_lock", row->locks & DMEM_LOCK_MOST_RECENTLY_USED);
        print_number("idle_milliseconds", row->idle_milliseconds);
        putchar('}');
    }
    putchar(']');
}

static void print_program(const struct dm_program_view *program, bool first)
{
    const struct dm_program *known = &program->known;

    open_object(first, 2, program->name);
    print_number("pid", known->pid);
    print_flag("responding", program->answered);
    print_flag("focused", known->focus != DM_FOCUS_NONE);
    print_number("window", known->window);
    print_number("share_bytes", known->share);
    print_number("limit_bytes", known->limit);
    print_number("exclusive_working_set_bytes", known->report.working_set[0]);
    print_number("shared_working_set_bytes", known->report.working_set[1]);
    print_number("locked_bytes",
                 program->answered ? program->details.locked : known->report.locked);
    if (program->answered)
        print_counters(&program->details.counters);
    else
        print_counters(&(struct dm_counters){UINT64_MAX, dm_program_resident(program), UINT64_MAX,
                                             UINT64_MAX, UINT64_MAX, UINT64_MAX, UINT64_MAX});
    print_pools(program);
    print_groups(program);
    putchar('}');
}

void dm_print_json(const struct dm_session *session)
{
    printf("{\"version\": ");
    dm_print_json_string(stdout, session->version);
    print_number("budget_bytes", session->summary.budget);
    print_flag("automatic", session->summary.automatic);
    print_number("resident_bytes", dm_session_resident(session));
    printf(",\n \"programs\": [");
    for (size_t i = 0; i < session->program_count; i++)
        print_program(&session->programs[i], i == 0);
    puts("]}");
}
