#include "base/size.h"

#include <string.h>

__extension__ typedef unsigned __int128 wide;

/* The number is digits / scale. */
struct decimal {
    uint64_t digits, scale;
};

static const char blanks[] = " \t\r\n";

static const char *skip_blanks(const char *text)
{
    return text + strspn(text, blanks);
}

static void trim(const char **start, const char **end)
{
    while (*start < *end && strchr(blanks, **start) != NULL)
        ++*start;
    while (*start < *end && strchr(blanks, (*end)[-1]) != NULL)
        --*end;
}

const char *dm_unquote(const char *text, size_t *length)
{
    const char *end = text + strlen(text);

    trim(&text, &end);
    if (end - text >= 2 && (*text == '"' || *text == '\'') && end[-1] == *text) {
        text++;
        end--;
        trim(&text, &end);
    }
    *length = (size_t)(end - text);
    return text;
}

static char lower(char c)
{
    return (char)(c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c);
}

/* Returns what follows the number, or null if there is none. */
static const char *read_decimal(const char *text, struct decimal *number)
{
    bool fraction = false;
    bool digit_last = false;

    *number = (struct decimal){0, 1};
    for (;; text++) {
        if (*text == '.' && !fraction) {
            fraction = true;
            digit_last = false;
            continue;
        }
        if (*text < '0' || *text > '9')
            return digit_last ? text : NULL;
        digit_last = true;
        if (__builtin_mul_overflow(number->digits, 10, &number->digits) ||
            __builtin_add_overflow(number->digits, *text - '0', &number->digits) ||
            (fraction && __builtin_mul_overflow(number->scale, 10, &number->scale)))
            return NULL;
    }
}

static const char *read_unit(const char *text, size_t *unit)
{
    static const char prefixes[] = "kmgt";
    const char *prefix = *text != '\0' ? strchr(prefixes, lower(*text)) : NULL;

    *unit = 1;
    if (prefix != NULL) {
        *unit <<= 10 * (prefix - prefixes + 1);
        text += lower(text[1]) == 'i' ? 2 : 1;
    }
    return lower(*text) == 'b' ? text + 1 : text;
}

bool dm_parse_size(const char *text, size_t whole, size_t *bytes)
{
    struct decimal number;
    size_t length;
    wide value;

    text = dm_unquote(text, &length);
    const char *end = text + length;
    text = read_decimal(text, &number);
    if (text == NULL)
        return false;
    text = skip_blanks(text);
    if (*text == '%') {
        if (number.digits > (wide)number.scale * 100)
            return false;
        value = (wide)number.digits * whole / number.scale / 100;
        text++;
    } else {
        size_t unit;
        text = read_unit(text, &unit);
        if (unit == 1 && number.scale != 1)
            return false;
        value = (wide)number.digits * unit / number.scale;
    }
    if (text < end || value > SIZE_MAX)
        return false;
    *bytes = (size_t)value;
    return true;
}

bool dm_size_lacks_unit(const char *text)
{
    struct decimal number;
    size_t length;

    text = dm_unquote(text, &length);
    return read_decimal(text, &number) == text + length && number.scale == 1 &&
           number.digits != 0 && number.digits <= UINT16_MAX;
}
