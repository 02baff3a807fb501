#include "client/socket.h"

#include "base/error.h"
#include "os/sys.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define NAME "dmemd.sock"

void dm_socket_path(char path[PATH_MAX], const char *given)
{
    const char *folder = secure_getenv("XDG_RUNTIME_DIR");
    size_t length = 0;

    if (*given == '\0')
        given = secure_getenv("DMEM_SOCKET");
    if (given != NULL && *given != '\0') {
        if (*given != '/' && getcwd(path, PATH_MAX - 1) != NULL) {
            length = strlen(path);
            path[length++] = '/';
        }
        (void)snprintf(path + length, PATH_MAX - length, "%s", given);
    } else if (folder != NULL && *folder == '/') {
        (void)snprintf(path, PATH_MAX, "%s/" NAME, folder);
    } else {
        (void)snprintf(path, PATH_MAX, "/run/user/%u/" NAME, geteuid());
    }
}

int dm_socket_open(const char *path, struct sockaddr_un *address)
{
    size_t length = strlen(path);

    if (length >= sizeof address->sun_path)
        return -ENAMETOOLONG;
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    memcpy(address->sun_path, path, length + 1);
    return (int)dm_sys(socket, AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
}

int dm_socket_connect(const char *path)
{
    struct sockaddr_un address;
    pid_t pid;
    int fd = dm_socket_open(path, &address);

    if (fd < 0)
        return fd;
    int result = (int)dm_sys(connect, fd, &address, sizeof address);
    if (result == 0)
        result = dm_socket_peer(fd, &pid);
    if (result == 0)
        return fd;
    dm_close(&fd);
    return result;
}

const char *dm_socket_failure(int code)
{
    switch (-code) {
    case ENOENT:
    case ECONNREFUSED:
        return "no daemon is running there";
    case EACCES:
    case EPERM:
        return "it belongs to another user";
    case ENAMETOOLONG:
        return "a socket's path can have at most 107 bytes";
    case EAGAIN:
    case ETIMEDOUT:
        return "the daemon does not answer";
    case ECONNRESET:
    case EPIPE:
        return "the daemon closed the connection";
    case EPROTONOSUPPORT:
        return "the daemon speaks another version of the protocol";
    default:
        return dm_errno_text(code);
    }
}

int dm_socket_peer(int fd, pid_t *pid)
{
    struct ucred peer = {0};
    socklen_t size = sizeof peer;
    int result = (int)dm_sys(getsockopt, fd, SOL_SOCKET, SO_PEERCRED, &peer, &size);

    *pid = peer.pid;
    return result == 0 && peer.uid != geteuid() ? -EPERM : result;
}

int dm_socket_send(int fd, const struct dm_packet *packet)
{
    long sent = dm_sys(sendto, fd, packet->bytes, packet->length, MSG_DONTWAIT | MSG_NOSIGNAL);

    return sent < 0 ? (int)sent : 0;
}

int dm_socket_send_message(int fd, const struct dm_msg *message)
{
    struct dm_packet packet;

    packet.length = 0;
    (void)dm_packet_add(&packet, message);
    return dm_socket_send(fd, &packet);
}

int dm_socket_receive(int fd, struct dm_packet *packet)
{
    long got = dm_sys(recvfrom, fd, packet->bytes, DM_PACKET_MAX, MSG_DONTWAIT | MSG_TRUNC);

    packet->length = 0;
    if (got <= 0)
        return got == 0 ? -ECONNRESET : (int)got;
    if (got > DM_PACKET_MAX)
        return -EBADMSG;
    packet->length = (size_t)got;
    return dm_packet_check(packet);
}
