#include "base/error.h"

#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

dmem_result dm_fail(struct dm_error *error, dmem_result result, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(error->text, sizeof error->text, format, arguments);
    va_end(arguments);
    for (char *c = error->text; *c != '\0'; c++) {
        bool c1 = (unsigned char)c[0] == 0xc2 && ((unsigned char)c[1] & 0xe0) == 0x80;
        if (c1)
            c[1] = '?';
        if (c1 || (unsigned char)*c < ' ' || *c == 0x7f)
            *c = '?';
    }
    return result;
}

const char *dm_errno_text(long code)
{
    const char *text = strerrordesc_np((int)(code < 0 ? -code : code));

    return text != NULL ? text : "Unknown error";
}
