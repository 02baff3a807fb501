/* The doctor's examination of the store, by using it. */
#ifndef DM_DMEMCTL_TRIAL_H
#define DM_DMEMCTL_TRIAL_H

#include <stddef.h>

/* `folder` is "" with no disk. */
void dm_examine_room(const char *folder);

/* Evicts and loads a group that fits in `memory`. */
void dm_examine_round_trip(size_t memory);

/* Starts the runtime anew with each setting that needs a library. */
void dm_examine_libraries(void);

#endif
