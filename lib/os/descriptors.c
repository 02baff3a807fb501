#include "os/descriptors.h"

#include "os/sys.h"

#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define CLOSE_UNSHARE 2
#define PIDFD_OF_THREAD O_EXCL
#define SOCKET_TYPE (SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK)

union control {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(DM_HANDOVER_BATCH * sizeof(int))];
};

static _Thread_local bool at_hand __attribute__((tls_model("initial-exec")));

bool dm_descriptors_at_hand(void)
{
    return at_hand;
}

void dm_descriptors_set_at_hand(bool value)
{
    at_hand = value;
}

/* Containers forbid unshare(CLONE_FILES), but allow this. */
long dm_descriptors_go_private(int (*next_kept)(int from))
{
    long result = dm_sys(close_range, INT_MAX, INT_MAX, CLOSE_UNSHARE);

    at_hand = result == 0;
    /* Sanitizers report on standard error, from any thread. */
    for (int from = DM_SANITIZED ? STDERR_FILENO + 1 : 0; result == 0;) {
        int kept = next_kept(from);
        if (kept != from)
            result = dm_sys(close_range, from, kept < 0 ? INT_MAX : kept - 1, 0);
        if (kept < 0)
            break;
        from = kept + 1;
    }
    return result;
}

int dm_descriptor_take(int thread, int fd)
{
    if (dm_sys_is_filtered())
        return -EPERM;

    int owner = (int)dm_sys(pidfd_open, thread, PIDFD_OF_THREAD);
    if (owner == -EINVAL)
        owner = (int)dm_sys(pidfd_open, getpid(), 0);
    int copy = owner < 0 ? owner : (int)dm_sys(pidfd_getfd, owner, fd, 0);
    dm_close(&owner);
    return copy;
}

static uint64_t inode_of(int fd)
{
    struct stat status;

    return fd >= 0 && fstat(fd, &status) == 0 ? status.st_ino : 0;
}

long dm_handover_listen(struct dm_handover *handover)
{
    int fd = (int)dm_sys(socket, AF_UNIX, SOCKET_TYPE, 0);

    *handover = (struct dm_handover){.pid = getpid(),
                                     .thread = gettid(),
                                     .size = sizeof handover->address,
                                     .address.sun_family = AF_UNIX};
    /* With no name given, the kernel picks an abstract one. */
    long result = fd < 0 ? fd : dm_sys(bind, fd, &handover->address, sizeof(sa_family_t));
    if (result == 0)
        result = dm_sys(listen, fd, 16);
    if (result == 0)
        result = dm_sys(getsockname, fd, &handover->address, &handover->size);
    handover->listener = fd;
    handover->spare = result < 0 ? (int)result : (int)dm_sys(socket, AF_UNIX, SOCKET_TYPE, 0);
    handover->spare_inode = inode_of(handover->spare);
    result = handover->spare < 0 ? handover->spare : 0;
    if (result < 0)
        dm_handover_close(handover);
    return result;
}

void dm_handover_close(struct dm_handover *handover)
{
    dm_close(&handover->listener);
    dm_close(&handover->spare);
}

/* Anyone can connect to an abstract name. A child in a new PID namespace sees its parent as 0. */
static bool is_ours(int socket, const struct dm_handover *handover)
{
    struct ucred peer = {0};
    socklen_t size = sizeof peer;

    if (dm_sys(getsockopt, socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) < 0)
        return false;
    return peer.pid == handover->pid || (peer.pid == 0 && getppid() == 0 && peer.uid == geteuid());
}

int dm_handover_accept(struct dm_handover *handover)
{
    /* So a process that could listen has a descriptor to accept with. */
    dm_close(&handover->spare);
    for (;;) {
        int fd = (int)dm_sys(accept4, handover->listener, 0, 0, SOCK_CLOEXEC | SOCK_NONBLOCK);
        if (fd < 0 || is_ours(fd, handover))
            return fd;
        dm_close(&fd);
    }
}

/* Takes `fd` over. */
static int connect_with(int fd, const struct dm_handover *handover)
{
    long result = fd < 0 ? fd : dm_sys(connect, fd, &handover->address, handover->size);

    if (result == 0 && is_ours(fd, handover))
        return fd;
    dm_close(&fd);
    return result < 0 ? (int)result : -ECONNREFUSED;
}

/* An abstract name is looked up in the network namespace in which the socket was made. */
int dm_handover_connect(const struct dm_handover *handover)
{
    int fd = connect_with((int)dm_sys(socket, AF_UNIX, SOCKET_TYPE, 0), handover);

    if (fd != -ECONNREFUSED)
        return fd;
    fd = dm_descriptor_take(handover->thread, handover->spare);
    if (fd >= 0 && inode_of(fd) == handover->spare_inode)
        return connect_with(fd, handover);
    dm_close(&fd);
    return -ENETUNREACH;
}

static long exchange(long number, int socket, union control *control, size_t count, int flags)
{
    char byte = 0;
    struct iovec data = {&byte, 1};
    struct msghdr message = {.msg_iov = &data,
                             .msg_iovlen = 1,
                             .msg_control = control,
                             .msg_controllen = CMSG_SPACE(count * sizeof(int))};
    long result = -1;

    /* A call that fails has moved nothing, and a child that gives up here loses its store. */
    for (int tries = 0; result < 0 && tries < 3; tries++)
        result = dm_syscall(number, (long[6]){socket, (long)&message, flags});
    return result < 0 ? result : 0;
}

long dm_handover_send(int socket, const int *fds, size_t count)
{
    union control control = {.bytes = {0}};

    control.header = (struct cmsghdr){.cmsg_len = CMSG_LEN(count * sizeof *fds),
                                      .cmsg_level = SOL_SOCKET,
                                      .cmsg_type = SCM_RIGHTS};
    memcpy(control.bytes + CMSG_LEN(0), fds, count * sizeof *fds);
    return exchange(SYS_sendmsg, socket, &control, count, MSG_NOSIGNAL);
}

long dm_handover_receive(int socket, int *fds, size_t count)
{
    union control control = {.bytes = {0}};
    long result = exchange(SYS_recvmsg, socket, &control, count, MSG_CMSG_CLOEXEC);
    size_t arrived = dm_min(dm_less(control.header.cmsg_len, CMSG_LEN(0)), count * sizeof *fds);

    memset(fds, -1, count * sizeof *fds);
    memcpy(fds, control.bytes + CMSG_LEN(0), arrived);
    return result == 0 && arrived < count * sizeof *fds ? -EMFILE : result;
}
