#include "dmemctl/run.h"

#include <string.h>
#include <strings.h>

#define BLANKS " \t"

__extension__ typedef unsigned __int128 wide;

static const struct unit {
    uint64_t nanoseconds;
    const char *names[6];
} units[] = {
    {DM_MILLISECOND, {"ms", "msec", "msecs", "millisecond", "milliseconds"}},
    {DM_SECOND, {"", "s", "sec", "secs", "second", "seconds"}},
    {60 * DM_SECOND, {"m", "min", "mins", "minute", "minutes"}},
    {3600 * DM_SECOND, {"h", "hr", "hrs", "hour", "hours"}},
    {86400 * DM_SECOND, {"d", "day", "days"}},
};

static uint64_t unit_named(const char *name, size_t length)
{
    for (const struct unit *unit = units; unit < units + DM_COUNT(units); unit++) {
        for (size_t i = 0; i < DM_COUNT(unit->names) && unit->names[i] != NULL; i++) {
            if (strlen(unit->names[i]) == length && strncasecmp(unit->names[i], name, length) == 0)
                return unit->nanoseconds;
        }
    }
    return 0;
}

bool dm_parse_time(const char *text, uint64_t *nanoseconds)
{
    uint64_t digits = 0;
    uint64_t scale = 1;
    bool fraction = false;
    bool digit_last = false;

    for (text += strspn(text, BLANKS); (*text >= '0' && *text <= '9') || *text == '.'; text++) {
        digit_last = *text != '.';
        if (!digit_last && fraction)
            return false;
        fraction |= !digit_last;
        if (digit_last && (__builtin_mul_overflow(digits, 10, &digits) ||
                           __builtin_add_overflow(digits, *text - '0', &digits) ||
                           (fraction && __builtin_mul_overflow(scale, 10, &scale))))
            return false;
    }
    text += strspn(text, BLANKS);

    size_t length = strcspn(text, BLANKS);
    uint64_t unit = unit_named(text, length);
    wide value = (wide)digits * unit / scale;
    /* The pager adds it to the clock. */
    if (!digit_last || unit == 0 || text[length + strspn(text + length, BLANKS)] != '\0' ||
        value > INT64_MAX / 2)
        return false;
    *nanoseconds = (uint64_t)value;
    return true;
}
