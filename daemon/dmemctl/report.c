/* dmemctl report: its arguments and its files. */
#include "base/error.h"
#include "common/text.h"
#include "dmemctl/commands.h"
#include "dmemctl/report_html.h"
#include "dmemctl/report_perfetto.h"
#include "dmemctl/report_text.h"

#include <string.h>
#include <sys/stat.h>

static const struct form {
    const char *option;
    bool (*write)(FILE *out, struct dm_report *report);
} forms[] = {{"--html", dm_write_html}, {"--perfetto", dm_write_perfetto}};

struct request {
    const char *trace;
    const char *files[DM_COUNT(forms)];
};

/* Takes "--html FILE" or "--html=FILE". Returns how many words that was: 0 if it is neither. */
static size_t take_option(struct request *request, char **words, size_t count)
{
    for (size_t i = 0; i < DM_COUNT(forms); i++) {
        size_t length = strlen(forms[i].option);
        if (strncmp(words[0], forms[i].option, length) != 0)
            continue;
        if (words[0][length] == '=') {
            request->files[i] = words[0] + length + 1;
            return 1;
        }
        if (words[0][length] == '\0' && count > 1) {
            request->files[i] = words[1];
            return 2;
        }
    }
    return 0;
}

static bool parse(struct request *request, const struct dm_invocation *invocation)
{
    for (size_t i = 0, taken; i < invocation->count; i += dm_max(taken, 1)) {
        taken = take_option(request, invocation->arguments + i, invocation->count - i);
        if (taken == 0 && (request->trace != NULL || invocation->arguments[i][0] == '-'))
            return false;
        if (taken == 0)
            request->trace = invocation->arguments[i];
    }
    return request->trace != NULL;
}

static bool is_the_trace(const char *path, const struct dm_trace *trace)
{
    struct stat a, b;

    return stat(path, &a) == 0 && fstat(fileno(trace->file), &b) == 0 && a.st_dev == b.st_dev &&
           a.st_ino == b.st_ino;
}

static bool write_file(const char *path, const struct form *form, struct dm_report *report)
{
    if (is_the_trace(path, &report->trace)) {
        dm_complain("%s %s would overwrite the trace", form->option, path);
        return false;
    }

    FILE *out = fopen(path, "we");
    if (out != NULL) {
        bool read = form->write(out, report);
        bool failed = ferror(out) != 0;
        if (fclose(out) == 0 && !failed)
            return read;
    }
    dm_complain("cannot write %s: %s", path, dm_errno_text(errno));
    return false;
}

enum dm_exit dm_command_report(const struct dm_invocation *invocation)
{
    struct request request = {0};
    struct dm_report report = {0};

    if (!parse(&request, invocation)) {
        dm_complain("usage: dmemctl report TRACE [--html FILE] [--perfetto FILE]");
        return DM_EXIT_USAGE;
    }

    bool done = dm_trace_open(&report.trace, request.trace) &&
                dm_summarize(&report.summary, &report.trace) &&
                dm_predict(&report.curve, &report.summary, &report.trace);
    for (size_t i = 0; done && i < DM_COUNT(forms); i++)
        done = request.files[i] == NULL || write_file(request.files[i], &forms[i], &report);
    if (done)
        dm_write_text(stdout, &report);
    dm_summary_free(&report.summary);
    dm_trace_close(&report.trace);
    return done ? DM_EXIT_OK : DM_EXIT_FAILED;
}
