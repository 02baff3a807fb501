/*
 * Whose pages has mremap moved aside? Another thread may have moved other grouped memory to the
 * address just before. Events are queued after the kernel has dropped its lock, so their order does
 * not tell. But a thread that moves memory is held by a further event when its REMAP is read, and
 * then it can be seen whether that memory has its pages.
 */
#ifndef DM_PAGER_MIXUP_H
#define DM_PAGER_MIXUP_H

#include "os/uffd.h"
#include "store/frames.h"

struct dm_mixup {
    struct dm_range pages;
    bool had_any;       /* before the move */
    bool vacated;       /* an event has told what became of the memory on record */
    bool ruled_out;     /* the pages are its own */
    uintptr_t newcomer; /* where the records have memory that came to `pages` with none, or 0 */
};

/* Call it before the guard is checked for the move. */
struct dm_mixup dm_mixup_expect(struct dm_range pages);

/* Takes a message that was read after the move, and keeps it in the inbox. */
void dm_mixup_hear(struct dm_mixup *mixup, const struct dm_message *message);

/* Reads the events of the changes that are under way, until the matter is clear. */
void dm_mixup_hear_out(struct dm_mixup *mixup);

/*
 * Returns false if the pages at `*taken` are those of the extent on record. If they are a
 * newcomer's, its extents depart with them, to be installed again once the events are on record,
 * and `*taken` is emptied.
 */
bool dm_mixup_mend(const struct dm_mixup *mixup, struct dm_ram *taken);

#endif
