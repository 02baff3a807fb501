/* The daemon's socket, from either end. No call waits, and failures are a negative errno. */
#ifndef DM_CLIENT_SOCKET_H
#define DM_CLIENT_SOCKET_H

#include "client/protocol.h"

#include <limits.h>
#include <sys/socket.h>
#include <sys/un.h>

/* Gives the absolute form of `given`, or if that is empty, of DMEM_SOCKET or the default. */
void dm_socket_path(char path[PATH_MAX], const char *given);

/* Opens a socket of the right kind, and fills in the address of `path`. */
int dm_socket_open(const char *path, struct sockaddr_un *address);

/* Returns a descriptor, or -EPERM if the daemon is another user's. */
int dm_socket_connect(const char *path);

/* Says in words why dm_socket_connect failed. */
const char *dm_socket_failure(int code);

/* Gives the process at the other end. Returns -EPERM if it is another user's. */
int dm_socket_peer(int fd, pid_t *pid);

/* -EAGAIN means that the other end is behind with its reading. */
int dm_socket_send(int fd, const struct dm_packet *packet);
int dm_socket_send_message(int fd, const struct dm_msg *message);

/* Gives a packet that has passed dm_packet_check, -EAGAIN, or -ECONNRESET at the end. */
int dm_socket_receive(int fd, struct dm_packet *packet);

#endif
