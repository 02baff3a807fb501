/* Sizes: what is accepted agrees with floating-point arithmetic, and with its own label. */
#include "fuzz.h"

#include "base/size.h"
#include "common/text.h"

#include <ctype.h>
#include <string.h>

#define WHOLE (24 * DM_GIB)

static long double estimate(const char *text)
{
    static const char prefixes[] = "kmgt";
    char *unit;
    long double value = strtold(text + strspn(text, " \t\r\n\"'"), &unit);

    unit += strspn(unit, " \t\r\n");
    if (*unit == '%')
        return value * WHOLE / 100;
    const char *prefix = *unit != '\0' ? strchr(prefixes, tolower(*unit)) : NULL;
    return prefix != NULL ? value * (long double)(DM_KIB << 10 * (prefix - prefixes)) : value;
}

static bool is_near(long double value, size_t bytes, long double tolerance)
{
    long double slack = 1 + (long double)bytes * tolerance;

    return value >= (long double)bytes - slack && value <= (long double)bytes + slack;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *text = strndup((const char *)data, size);
    size_t bytes = 1;
    size_t again;

    if (dm_parse_size(text, WHOLE, &bytes)) {
        REQUIRE(is_near(estimate(text), bytes, 1e-15L));
        if (bytes < 1000 * DM_GIB * DM_KIB)
            REQUIRE(dm_parse_size(dm_size_label(bytes).text, 0, &again) &&
                    is_near((long double)again, bytes, 0.06L));
    } else {
        REQUIRE(bytes == 1);
    }
    free(text);
    return 0;
}
