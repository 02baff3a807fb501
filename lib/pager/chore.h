/* Work on extents or files that may block or fault, and so is done by a worker. */
#ifndef DM_PAGER_CHORE_H
#define DM_PAGER_CHORE_H

#include "os/workers.h"
#include "space/space.h"

struct dm_chore {
    struct dm_job job;
    struct dm_list link; /* among those under way */
    struct dm_list
        extents;           /* in place, and not moved aside meanwhile; they may be split or freed */
    struct dm_list images; /* or aside, and so in transfer */
    void (*run)(struct dm_chore *chore);
    void (*conclude)(struct dm_chore *chore); /* in a turn; may be null */

    /* What the extent was when the chore began. The worker may look at nothing else. */
    uintptr_t data;
    size_t size;
    struct dm_source *source;
    uint64_t offset;

    struct dm_ram scratch;
    void *context;
    long result;
};

void dm_chores_init(void);

/* Takes an extent that is in RAM, or just a source. */
struct dm_chore *dm_chore_for(struct dm_extent *extent);
struct dm_chore *dm_chore_for_source(struct dm_source *source);

void dm_chore_post(struct dm_chore *chore, void (*work)(struct dm_chore *),
                   void (*conclude)(struct dm_chore *));

/* Those under way, and their number. */
struct dm_list *dm_chores(void);
size_t dm_chores_under_way(void);

/* In a forked child, where they will never end. */
void dm_chores_abandon(void);

#endif
