/* Results, and the messages that go with them. */
#include "api/entry.h"

#include "base/common.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static _Thread_local struct dm_error last_error;

const char *dmem_last_error(void)
{
    return last_error.text;
}

const char *dmem_strerror(dmem_result result)
{
    static const char *const texts[] = {
        [DMEM_OK] = "success",
        [DMEM_ERR_BAD_GROUP] = "no such group",
        [DMEM_ERR_BAD_ADDRESS] = "the address is not mapped, or cannot be paged",
        [DMEM_ERR_BAD_BLOCKS] = "a block is not in the group",
        [DMEM_ERR_OUT_OF_MEMORY] = "out of memory, or past a limit",
        [DMEM_ERR_NOT_LOCKED] = "not locked or held",
        [DMEM_ERR_BAD_WINDOW] = "the window cannot be tracked",
        [DMEM_ERR_INVALID] = "invalid argument",
        [DMEM_ERR_UNSUPPORTED] = "not supported by the kernel or the sandbox",
        [DMEM_ERR_IO] = "input or output failed",
        [DMEM_ERR_BUSY] = "held, locked or in use",
        [DMEM_ERR_NOT_FOUND] = "not found"};

    return (size_t)result < DM_COUNT(texts) ? texts[result] : "unknown result";
}

dmem_result dm_api_report(dmem_result result, const struct dm_error *error)
{
    if (result != DMEM_OK)
        memcpy(last_error.text, error->text, strlen(error->text) + 1);
    return result;
}

dmem_result dm_api_refuse(dmem_result result, const char *format, ...)
{
    struct dm_error error;
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(error.text, sizeof error.text, format, arguments);
    va_end(arguments);
    return dm_fail(&last_error, result, "%s", error.text);
}

void dm_api_copy_out(void *to, size_t to_size, const void *from, size_t from_size)
{
    memcpy(to, from, dm_min(to_size, from_size));
    if (to_size > from_size)
        memset((char *)to + from_size, 0, to_size - from_size);
}
