#include "dmemd/listener.h"

#include "client/socket.h"
#include "dmemd/requests.h"
#include "os/sys.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

/* For the daemon's own files, and for saying no. */
#define SPARE_DESCRIPTORS 32

/* So that no process can take every place. */
#define CONNECTIONS_EACH 8

static size_t raise_descriptor_limit(void)
{
    struct rlimit limit = {0};

    getrlimit(RLIMIT_NOFILE, &limit);
    limit.rlim_cur = dm_min(limit.rlim_max, DM_PEERS_MAX + SPARE_DESCRIPTORS);
    setrlimit(RLIMIT_NOFILE, &limit);
    getrlimit(RLIMIT_NOFILE, &limit);
    return dm_less(limit.rlim_cur, SPARE_DESCRIPTORS);
}

/* The lock is held until the process ends, however it ends. Returns the cause of a failure. */
static const char *take_over(const char *path)
{
    char lock_path[PATH_MAX];
    struct stat status;

    if (lstat(path, &status) == 0 && !S_ISSOCK(status.st_mode))
        return "a file that is not a socket is in the way";
    snprintf(lock_path, sizeof lock_path, "%s.lock", path);
    int lock = open(lock_path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (lock < 0 && errno == ENOENT)
        return "its folder does not exist; set XDG_RUNTIME_DIR, or use --socket";
    if (lock < 0)
        return dm_errno_text(errno);
    if (flock(lock, LOCK_EX | LOCK_NB) != 0)
        return errno == EWOULDBLOCK ? "another dmemd is running there" : dm_errno_text(errno);

    int probe = dm_socket_connect(path);
    if (probe == -ECONNREFUSED)
        unlink(path);
    dm_close(&probe);
    return NULL;
}

static const char *listen_on(struct dm_listener *listener)
{
    struct sockaddr_un address;

    listener->fd = dm_socket_open(listener->path, &address);
    if (listener->fd < 0)
        return dm_socket_failure(listener->fd);
    const char *failure = take_over(listener->path);
    if (failure != NULL)
        return failure;
    umask(0177);
    if (bind(listener->fd, (struct sockaddr *)&address, sizeof address) != 0 ||
        listen(listener->fd, SOMAXCONN) != 0)
        return dm_errno_text(errno);
    return NULL;
}

bool dm_listener_open(struct dm_listener *listener, const char *path, struct dm_error *error)
{
    *listener = (struct dm_listener){.path = path, .peers_max = raise_descriptor_limit()};
    const char *failure = listen_on(listener);

    if (failure != NULL)
        dm_fail(error, DMEM_ERR_IO, "cannot listen on %s: %s", path, failure);
    return failure == NULL;
}

void dm_listener_close(struct dm_listener *listener)
{
    unlink(listener->path);
    dm_close(&listener->fd);
}

/* Processes in a namespace that the daemon cannot see into all have the number 0. */
static bool has_room_for(const struct dm_listener *listener, const struct dm_daemon *daemon,
                         pid_t pid)
{
    size_t own = 0;

    for (size_t i = 0; i < daemon->peer_count; i++)
        own += pid != 0 && daemon->peers[i]->pid == pid;
    return own < CONNECTIONS_EACH && daemon->peer_count < listener->peers_max;
}

bool dm_listener_accept(const struct dm_listener *listener, struct dm_daemon *daemon)
{
    int fd = accept4(listener->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    pid_t pid;

    if (fd < 0)
        return false;
    if (dm_socket_peer(fd, &pid) == 0) {
        if (has_room_for(listener, daemon, pid) && dm_peer_add(daemon, fd, pid) != NULL)
            return true;
        dm_requests_reply(fd, DM_OUTCOME_REFUSED, "dmemd has too many connections");
    }
    close(fd);
    return true;
}
