#include "os/anchors.h"

#include "os/descriptors.h"
#include "os/sys.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define DEVICE "/dev/userfaultfd"
#define FOLDER_FLAGS (O_PATH | O_DIRECTORY | O_CLOEXEC)

static char store_folder[PATH_MAX];
static const char *const folders[] = {
    [DM_ANCHOR_PROC] = "/proc", [DM_ANCHOR_SYS] = "/sys", [DM_ANCHOR_STORE] = store_folder};

static int fds[DM_ANCHORS] = {-1, -1, -1, -1, -1};
static struct stat suspended_device;

int dm_anchor_fd(enum dm_anchor anchor)
{
    return dm_descriptors_at_hand() ? fds[anchor] : -1;
}

/* What is left of `path` below `folder`, or null if it is elsewhere. */
static const char *below(const char *folder, const char *path)
{
    size_t length = strlen(folder);

    if (strncmp(path, folder, length) != 0)
        return NULL;
    if (path[length] == '\0')
        return ".";
    return path[length] == '/' ? path + length + 1 : NULL;
}

int dm_open(const char *path, int flags)
{
    long fd = dm_sys(openat, AT_FDCWD, path, flags | O_CLOEXEC);

    if (fd != -ENOENT && fd != -ENOTDIR && fd != -EACCES)
        return (int)fd;
    for (enum dm_anchor anchor = 0; anchor < DM_COUNT(folders); anchor++) {
        const char *rest = dm_anchor_fd(anchor) >= 0 ? below(folders[anchor], path) : NULL;
        if (rest != NULL)
            return (int)dm_sys(openat, fds[anchor], rest, flags | O_CLOEXEC);
    }
    return (int)fd;
}

int dm_proc_open(const char *path_below_proc, int flags)
{
    char path[128];

    if ((size_t)snprintf(path, sizeof path, "/proc/%s", path_below_proc) >= sizeof path)
        return -ENAMETOOLONG;
    return dm_open(path, flags);
}

static bool cast(enum dm_anchor anchor, const char *path, int flags)
{
    int fd = dm_open(path, flags);

    if (fd < 0)
        return false;
    dm_close(&fds[anchor]);
    fds[anchor] = fd;
    return true;
}

void dm_anchor_store(const char *folder)
{
    if (dm_descriptors_at_hand() &&
        (fds[DM_ANCHOR_STORE] < 0 || strcmp(folder, store_folder) != 0) &&
        cast(DM_ANCHOR_STORE, folder, FOLDER_FLAGS))
        (void)snprintf(store_folder, sizeof store_folder, "%s", folder);
}

/* A copy of any other standard error would keep its reader waiting after the program closed it. */
static int find_journal(void)
{
    const char *stream = secure_getenv("JOURNAL_STREAM");
    struct stat status;
    char own[48];

    if (stream == NULL || fstat(STDERR_FILENO, &status) != 0 || !S_ISSOCK(status.st_mode))
        return -1;
    (void)snprintf(own, sizeof own, "%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
    return strcmp(stream, own) == 0 ? STDERR_FILENO : -1;
}

void dm_anchors_init(const char *store)
{
    memset(fds, -1, sizeof fds);
    (void)snprintf(store_folder, sizeof store_folder, "%s", store);
    fds[DM_ANCHOR_JOURNAL] = find_journal();
}

void dm_anchors_open(bool device)
{
    for (enum dm_anchor anchor = 0; anchor < DM_COUNT(folders); anchor++) {
        if (fds[anchor] < 0)
            (void)cast(anchor, folders[anchor], FOLDER_FLAGS);
    }
    if (device && fds[DM_ANCHOR_DEVICE] < 0)
        (void)cast(DM_ANCHOR_DEVICE, DEVICE, O_RDWR);
}

int dm_anchors_next_fd(int from)
{
    int lowest = -1;

    for (size_t i = 0; i < DM_ANCHORS; i++) {
        if (fds[i] >= from && (lowest < 0 || fds[i] < lowest))
            lowest = fds[i];
    }
    return lowest;
}

static size_t gather(int batch[DM_ANCHORS])
{
    size_t count = 0;

    for (size_t i = 0; i < DM_ANCHORS; i++) {
        if (fds[i] >= 0)
            batch[count++] = fds[i];
    }
    return count;
}

long dm_anchors_send(int socket)
{
    int batch[DM_ANCHORS];
    size_t count = gather(batch);

    return count == 0 ? 0 : dm_handover_send(socket, batch, count);
}

long dm_anchors_receive(int socket)
{
    int batch[DM_ANCHORS];
    size_t count = gather(batch);
    long result = count == 0 ? 0 : dm_handover_receive(socket, batch, count);

    for (size_t i = DM_ANCHORS; i-- > 0;) {
        if (fds[i] >= 0)
            fds[i] = batch[--count];
    }
    return result;
}

void dm_anchors_close_copies(void)
{
    for (size_t i = 0; i < DM_ANCHORS; i++) {
        int copy = fds[i];
        dm_close(&copy);
    }
}

void dm_anchors_close(void)
{
    for (size_t i = 0; i < DM_ANCHORS; i++)
        dm_close(&fds[i]);
}

static bool is_same(const struct stat *a, const struct stat *b)
{
    return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

static bool leads_to(const char *path, int flags, int anchor)
{
    struct stat kept, found;

    if (anchor < 0)
        return true;
    int fd = (int)dm_sys(openat, AT_FDCWD, path, flags);
    bool same =
        fd >= 0 && fstat(fd, &found) == 0 && fstat(anchor, &kept) == 0 && is_same(&kept, &found);
    dm_close(&fd);
    return same;
}

bool dm_anchors_are_replaceable(void)
{
    for (size_t i = 0; i < DM_COUNT(folders); i++) {
        if (!leads_to(folders[i], FOLDER_FLAGS, fds[i]))
            return false;
    }
    return leads_to(DEVICE, O_RDWR | O_CLOEXEC, fds[DM_ANCHOR_DEVICE]);
}

void dm_anchors_suspend(void)
{
    int *device = &fds[DM_ANCHOR_DEVICE];

    for (size_t i = 0; i < DM_ANCHORS; i++) {
        if (i != DM_ANCHOR_DEVICE)
            dm_close(&fds[i]);
    }
    /* In the place of a closed standard stream, the program would take it for that. */
    if (geteuid() != 0 || *device <= STDERR_FILENO || fstat(*device, &suspended_device) != 0)
        dm_close(device);
}

void dm_anchors_resume(void)
{
    int *device = &fds[DM_ANCHOR_DEVICE];
    struct stat status;

    if (*device >= 0 && (fstat(*device, &status) != 0 || !is_same(&status, &suspended_device)))
        *device = -1;
    if (fds[DM_ANCHOR_JOURNAL] < 0 && find_journal() >= 0)
        fds[DM_ANCHOR_JOURNAL] = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
}
