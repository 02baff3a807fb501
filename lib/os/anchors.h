/*
 * What the runtime needs from the file system is opened at its start, kept in its own table and
 * handed to forked children. So it stays within reach after chroot, setuid or a change of mounts.
 */
#ifndef DM_OS_ANCHORS_H
#define DM_OS_ANCHORS_H

#include "base/common.h"

enum dm_anchor {
    DM_ANCHOR_PROC,
    DM_ANCHOR_SYS,
    DM_ANCHOR_STORE,   /* its folder */
    DM_ANCHOR_DEVICE,  /* /dev/userfaultfd */
    DM_ANCHOR_JOURNAL, /* standard error, if that is journald's socket */
    DM_ANCHORS
};

/*
 * Opens `path`, or, if that is out of reach and an anchor leads there, opens it from the anchor.
 * Any thread may call these, but only those with the runtime's table have anchors. They add
 * O_CLOEXEC, and return a descriptor or a negative errno.
 */
int dm_open(const char *path, int flags);
int dm_proc_open(const char *path_below_proc, int flags);

/* The descriptor, or -1 if there is none in this thread's table. */
int dm_anchor_fd(enum dm_anchor anchor);

/* Moves the store's anchor. If the folder cannot be opened, it stays as it is. */
void dm_anchor_store(const char *folder);

/* Before the runtime's table is copied from the program's, on a thread that may call getenv. */
void dm_anchors_init(const char *store);

/* In the runtime's table: opens those that are missing. */
void dm_anchors_open(bool device);

/* The lowest descriptor from `from` up, or -1. */
int dm_anchors_next_fd(int from);

/* ---- Forking ---- */

long dm_anchors_send(int socket);

/* Whatever it returns, none is left with a descriptor of the parent's table. */
long dm_anchors_receive(int socket);

/* Closes the descriptors in the caller's table, once the runtime has a copy of that. */
void dm_anchors_close_copies(void);

/* Closes them for good, in a child that has them in the caller's table. */
void dm_anchors_close(void);

/* Whether this process could open them all again. */
bool dm_anchors_are_replaceable(void);

/*
 * For a child that starts no thread yet. It closes them, except that root keeps the device, as it
 * may be about to give up its privilege. Resuming checks that the program has left that alone.
 */
void dm_anchors_suspend(void);
void dm_anchors_resume(void);

#endif
