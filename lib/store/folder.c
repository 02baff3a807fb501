#include "store/folder.h"

#include "os/memory.h"
#include "os/sys.h"
#include "store/files.h"

#include <directmemory/runtime.h>

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

#define REMEDY                                                                             \
    "Set DMEM_STORE_DIR to a writable folder on a real disk, or DMEM_DISK_STORE=0 with a " \
    "DMEM_RAM_STORE"
#define IN_MEMORY (-EMEDIUMTYPE)

/* The path is made absolute: the program may change its directory before it forks. */
static void list(struct dm_folders *folders, const char *path, const char *below)
{
    char here[PATH_MAX] = "";

    if (path[0] != '/' && getcwd(here, sizeof here) == NULL)
        here[0] = '\0';
    int length = snprintf(folders->paths[folders->count], PATH_MAX, "%s%s%s%s", here,
                          here[0] != '\0' ? "/" : "", path, below);
    if (length >= PATH_MAX)
        (void)snprintf(folders->paths[folders->count], PATH_MAX, "%s", path);
    folders->count++;
}

void dm_folders_list(struct dm_folders *folders, const char *chosen)
{
    const char *cache = secure_getenv("XDG_CACHE_HOME");
    const char *home = secure_getenv("HOME");

    folders->count = 0;
    folders->own = -1;
    if (chosen[0] != '\0') {
        list(folders, chosen, "");
        return;
    }
    /* /var/tmp comes first because it is local, where a home folder may be on the network. */
    list(folders, "/var/tmp", "");
    if (cache != NULL && cache[0] == '/')
        list(folders, cache, "");
    if (home != NULL && home[0] == '/') {
        folders->own = folders->count;
        list(folders, home, "/.cache");
    }
    list(folders, "/tmp", "");
}

static int create_and_unlink(int folder)
{
    char name[64];
    int fd = -EEXIST;

    for (int tries = 0; fd == -EEXIST && tries < 100; tries++) {
        (void)snprintf(name, sizeof name, ".directmemory-%d-%llx", getpid(),
                       (unsigned long long)dm_now());
        fd = (int)dm_sys(openat, folder, name, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    }
    long result = fd < 0 ? fd : dm_sys(unlinkat, folder, name, 0);
    if (result < 0)
        dm_close(&fd);
    return result < 0 ? (int)result : fd;
}

/*
 * btrfs passes direct I/O of compressed data through the page cache, and compresses no file that it
 * overwrites in place. It takes that flag only while the file is empty and has neither of the
 * others.
 */
static void overwrite_in_place(int fd)
{
    int flags = 0;

    if (dm_sys(ioctl, fd, FS_IOC_GETFLAGS, &flags) < 0)
        return;
    if (flags & (FS_COMPR_FL | FS_NOCOMP_FL)) {
        flags &= ~(FS_COMPR_FL | FS_NOCOMP_FL);
        (void)dm_sys(ioctl, fd, FS_IOC_SETFLAGS, &flags);
    }
    flags |= FS_NOCOW_FL;
    (void)dm_sys(ioctl, fd, FS_IOC_SETFLAGS, &flags);
}

static blkcnt_t blocks_of(int fd)
{
    struct stat status = {0};

    return dm_sys(fstat, fd, &status) == 0 ? status.st_blocks : -1;
}

/* An overlay hides what it lies on. Only on tmpfs does a hole take space when it is read. */
static bool reading_takes_space(int fd)
{
    void *page = dm_memory_map(dm_page(), 0);
    bool takes = false;

    if (page != NULL && dm_sys(ftruncate, fd, dm_page()) == 0) {
        blkcnt_t before = blocks_of(fd);
        takes = before >= 0 &&
                dm_sys(mmap, page, dm_page(), PROT_NONE, MAP_SHARED | MAP_FIXED, fd, 0) >= 0 &&
                dm_sys(mprotect, page, dm_page(), PROT_READ) == 0 &&
                dm_sys(madvise, page, dm_page(), DM_MADV_POPULATE_READ) == 0 &&
                blocks_of(fd) >= before + (blkcnt_t)(dm_page() / 512);
        (void)dm_sys(ftruncate, fd, 0);
    }
    dm_memory_unmap(page, dm_page());
    return takes;
}

static int create_in(int folder, unsigned *features)
{
    struct statfs system = {0};
    int fd = (int)dm_sys(fstatfs, folder, &system);

    if (fd < 0)
        return fd;
    if (system.f_type == TMPFS_MAGIC || system.f_type == RAMFS_MAGIC)
        return IN_MEMORY;
    fd = -1;
    if (*features & DMEM_CAP_TMPFILE)
        fd = (int)dm_sys(openat, folder, ".", O_TMPFILE | O_RDWR | O_EXCL | O_CLOEXEC, 0600);
    bool named = fd < 0;
    if (named && (fd = create_and_unlink(folder)) < 0)
        return fd;

    bool overlay = system.f_type == OVERLAYFS_SUPER_MAGIC;
    if (overlay || (uint32_t)system.f_type == BTRFS_SUPER_MAGIC)
        overwrite_in_place(fd);
    /* ramfs has no size. */
    if (overlay && (system.f_blocks == 0 || reading_takes_space(fd))) {
        dm_close(&fd);
        return IN_MEMORY;
    }
    if (named)
        *features &= ~(unsigned)DMEM_CAP_TMPFILE;
    if ((*features & DMEM_CAP_DIRECT_IO) == 0 || !dm_file_suits_direct(fd) ||
        dm_sys(fcntl, fd, F_SETFL, O_DIRECT) < 0)
        *features &= ~(unsigned)DMEM_CAP_DIRECT_IO;
    /* Also with direct I/O, which a file system may serve from the page cache after all. */
    (void)dm_sys(fadvise64, fd, 0, 0, POSIX_FADV_RANDOM);
    return fd;
}

static const char *cause(int code)
{
    switch (code) {
    case IN_MEMORY:
        return "it is on tmpfs, which is RAM, so eviction would free nothing";
    case -ENOENT:
        return "it does not exist (No such file or directory)";
    case -EROFS:
        return "it is on a read-only file system";
    case -EACCES:
        return "it is read-only for this user (Permission denied)";
    default:
        return dm_errno_text(code);
    }
}

int dm_folders_create(const struct dm_folders *folders, int *index, unsigned *features,
                      struct dm_error *error)
{
    for (int i = 0; i < folders->count; i++) {
        const char *path = folders->paths[i];
        if (i == folders->own)
            (void)dm_sys(mkdirat, AT_FDCWD, path, 0700);
        int folder = dm_open(path, O_PATH | O_DIRECTORY);
        int fd = folder < 0 ? folder : create_in(folder, features);
        dm_close(&folder);
        if (fd >= 0) {
            dm_anchor_store(path);
            *index = i;
            return fd;
        }
        if (i == 0)
            (void)dm_fail(error, DMEM_ERR_IO, "cannot put the store in %.200s: %s%s. " REMEDY, path,
                          cause(fd), folders->count > 1 ? ", and no other default works" : "");
    }
    return -1;
}
