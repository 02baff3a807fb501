#include "support/check.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static void (*current_reporter)(bool skip, const char *message);
static _Thread_local char context[256];

void set_reporter(void (*reporter)(bool skip, const char *message))
{
    current_reporter = reporter;
}

void set_context(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(context, sizeof context, format, arguments);
    va_end(arguments);
}

static _Noreturn void end_test(bool skip, const char *message)
{
    if (current_reporter != NULL)
        current_reporter(skip, message);
    (void)dprintf(STDERR_FILENO, "[----] %s\n", message);
    _exit(1);
}

void fail_at(const char *file, int line, const char *format, ...)
{
    const char *slash = strrchr(file, '/');
    char detail[1024];
    char message[2048];
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(detail, sizeof detail, format, arguments);
    va_end(arguments);
    (void)snprintf(message, sizeof message, "%s:%d: %s%s%s", slash != NULL ? slash + 1 : file, line,
                   context, context[0] != '\0' ? ": " : "", detail);
    end_test(false, message);
}

void skip_test(const char *reason)
{
    end_test(true, reason);
}

void check_contains(const char *file, int line, const char *text, const char *part)
{
    if (strstr(text, part) == NULL)
        fail_at(file, line, "\"%s\" is not in \"%s\"", part, text);
}
