#include "dmemctl/table.h"

#include "common/text.h"

#include <directmemory/residency.h>

#include <inttypes.h>
#include <stdlib.h>

#define ROW "%7s %-5s %8s %8s %8s %8s %6s %8s  "

static struct dm_label idle_label(uint64_t milliseconds)
{
    uint64_t seconds = milliseconds / 1000;
    struct dm_label label = {"now"};

    if (seconds >= 7200)
        snprintf(label.text, sizeof label.text, "%" PRIu64 " h", seconds / 3600);
    else if (seconds >= 120)
        snprintf(label.text, sizeof label.text, "%" PRIu64 " min", seconds / 60);
    else if (seconds != 0)
        snprintf(label.text, sizeof label.text, "%" PRIu64 " s", seconds);
    return label;
}

static const char *lock_label(uint64_t locks)
{
    if (locks & DMEM_LOCK_SHARED_SOFT)
        return "shared";
    if (locks & DMEM_LOCK_SOFT)
        return "soft";
    return locks & DMEM_LOCK_MOST_RECENTLY_USED ? "recent" : "-";
}

static const char *focus_label(const struct dm_program_view *program)
{
    return program->known.focus != DM_FOCUS_NONE ? "yes" : "no";
}

static void print_name(FILE *out, const char *prefix, const char *name)
{
    char plain[DM_TEXT_MAX + 1];

    snprintf(plain, sizeof plain, "%s", name);
    fprintf(out, "%s%s", prefix, dm_make_plain(plain));
}

static void print_stored(FILE *out, const struct dm_counters *counters)
{
    if (counters->stored != 0)
        fprintf(out, ", stored %s", dm_size_label(counters->stored).text);
    if (counters->ram_store != 0)
        fprintf(out, ", RAM store %s", dm_size_label(counters->ram_store).text);
}

static void print_summary(FILE *out, const struct dm_session *session)
{
    fprintf(out, "Budget %s%s, of which %zu program%s %s\n",
            dm_size_label(session->summary.budget).text,
            session->summary.automatic ? " (automatic)" : "", session->program_count,
            session->program_count == 1 ? " uses" : "s use",
            dm_size_label(dm_session_resident(session)).text);
}

/* ---- The table ---- */

static void print_program(FILE *out, const struct dm_program_view *program)
{
    const struct dm_program *known = &program->known;
    const struct dm_counters *counters = &program->details.counters;
    uint64_t working_set = known->report.working_set[known->focus == DM_FOCUS_NONE];
    bool answered = program->answered;

    fprintf(out, ROW, dm_count_label(known->pid).text, focus_label(program),
            dm_size_label(dm_min(known->share, known->limit)).text,
            answered ? dm_size_label(counters->managed).text : "?",
            dm_size_label(dm_program_resident(program)).text,
            dm_size_label(answered ? program->details.locked : known->report.locked).text,
            answered ? dm_count_label(counters->loads).text : "?", "");
    print_name(out, "", program->name);
    if (working_set != 0)
        fprintf(out, ", working set %s", dm_size_label(working_set).text);
    if (known->limit != SIZE_MAX)
        fprintf(out, ", limit %s", dm_size_label(known->limit).text);
    if (answered)
        print_stored(out, counters);
    fputs(answered ? "\n" : " (not responding)\n", out);
}

static void print_part(FILE *out, const struct dm_counters *counters, const char *locked,
                       const char *idle)
{
    fprintf(out, ROW, "", "", "", dm_size_label(counters->managed).text,
            dm_size_label(counters->resident).text, locked, dm_count_label(counters->loads).text,
            idle);
}

static void print_pool(FILE *out, const struct dm_pool_row *pool, const char *name)
{
    if (pool->counters.managed == 0 && pool->counters.resident == 0)
        return;
    print_part(out, &pool->counters, "", "");
    fprintf(out, "  pool %s", name);
    if (pool->target != SIZE_MAX)
        fprintf(out, ", target %s", dm_size_label(pool->target).text);
    if (pool->max != SIZE_MAX)
        fprintf(out, ", max %s", dm_size_label(pool->max).text);
    fputc('\n', out);
}

