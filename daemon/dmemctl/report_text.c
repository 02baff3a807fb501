#include "dmemctl/report_text.h"

#include <string.h>

#define WIDTH 80

static void heading(FILE *out, const char *text)
{
    fprintf(out, "\n%s\n", text);
}

static void paragraph(FILE *out, const char *text)
{
    while (strlen(text) > WIDTH) {
        const char *space = memrchr(text, ' ', WIDTH + 1);
        if (space == NULL)
            break;
        fprintf(out, "%.*s\n", (int)(space - text), text);
        text = space + 1;
    }
    fprintf(out, "%s\n", text);
}

static void row(FILE *out, bool header, const char *const cells[], size_t count)
{
    (void)header;
    if (count == 0)
        return;
    for (size_t i = 0; i + 1 < count; i++)
        fprintf(out, " %8s", cells[i]);
    fprintf(out, "%s%s\n", cells[count - 1][0] != '\0' ? "  " : "", cells[count - 1]);
}

void dm_write_text(FILE *out, const struct dm_report *report)
{
    struct dm_medium medium = {out, heading, paragraph, row};

    dm_tell_overview(&medium, report);
    dm_tell_groups(&medium, report);
    dm_tell_settings(&medium, report);
    dm_tell_prediction(&medium, report);
    if (report->summary.uses != 0)
        fputc('\n', out);
    dm_tell_advice(&medium, report);
}
