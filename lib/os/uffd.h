/*
 * The process's userfaultfd.
 *
 * While the program is changing its address space, from before the change until its event has been
 * read, every operation here that changes pages gives -EAGAIN. The kernel calls that mmap_changing.
 * It keeps pages from going to, or being taken from, a mapping that is no longer the one on record.
 */
#ifndef DM_OS_UFFD_H
#define DM_OS_UFFD_H

#include "base/common.h"

enum dm_message_kind {
    DM_MESSAGE_NONE,
    DM_MESSAGE_MISSING,   /* a thread touched a page that is not there */
    DM_MESSAGE_PROTECTED, /* a thread wrote to a protected page */
    DM_MESSAGE_REMOVE,    /* MADV_DONTNEED or MADV_FREE is about to act on the range */
    DM_MESSAGE_UNMAP,     /* the range has been unmapped */
    DM_MESSAGE_REMAP      /* the range has been moved to `to` */
};

struct dm_message {
    enum dm_message_kind kind;
    bool write;
    bool after_calm; /* mmap_changing has been clear since the event before this one */
    uint32_t thread;
    struct dm_range range; /* of a fault: its page */
    uintptr_t to;          /* of a fault: the exact address, if the kernel tells it */
};

/* Where a REMAP has moved its range. Of any other message, an empty range. */
static inline struct dm_range dm_message_target(const struct dm_message *message)
{
    if (message->kind != DM_MESSAGE_REMAP)
        return (struct dm_range){0, 0};
    return dm_shifted(message->range, message->to);
}

/* How far an operation got, and the negative errno that stopped it short, or 0. */
struct dm_progress {
    size_t done;
    long error;
};

/* Opens it with the DMEM_CAP_ bits in `*features` that the kernel has, and clears the others. */
long dm_uffd_open(unsigned *features);
void dm_uffd_close(void);
int dm_uffd_fd(void);

/* In a forked child: forgets the parent's descriptors. Until it is opened, what is mapped counts as
 * registered. */
void dm_uffd_forget(void);

/* Closes the descriptor in the caller's table, once the runtime has a copy of that. */
void dm_uffd_close_copy(void);

/* Returns false if there is no message. */
bool dm_uffd_read(struct dm_message *message);

/* Waits for one, but only a moment. */
void dm_uffd_await_message(void);

/* Keeps mmap_changing set while events have been read but are not on record yet. */
void dm_uffd_set_unrecorded(bool unrecorded);

/* Whether mmap_changing is set. */
bool dm_uffd_mmap_changing(void);

/* The same, but for events that have been read. */
bool dm_uffd_events_are_due(void);

long dm_uffd_register(struct dm_range pages);
long dm_uffd_unregister(struct dm_range pages);

/*
 * Whether any of a range is registered, even while mmap_changing is set. If not, asking leaves it
 * registered elsewhere, with no events, unless `undo` is given.
 */
bool dm_uffd_is_registered(struct dm_range pages, bool undo);

/*
 * Maps copies of the pages at `from`, or the shared zero page if that is 0, where `pages` has none.
 * Pages that are there stay as they are, and set `*met`. Wakes nobody.
 */
long dm_uffd_fill(struct dm_range pages, uintptr_t from, bool protect, bool *met);

/* Whether a copy may take the place of a guard region's marker, as older kernels let it. */
bool dm_uffd_overwrites_guards(void);

/* Maps the zero page at the first of `pages`, and after it as far as one attempt gets. */
long dm_uffd_fill_some(struct dm_range pages);

/* Maps the zero page in the holes of at most a window, most of whose pages are there. */
long dm_uffd_fill_holes(struct dm_range pages);

/* Moves pages, and holes, to a registered range. It drops write protection, and wakes nobody. */
struct dm_progress dm_uffd_move(uintptr_t to, uintptr_t from, size_t size);

/*
 * Parts of a mapping merge again only if they share an anon_vma, and mremap fails across parts that
 * have not. This gives the mapping at `page` one, its neighbour's if it can, and changes no page.
 */
void dm_uffd_anchor(uintptr_t page);

/* Lifting protection wakes the threads that wait for that. */
long dm_uffd_protect(struct dm_range pages, bool protect);

/* Makes accesses raise SIGBUS until the pages are filled. */
long dm_uffd_poison(struct dm_range pages);

void dm_uffd_wake(struct dm_range pages);

#endif
