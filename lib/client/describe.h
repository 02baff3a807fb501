/* This process as dmemctl sees it. */
#ifndef DM_CLIENT_DESCRIBE_H
#define DM_CLIENT_DESCRIBE_H

#include "client/protocol.h"

/* Answers a DESCRIBE: the totals, the pools, and as many named groups above `after` as fit. */
void dm_describe(struct dm_packet *packet, uint64_t peer, uint64_t after);

#endif
