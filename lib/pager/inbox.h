/* Reading the kernel's messages. */
#ifndef DM_PAGER_INBOX_H
#define DM_PAGER_INBOX_H

#include "os/uffd.h"

void dm_inbox_init(void);

/* Takes a message in without changing any record: a fault becomes a task, an event is kept. */
void dm_inbox_keep(const struct dm_message *message);

/* Whether a kept event moves memory to any of `pages`. */
bool dm_inbox_has_move_to(struct dm_range pages);

/* Puts the kept events on record. Any extent may be split or freed. */
bool dm_inbox_record(void);

/* Whether the records can be trusted to match the address space. If not, another turn follows. */
bool dm_inbox_is_calm(void);

#endif
