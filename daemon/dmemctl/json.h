/* The status as JSON. dmemctl(1) lists the keys, which later releases only add to. */
#ifndef DM_DMEMCTL_JSON_H
#define DM_DMEMCTL_JSON_H

#include "dmemctl/session.h"

void dm_print_json(const struct dm_session *session);

#endif