void dm_print_table(FILE *out, const struct dm_session *session)
{
    print_summary(out, session);
    if (session->program_count != 0)
        fprintf(out, "\n" ROW "NAME\n", "PID", "FOCUS", "SHARE", "SIZE", "RESIDENT", "LOCKED",
                "LOADS", "LAST USE");
    for (size_t i = 0; i < session->program_count; i++) {
        const struct dm_program_view *program = &session->programs[i];
        print_program(out, program);
        for (size_t pool = 0; pool < DM_POOL_COUNT; pool++)
            print_pool(out, &program->pools[pool], dm_pool_name(pool));
        for (size_t j = 0; j < program->group_count; j++) {
            const struct dm_group_row *row = &program->groups[j].row;
            print_part(out, &row->counters, lock_label(row->locks),
                       idle_label(row->idle_milliseconds).text);
            print_name(out, "  group ", program->groups[j].name);
            fputc('\n', out);
        }
    }
}

/* ---- The bars ---- */

#define BAR_ROW "%7s %-5s %8s %8s %6s "
#define BAR_HEADER_ROWS 4

static size_t cells_of(uint64_t bytes, uint64_t whole, size_t width)
{
    if (bytes == 0)
        return 0;
    return bytes >= whole ? width
                          : dm_max(1, (size_t)((double)bytes / (double)whole * (double)width));
}

/* On every line, the full width stands for the budget. */
static void print_bar(FILE *out, uint64_t resident, uint64_t managed, uint64_t budget, size_t width)
{
    size_t filled = cells_of(resident, budget, width);
    size_t dotted = cells_of(managed, budget, width);

    fputc('[', out);
    for (size_t i = 0; i < width; i++)
        fputc(i < filled ? '#' : i < dotted ? '.' : ' ', out);
    fputs("] ", out);
}

static int descending(uint64_t a, uint64_t b)
{
    return (a < b) - (a > b);
}

static int by_program_size(const void *a, const void *b)
{
    return descending(dm_program_resident(a), dm_program_resident(b));
}

static int by_group_size(const void *a, const void *b)
{
    return descending(((const struct dm_group_view *)a)->row.counters.resident,
                      ((const struct dm_group_view *)b)->row.counters.resident);
}

static void print_bar_row(FILE *out, const char *pid, const char *focus,
                          const struct dm_counters *counters, uint64_t budget, size_t width)
{
    fprintf(out, BAR_ROW, pid, focus, dm_size_label(counters->managed).text,
            dm_size_label(counters->resident).text, dm_count_label(counters->loads).text);
    print_bar(out, counters->resident, counters->managed, budget, width);
}

static void print_program_bars(FILE *out, struct dm_program_view *program, size_t group_rows,
                               uint64_t budget, size_t width)
{
    struct dm_counters counters = program->details.counters;

    counters.resident = dm_program_resident(program);
    counters.managed = dm_max(counters.managed, counters.resident);
    print_bar_row(out, dm_count_label(program->known.pid).text, focus_label(program), &counters,
                  budget, width);
    print_name(out, "", program->name);
    if (program->answered)
        print_stored(out, &counters);
    fputs(program->answered ? "\n" : " (not responding)\n", out);
    if (program->group_count != 0)
        qsort(program->groups, program->group_count, sizeof *program->groups, by_group_size);
    for (size_t i = 0; i < dm_min(group_rows, program->group_count); i++) {
        print_bar_row(out, "", "", &program->groups[i].row.counters, budget, width);
        print_name(out, "  ", program->groups[i].name);
        fputc('\n', out);
    }
}

void dm_print_bars(FILE *out, struct dm_session *session, size_t rows, size_t columns)
{
    uint64_t budget = session->summary.budget;
    size_t width = dm_max(10, dm_min(dm_less(columns, 60), 60));
    size_t shown = dm_min(session->program_count, dm_less(rows, BAR_HEADER_ROWS));
    size_t spare = dm_less(rows, BAR_HEADER_ROWS + shown);

    print_summary(out, session);
    print_bar(out, dm_session_resident(session), 0, budget, width + 39);
    fprintf(out, "\n\n" BAR_ROW "%-*s NAME\n", "PID", "FOCUS", "SIZE", "RESIDENT", "LOADS",
            (int)width + 2, "# RAM . disk");
    if (shown != 0)
        qsort(session->programs, session->program_count, sizeof *session->programs,
              by_program_size);
    for (size_t i = 0; i < shown; i++) {
        struct dm_program_view *program = &session->programs[i];
        size_t group_rows = dm_min(program->group_count, spare / (shown - i));
        print_program_bars(out, program, group_rows, budget, width);
        spare -= group_rows;
    }
}
