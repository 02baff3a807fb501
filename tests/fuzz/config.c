/* Settings: a file is refused with its line, or gives settings that are within bounds. */
#include "fuzz.h"

#include "common/text.h"
#include "dmemd/config.h"

#include <string.h>

#define MEMORY (8 * DM_GIB)

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct dm_config config;
    struct dm_error error;

    if (!dm_config_parse(&config, data, size, MEMORY, &error)) {
        REQUIRE(strncmp(error.text, "line ", 5) == 0);
        REQUIRE(dm_is_utf8(dm_make_plain(error.text)));
        return 0;
    }
    REQUIRE(config.budget == 0 || (config.budget >= DM_MIB && config.budget != SIZE_MAX));
    REQUIRE(config.keep_free < MEMORY);
    REQUIRE(dm_config_limit(&config, "python3.11", "indexer") >= DM_MIB);
    return 0;
}
