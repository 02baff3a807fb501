/* Checks that several calls share. Each reports what it refuses. */
#ifndef DM_API_ARGUMENTS_H
#define DM_API_ARGUMENTS_H

#include "base/common.h"

#include <directmemory/result.h>

/* For a pointer that must not be null. */
dmem_result dm_api_need(const void *pointer, const char *name);

/* For a struct that the caller owns. */
dmem_result dm_api_need_struct(const void *pointer, size_t size, const char *name);

/* For flags, of which only `known` may be set. */
dmem_result dm_api_need_flags(unsigned flags, unsigned known);

/* For a range that is not empty. It is rounded outward to pages. */
dmem_result dm_api_need_pages(const void *address, size_t size, struct dm_range *pages);

#endif
