#include "dmemd/daemon.h"

#include "os/sys.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct dm_peer *dm_peer_find(const struct dm_daemon *daemon, uint64_t id)
{
    for (size_t i = 0; i < daemon->peer_count; i++) {
        if (daemon->peers[i]->id == id && daemon->peers[i]->fd >= 0)
            return daemon->peers[i];
    }
    return NULL;
}

struct dm_peer *dm_peer_add(struct dm_daemon *daemon, int fd, pid_t pid)
{
    struct dm_peer *peer = daemon->peer_count < DM_PEERS_MAX ? malloc(sizeof *peer) : NULL;

    if (peer == NULL)
        return NULL;
    *peer = (struct dm_peer){.id = ++daemon->last_id, .fd = fd, .pid = pid};
    daemon->peers[daemon->peer_count++] = peer;
    return peer;
}

void dm_peers_sweep(struct dm_daemon *daemon)
{
    size_t kept = 0;

    for (size_t i = 0; i < daemon->peer_count; i++) {
        if (daemon->peers[i]->fd >= 0)
            daemon->peers[kept++] = daemon->peers[i];
        else
            free(daemon->peers[i]);
    }
    daemon->peer_count = kept;
}

void dm_peer_identify(struct dm_peer *peer)
{
    char link[64];
    char text[PATH_MAX];

    snprintf(link, sizeof link, "/proc/%d/comm", peer->pid);
    long length = dm_read_text(link, text, sizeof peer->command + 1);
    /* Its last byte is a newline. */
    snprintf(peer->command, sizeof peer->command, "%.*s", length > 0 ? (int)length - 1 : 0, text);

    snprintf(link, sizeof link, "/proc/%d/exe", peer->pid);
    length = readlink(link, text, sizeof text - 1);
    text[length > 0 ? length : 0] = '\0';
    char *deleted = strstr(text, " (deleted)");
    if (deleted != NULL)
        *deleted = '\0';
    snprintf(peer->executable, sizeof peer->executable, "%.*s", NAME_MAX, basename(text));
}

/* The command names a script better than its interpreter does, but the kernel cuts it short. */
const char *dm_peer_name(const struct dm_peer *peer)
{
    bool same = strncmp(peer->executable, peer->command, sizeof peer->command - 1) == 0;

    return same ? peer->executable : peer->command;
}
