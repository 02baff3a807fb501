/* What `dmemctl run` and the library that it preloads agree on. */
#ifndef DM_PRELOAD_RUN_H
#define DM_PRELOAD_RUN_H

#include "base/error.h"

/* Decimal numbers, of nanoseconds and of bytes. Without either, the library does nothing. */
#define DM_RUN_IDLE "DMEM_RUN_IDLE"
#define DM_RUN_WORKING_SET "DMEM_RUN_WORKING_SET"

/*
 * Tries the settings and the kernel, without starting a thread or making a store. A failure names
 * the remedy. dmemctl finds this with dlsym.
 */
dmem_result dmem_run_check(size_t working_set, struct dm_error *error);

#endif
