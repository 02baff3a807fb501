#include "dmemctl/findings.h"

#include "common/text.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#define INDENT 22
#define WIDTH 78

static size_t counts[DM_BROKEN + 1];

/* A new line in the text starts a line of output. Commands stand on such lines, and stay whole. */
static void print_wrapped(char *text)
{
    for (char *line; (line = strsep(&text, "\n")) != NULL;) {
        dm_make_plain(line);
        while (*line != ' ' && strlen(line) > WIDTH) {
            char *space = memrchr(line, ' ', WIDTH + 1);
            if (space == NULL && (space = strchr(line, ' ')) == NULL)
                break;
            printf("%.*s\n%*s", (int)(space - line), line, INDENT, "");
            line = space + 1;
        }
        printf("%s\n%*s", line, text != NULL ? INDENT : 0, "");
    }
    fflush(stdout);
}

void dm_finding(enum dm_verdict verdict, const char *topic, const char *format, ...)
{
    static const char *const labels[] = {"ok", "warn", "FAIL"};
    char text[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    counts[verdict]++;
    printf("%-5s %-*s", labels[verdict], INDENT - 6, topic);
    /* Paths and errors are in it, and a new line in one of those must not pass for a finding. */
    print_wrapped(dm_make_plain(text));
}

void dm_remedy(const char *format, ...)
{
    char text[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    printf("%*s", INDENT, "remedy: ");
    print_wrapped(text);
}

size_t dm_finding_count(enum dm_verdict verdict)
{
    return counts[verdict];
}

long dm_sysctl(const char *path, long otherwise)
{
    char text[32];

    return dm_read_text(path, text, sizeof text) > 0 ? strtol(text, NULL, 10) : otherwise;
}
