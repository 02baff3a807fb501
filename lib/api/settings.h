/* Options and variables, and the features that they name. */
#ifndef DM_API_SETTINGS_H
#define DM_API_SETTINGS_H

#include "pager/pager.h"

#include <directmemory/runtime.h>

dmem_result dm_settings_read(struct dm_settings *settings, const dmem_options *options,
                             struct dm_error *error);

/* Writes a line for each DMEM_CAP_ bit that `present` lacks. */
void dm_settings_advise(unsigned present, unsigned disabled, char *text, size_t size);

#endif
