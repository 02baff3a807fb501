#include "os/trace_file.h"

#include "os/sys.h"

#include <endian.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

static struct {
    int fd;
    char path[2 * PATH_MAX]; /* absolute, since a child may have changed its folder */
    char program[32];
    bool forked;

    /* What this process has written. Kept over a shutdown. */
    dev_t device;
    ino_t inode;
    uint64_t size;
} file = {.fd = -1};

static long write_at(uint64_t *offset, const void *data, size_t size)
{
    for (size_t done = 0; done < size;) {
        long result = dm_sys(pwrite64, file.fd, (const char *)data + done, size - done, *offset);
        if (result <= 0 && result != -EINTR)
            return result < 0 ? result : -EIO;
        done += result > 0 ? (size_t)result : 0;
        *offset += result > 0 ? (uint64_t)result : 0;
    }
    return 0;
}

static long start_afresh(const struct stat *status)
{
    struct dm_trace_header header = {.version = htole32(DM_TRACE_VERSION)};
    long result = dm_sys(ftruncate, file.fd, 0);

    memcpy(header.magic, DM_TRACE_MAGIC, sizeof header.magic);
    file.device = status->st_dev;
    file.inode = status->st_ino;
    file.size = 0;
    return result < 0 ? result : write_at(&file.size, &header, sizeof header);
}

/* Gives -EWOULDBLOCK if another process has the file, and -ESPIPE if it is no regular one. */
static long claim(bool *anew)
{
    struct stat status;

    if (fstat(file.fd, &status) != 0)
        return -errno;
    if (!S_ISREG(status.st_mode))
        return -ESPIPE;
    if (dm_sys(flock, file.fd, LOCK_EX | LOCK_NB) == -EWOULDBLOCK)
        return -EWOULDBLOCK;
    *anew = file.size == 0 || status.st_dev != file.device || status.st_ino != file.inode ||
            (uint64_t)status.st_size != file.size;
    return *anew ? start_afresh(&status) : 0;
}

static long open_as(const char *path, bool *anew)
{
    int flags = O_WRONLY | O_CREAT | O_CLOEXEC | O_NOCTTY | O_NONBLOCK;
    long result = dm_sys(openat, AT_FDCWD, path, flags, 0666);

    if (result < 0)
        return result == -ENXIO ? -ESPIPE : result;
    file.fd = (int)result;
    result = claim(anew);
    if (result < 0)
        dm_close(&file.fd);
    return result;
}

static long open_own(bool *anew)
{
    char path[sizeof file.path + 16];

    (void)snprintf(path, sizeof path, "%s.%d", file.path, (int)getpid());
    return open_as(path, anew);
}

long dm_trace_file_open_own(void)
{
    bool anew;

    return open_own(&anew);
}

dmem_result dm_trace_file_open(const char *path, bool *anew, struct dm_error *error)
{
    char folder[PATH_MAX];
    bool relative = path[0] != '/' && dm_sys(getcwd, folder, sizeof folder) > 0;

    (void)snprintf(file.path, sizeof file.path, "%s%s%s", relative ? folder : "",
                   relative ? "/" : "", path);
    if (dm_read_text("/proc/self/comm", file.program, sizeof file.program) < 0)
        file.program[0] = '\0';
    file.program[strcspn(file.program, "\n")] = '\0';

    long result = file.forked ? -EWOULDBLOCK : open_as(file.path, anew);
    if (result == -EWOULDBLOCK)
        result = open_own(anew);
    if (result == 0)
        return DMEM_OK;
    return dm_fail(error, DMEM_ERR_IO, "cannot write the trace to \"%.300s\" (DMEM_TRACE): %s",
                   path, result == -ESPIPE ? "it is not a regular file" : dm_errno_text(result));
}

void dm_trace_file_forget(void)
{
    file.forked = file.path[0] != '\0';
    file.fd = -1;
    file.size = 0;
}

const char *dm_trace_file_program(void)
{
    return file.program;
}

void dm_trace_file_append(const struct iovec *parts, size_t count, uint64_t lost)
{
    uint32_t hash = DM_TRACE_HASH_START;
    uint32_t size = 0;
    uint64_t end = file.size;

    if (file.fd < 0)
        return;
    for (size_t i = 0; i < count; i++) {
        hash = dm_trace_hash(hash, parts[i].iov_base, parts[i].iov_len);
        size += (uint32_t)parts[i].iov_len;
    }

    struct dm_trace_chunk chunk = {htole32(size), htole32((uint32_t)dm_min(lost, UINT32_MAX)),
                                   htole32(hash), 0};
    chunk.header_hash = htole32(
        dm_trace_hash(DM_TRACE_HASH_START, &chunk, offsetof(struct dm_trace_chunk, header_hash)));
    long result = write_at(&end, &chunk, sizeof chunk);
    for (size_t i = 0; i < count && result == 0; i++)
        result = write_at(&end, parts[i].iov_base, parts[i].iov_len);
    if (result == 0)
        file.size = end;
    else
        dm_close(&file.fd);
}

void dm_trace_file_close(void)
{
    dm_close(&file.fd);
}
