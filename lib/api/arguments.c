#include "api/arguments.h"

#include "api/entry.h"
#include "os/sys.h"

/* No release's struct will be larger, so such a size is a mistake, and zeroing it would harm. */
#define STRUCT_MAX (64 * DM_KIB)

dmem_result dm_api_need(const void *pointer, const char *name)
{
    return pointer != NULL ? DMEM_OK : dm_api_refuse(DMEM_ERR_INVALID, "%s is null", name);
}

dmem_result dm_api_need_struct(const void *pointer, size_t size, const char *name)
{
    if (size > STRUCT_MAX)
        return dm_api_refuse(DMEM_ERR_INVALID, "%zu is not the size of %s", size, name);
    return dm_api_need(pointer, name);
}

dmem_result dm_api_need_flags(unsigned flags, unsigned known)
{
    if ((flags & ~known) == 0)
        return DMEM_OK;
    return dm_api_refuse(DMEM_ERR_INVALID, "unknown flags 0x%x", flags & ~known);
}

dmem_result dm_api_need_pages(const void *address, size_t size, struct dm_range *pages)
{
    uintptr_t start = (uintptr_t)address;

    if (start == 0 || start > INTPTR_MAX || size > INTPTR_MAX - start)
        return dm_api_refuse(DMEM_ERR_BAD_ADDRESS, "the range of %zu bytes at %p %s", size, address,
                             start == 0 ? "is null" : "wraps around");
    if (size == 0)
        return dm_api_refuse(DMEM_ERR_INVALID, "the range at %p is empty", address);
    *pages =
        (struct dm_range){dm_round_down(start, dm_page()), dm_round_up(start + size, dm_page())};
    return DMEM_OK;
}
