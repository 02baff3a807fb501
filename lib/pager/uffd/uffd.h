/* Reading the kernel's messages, and the races that come with them. */
#ifndef DM_PAGER_UFFD_H
#define DM_PAGER_UFFD_H

#include "os/uffd.h"
#include "space/space.h"
#include "store/frames.h"

/* ---- inbox.c ---- */

/* Reading the kernel's messages. */

struct dm_inbox_handlers {
    void (*fault)(const struct dm_message *message);
    void (*event)(const struct dm_message *message);
    bool (*in_doubt)(void); /* whether it would help to know that no event is due */
    void (*all_in)(void);   /* none is */
};

void dm_inbox_init(const struct dm_inbox_handlers *given);

/* Turns the kernel's messages into faults, and into changes of the records. */
bool dm_inbox_read(void);

/* Takes a message in without changing any record: a fault becomes a task, an event is kept. */
void dm_inbox_keep(const struct dm_message *message);

/* Whether a kept event moves memory to any of `pages`. */
bool dm_inbox_has_move_to(struct dm_range pages);

/* Puts the kept events on record. Any extent may be split or freed. */
bool dm_inbox_record(void);

/* Whether the records can be trusted to match the address space. If not, another turn follows. */
bool dm_inbox_is_calm(void);

/* ---- settle.c ---- */

/*
 * Waiting for madvise to finish.
 *
 * The REMOVE event comes before the kernel discards the pages, and nothing tells when it has. Pages
 * moved aside in between would come back where the program expects zeros. Nor can they be dropped
 * at once: after MADV_FREE, which raises the same event, they stay, and later writes must survive.
 */

void dm_settle_init(void);

/*
 * Notes that madvise is about to act on part of a PRESENT extent. Returns true, and has not noted
 * it, if settling an earlier call changed the extent: look it up again.
 */
bool dm_settle_begin(struct dm_extent *extent, struct dm_range pages);

/* Settles it if its pages are seen to have gone. Returns whether it did, which may split it. */
bool dm_settle_try(struct dm_extent *extent);

/*
 * Makes ABSENT whatever pages a PRESENT extent that has a source has lost. If holes cannot be told
 * from pages in swap, only those in `expected` are believed. Returns false, and does nothing, if
 * the address space is changing.
 */
bool dm_settle_holes(struct dm_extent *extent, struct dm_range expected);

/* Does that where a madvise in the range is unsettled, before the pages are taken for complete. */
bool dm_settle_sources(struct dm_range pages);

/* Settles what can be, if it is time to or `at_once`. */
bool dm_settle_run(bool at_once);

/* ---- remap_race.c ---- */

/*
 * Whose pages has mremap moved aside? Another thread may have moved other grouped memory to the
 * address just before. Events are queued after the kernel has dropped its lock, so their order does
 * not tell. But a thread that moves memory is held by a further event when its REMAP is read, and
 * then it can be seen whether that memory has its pages.
 */

struct dm_remap_race {
    struct dm_range pages;
    bool had_any;       /* before the move */
    bool vacated;       /* an event has told what became of the memory on record */
    bool ruled_out;     /* the pages are its own */
    uintptr_t newcomer; /* where the records have memory that came to `pages` with none, or 0 */
};

/* Call it before mmap_changing is checked for the move. */
struct dm_remap_race dm_remap_race_expect(struct dm_range pages);

/* Takes a message that was read after the move, and keeps it in the inbox. */
void dm_remap_race_hear(struct dm_remap_race *race, const struct dm_message *message);

/* Reads the events of the changes that are under way, until the matter is clear. */
void dm_remap_race_hear_out(struct dm_remap_race *race);

/*
 * Returns false if the pages at `*taken` are those of the extent on record. If they are a
 * newcomer's, its extents depart with them, to be installed again once the events are on record,
 * and `*taken` is emptied.
 */
bool dm_remap_race_mend(const struct dm_remap_race *race, struct dm_ram *taken);

/* ---- remap.c ---- */

/*
 * Moving pages aside with mremap, where UFFDIO_MOVE cannot: before Linux 6.8, and for memory that
 * is not writable. mremap sleeps until its own event has been read, so an assistant thread makes
 * it.
 */

/* Also in a forked child. */
void dm_remap_init(void);
int dm_remap_start(void);
void dm_remap_stop(void);

/*
 * Moves pages that are inside one mapping to `*to`, a part of a REMAPPED frame, which is ordinary
 * memory afterwards. Returns -EAGAIN if mmap_changing is set, -EBUSY if they are under mlock and
 * -EFAULT if they are not inside one mapping. Events of the program's may be left in the inbox. If
 * one of those had brought other extents there, they have departed instead, and `*to` is emptied.
 */
long dm_remap_aside(struct dm_range pages, struct dm_ram *to);

/* Takes away the page table of a window that has no pages. Returns whether it did. */
bool dm_remap_page_table(struct dm_range window);

#endif
