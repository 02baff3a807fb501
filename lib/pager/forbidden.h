/*
 * Ordinary-looking memory that must never be evicted: what the pager's threads, the dynamic linker
 * or the kernel would touch when nobody can serve the fault.
 */
#ifndef DM_PAGER_FORBIDDEN_H
#define DM_PAGER_FORBIDDEN_H

#include "os/maps.h"
#include "pager/vet.h"

dmem_result dm_check_forbidden(const struct dm_vetted *vetted, struct dm_maps *maps,
                               struct dm_error *error);

/* Returns DMEM_ERR_BAD_ADDRESS. */
dmem_result dm_forbid(struct dm_error *error, uintptr_t address, const char *reason);

#endif
