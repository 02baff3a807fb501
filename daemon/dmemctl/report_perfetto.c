#include "dmemctl/report_perfetto.h"

#include "dmemctl/report_labels.h"
#include "dmemctl/report_memory.h"

#include <inttypes.h>

/* The format counts microseconds. */
#define TIME "%" PRIu64 ".%03u"
#define TIME_OF(nanoseconds) (nanoseconds) / 1000, (unsigned)((nanoseconds) % 1000)

struct group {
    struct dm_node node;
    char *name;
    bool of_map;
};

struct export
{
    FILE *out;
    uint64_t process, waits;
    struct dm_tree groups;
};

/* Leaves the event open. */
static void begin(const struct export *export, char phase, uint64_t time, uint64_t thread)
{
    fprintf(export->out, ",\n{\"ph\":\"%c\",\"pid\":%" PRIu64 ",\"tid\":%" PRIu64 ",\"ts\":" TIME,
            phase, export->process, thread != 0 ? thread : export->process, TIME_OF(time));
}

static void name(const struct export *export, const char *what, uint64_t handle)
{
    const struct group *group = dm_tree_at(&export->groups, handle);
    char text[sizeof(struct dm_name) + 32];

    snprintf(
        text, sizeof text, "%s: %s", what,
        dm_name_label(group != NULL ? group->name : NULL, handle, group != NULL && group->of_map)
            .text);
    fputs(",\"name\":", export->out);
    dm_print_json_string(export->out, text);
}

static void write_memory(const struct export *export, const struct dm_event *event)
{
    begin(export, 'C', event->time, 0);
    fprintf(export->out,
            ",\"name\":\"bytes\",\"args\":{\"limit\":%" PRIu64 ",\"resident\":%" PRIu64
            ",\"filled\":%" PRIu64 ",\"cache\":%" PRIu64 ",\"stored\":%" PRIu64
            ",\"ram_store\":%" PRIu64 "}}",
            event->memory.limit, event->memory.resident, event->memory.filled, event->memory.cache,
            event->memory.stored, event->memory.ram_store);
}

static void write_unit(const struct export *export, const struct dm_event *event, const char *what)
{
    begin(export, 'i', event->time, 0);
    name(export, what, event->group);
    fprintf(export->out,
            ",\"cat\":\"%s\",\"s\":\"p\",\"args\":{\"group\":%" PRIu64 ",\"bytes\":%" PRIu64, what,
            event->group, event->unit.bytes);
    if (event->unit.length != 0)
        fprintf(export->out, ",\"address\":\"%#" PRIx64 "\"", event->unit.address);
    if (event->type == DM_RECORD_EVICT)
        fprintf(export->out, ",\"for_room\":%s", event->unit.for_room != 0 ? "true" : "false");
    fputs("}}", export->out);
}

/* Slices on one thread must nest, so the waits of unknown threads each get a track. */
static void write_stall(struct export *export, const struct dm_event *event)
{
    const char *cause = dm_cause_label(event->stall.cause);

    if (event->stall.thread != 0) {
        begin(export, 'X', event->stall.start, event->stall.thread);
        name(export, cause, event->group);
        fprintf(export->out, ",\"cat\":\"stall\",\"dur\":" TIME "}",
                TIME_OF(event->stall.duration));
        return;
    }
    export->waits++;
    for (int end = 0; end < 2; end++) {
        begin(export, end ? 'e' : 'b', event->stall.start + (end ? event->stall.duration : 0), 0);
        name(export, cause, event->group);
        fprintf(export->out, ",\"cat\":\"stall\",\"id2\":{\"local\":\"%#" PRIx64 "\"}}",
                export->waits);
    }
}

static void write_stay(struct export *export, const struct dm_event *event)
{
    begin(export, 'i', event->time, 0);
    name(export, "stay", event->group);
    fprintf(export->out,
            ",\"s\":\"p\",\"args\":{\"touched\":%" PRIu64 ",\"filled\":%" PRIu64
            ",\"read\":%" PRIu64 "}}",
            event->stay.touched, event->stay.filled, event->stay.read);
}

static void forget(struct export *export, struct group *group)
{
    if (group == NULL)
        return;
    dm_report_give(group->name);
    dm_report_drop(&export->groups, &group->node);
}

static void visit(void *state, const struct dm_event *event)
{
    static const char *const verbs[] = {[DM_RECORD_USE] = "use",
                                        [DM_RECORD_COOL] = "cool",
                                        [DM_RECORD_LOAD] = "load",
                                        [DM_RECORD_EVICT] = "evict"};
    struct export *export = state;

    if (event->type == DM_RECORD_NAME) {
        struct group *group = dm_report_entry(&export->groups, event->group, sizeof *group);
        dm_report_rename(&group->name, event->text);
        group->of_map = event->of_map != 0;
    } else if (event->type == DM_RECORD_DESTROY) {
        forget(export, dm_tree_at(&export->groups, event->group));
    } else if (event->type == DM_RECORD_MEMORY) {
        write_memory(export, event);
    } else if (event->type == DM_RECORD_STALL) {
        write_stall(export, event);
    } else if (event->type == DM_RECORD_STAY) {
        write_stay(export, event);
    } else if (event->type < DM_COUNT(verbs) && verbs[event->type] != NULL) {
        write_unit(export, event, verbs[event->type]);
    }
}

bool dm_write_perfetto(FILE *out, struct dm_report *report)
{
    struct export export = {.out = out, .process = report->summary.process};

    fprintf(out,
            "{\"displayTimeUnit\":\"ms\",\"traceEvents\":[\n"
            "{\"ph\":\"M\",\"pid\":%" PRIu64 ",\"name\":\"process_name\",\"args\":{\"name\":",
            export.process);
    dm_print_json_string(out, report->summary.program);
    fputs("}}", out);

    bool read = dm_trace_read(&report->trace, visit, &export);
    fputs("\n]}\n", out);
    DM_TREE_EACH(group, &export.groups, DM_EVERYWHERE, struct group)
        forget(&export, group);
    return read;
}
