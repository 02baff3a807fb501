/*
 * The runtime's threads have a descriptor table of their own. So the program cannot close the
 * userfaultfd, which would turn evicted pages into zeros, nor have its own files mistaken for the
 * store. A socket that lives for one handover carries descriptors between the two tables.
 */
#ifndef DM_OS_DESCRIPTORS_H
#define DM_OS_DESCRIPTORS_H

#include "base/common.h"

#include <sys/socket.h>
#include <sys/un.h>

/*
 * Gives this thread, and those that it starts, a table of its own, and closes all in it but those
 * that `next_kept` names: it returns the lowest one to keep from `from` up, or -1.
 */
long dm_descriptors_go_private(int (*next_kept)(int from));

/* Whether the runtime's descriptors are in this thread's table. dm_thread_start passes that on. */
bool dm_descriptors_at_hand(void);
void dm_descriptors_set_at_hand(bool value);

/*
 * Copies a descriptor from the table of another thread of this process. It gives -EPERM under a
 * seccomp filter, and before Linux 6.9 it can only look in the main thread's table.
 */
int dm_descriptor_take(int thread, int fd);

struct dm_handover {
    int listener; /* in the program's table */
    int spare;    /* there too: a socket in the listener's network namespace */
    uint64_t spare_inode;
    int pid, thread;
    socklen_t size;
    struct sockaddr_un address;
};

/* On the program's side. Accepting does not wait, and works in a forked child too. */
long dm_handover_listen(struct dm_handover *handover);
int dm_handover_accept(struct dm_handover *handover);
void dm_handover_close(struct dm_handover *handover);

/* On the runtime's side. It gives -ENETUNREACH if the listener's namespace is out of reach. */
int dm_handover_connect(const struct dm_handover *handover);

#define DM_HANDOVER_BATCH 250

/* One batch. Descriptors that do not arrive are -1. */
long dm_handover_send(int socket, const int *fds, size_t count);
long dm_handover_receive(int socket, int *fds, size_t count);

#endif
