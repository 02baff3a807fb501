#include "common/text.h"

#include <inttypes.h>
#include <poll.h>
#include <stdarg.h>
#include <string.h>
#include <unistd.h>

#define NOT_UTF8 UINT32_MAX

struct dm_label dm_count_label(uint64_t count)
{
    struct dm_label label;

    snprintf(label.text, sizeof label.text, "%" PRIu64, count);
    return label;
}

struct dm_label dm_size_label(uint64_t bytes)
{
    static const char *const units[] = {"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    struct dm_label label = {"none"};
    double value = (double)bytes / 1024;
    size_t unit = 0;

    for (; value >= 1023.5; unit++)
        value /= 1024;
    if (bytes < 1024)
        snprintf(label.text, sizeof label.text, "%" PRIu64 "%s", bytes, bytes != 0 ? " B" : "");
    else if (bytes != SIZE_MAX)
        snprintf(label.text, sizeof label.text, "%.*f %s", value < 9.95, value, units[unit]);
    return label;
}

/* Moves past one character, or past one byte that starts none. */
static uint32_t decode(const char **text)
{
    static const uint32_t least[] = {0, 0x80, 0x800, 0x10000};
    const unsigned char *bytes = (const unsigned char *)(*text)++;

    if (bytes[0] < 0x80)
        return bytes[0];
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return NOT_UTF8;
    size_t extra = bytes[0] >= 0xf0 ? 3 : bytes[0] >= 0xe0 ? 2 : 1;
    uint32_t code = bytes[0] & (0x3fU >> extra);
    for (size_t i = 1; i <= extra; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return NOT_UTF8;
        code = code << 6 | (bytes[i] & 0x3fU);
    }
    if (code < least[extra] || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff))
        return NOT_UTF8;
    *text += extra;
    return code;
}

bool dm_is_utf8(const char *text)
{
    while (*text != '\0') {
        if (decode(&text) == NOT_UTF8)
            return false;
    }
    return true;
}

static bool is_plain(uint32_t code)
{
    return code != NOT_UTF8 && code >= ' ' && !(code >= 0x7f && code <= 0x9f) &&
           !(code >= 0x2028 && code <= 0x202e) && !(code >= 0x2066 && code <= 0x2069);
}

char *dm_make_plain(char *text)
{
    for (const char *next = text; *next != '\0';) {
        const char *start = next;
        if (!is_plain(decode(&next)))
            memset(text + (start - text), '?', (size_t)(next - start));
    }
    return text;
}

void dm_print_json_string(FILE *out, const char *text)
{
    fputc('"', out);
    while (*text != '\0') {
        uint32_t code = decode(&text);
        if (code == NOT_UTF8)
            fputs("\\ufffd", out);
        else if (code == '"' || code == '\\')
            fprintf(out, "\\%c", (int)code);
        else if (code >= ' ' && code < 0x7f)
            fputc((int)code, out);
        else if (code <= 0xffff)
            fprintf(out, "\\u%04x", code);
        else
            fprintf(out, "\\u%04x\\u%04x", 0xd800 + ((code - 0x10000) >> 10),
                    0xdc00 + (code & 0x3ff));
    }
    fputc('"', out);
}

void dm_complain(const char *format, ...)
{
    struct pollfd error = {.fd = STDERR_FILENO, .events = POLLOUT};
    char line[2048];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    if (poll(&error, 1, 0) == 1)
        fprintf(stderr, "%s: %s\n", program_invocation_short_name, dm_make_plain(line));
}
