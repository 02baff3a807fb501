/* Freezing the records for a fork, and paging again in the child. */
#ifndef DM_PAGER_FORK_H
#define DM_PAGER_FORK_H

#include "base/error.h"
#include "space/space.h"

#include <stdbool.h>

/* ---- fork.c ---- */

/* At the end of a turn: hands the files over. Returns false if the fork must wait for more. */
bool dm_fork_is_ready(void);

/* ---- frozen.c ---- */

/*
 * Serving faults while a fork is under way.
 *
 * The child gets the records as they are at some instant that the pager cannot choose, so none may
 * change. Yet faults and events must be served, because the C library takes malloc's locks after
 * the prepare handler has run. So messages go to a journal that each process replays afterwards,
 * and faults are served a page at a time, which leaves pages mapped in extents that are not
 * PRESENT.
 */

bool dm_frozen_init(void);
void dm_frozen_stop(void);

/* At the end of a turn. */
void dm_frozen_begin(void);

/* Takes the place of a turn. Returns true once the fork is over and the journal replayed. */
bool dm_frozen_turn(void);

/* In the child: replays the events that came before the fork, and starts an empty journal. */
void dm_frozen_inherit(void);

/* Reads messages and serves faults, with no delay. Returns false if one must be tried again. */
bool dm_frozen_serve(void);

/* Where a copy of a page of an extent that is missing can be had; 0 if it cannot be read. */
uintptr_t dm_frozen_fetch(const struct dm_extent *extent, uintptr_t page);

/* ---- adopt.c ---- */

/* A forked child takes over its parent's records, less what belonged to the parent's threads. */

/* Once it has been handed the files. */
void dm_adopt_records(void);

/* ---- restart.c ---- */

/* A forked child starts paging again, or else reads its memory back and does without. */

/* One try, with the records frozen and the pager's lock held. */
dmem_result dm_start_paging(struct dm_error *error);

/* Returns whether it pages. */
bool dm_restart_in_child(void);

#endif
