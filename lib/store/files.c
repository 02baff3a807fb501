#include "store/files.h"

#include "os/descriptors.h"
#include "os/records.h"
#include "os/sys.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>

#define STATX_DIRECT_ALIGNMENT 0x2000U
#define STATX_DIRECT_WORDS 38 /* where, in 32-bit words, struct statx has the two alignments */

static struct dm_list files;

void dm_files_init(void)
{
    dm_list_init(&files);
}

struct dm_file *dm_file_adopt(int fd, bool direct)
{
    struct dm_file *file = DM_NEW(struct dm_file);

    *file = (struct dm_file){.fd = fd, .direct = direct, .users = 1};
    dm_list_init(&file->link);
    dm_list_put_last(&files, &file->link);
    return file;
}

void dm_file_release(struct dm_file *file)
{
    while (file != NULL && --file->users == 0) {
        struct dm_file *token = file->token;
        dm_close(&file->fd);
        dm_list_unlink(&file->link);
        DM_DELETE(file);
        file = token;
    }
}

struct dm_file *dm_file_reopen(const struct dm_file *file, int flags)
{
    char path[48];

    (void)snprintf(path, sizeof path, "thread-self/fd/%d", file->fd);
    int fd = dm_proc_open(path, flags);
    return fd < 0 ? NULL : dm_file_adopt(fd, (flags & O_DIRECT) != 0);
}

bool dm_file_suits_direct(int fd)
{
    union {
        struct statx fields;
        uint32_t words[sizeof(struct statx) / sizeof(uint32_t)];
    } status = {.words = {0}};

    /* Before Linux 6.1, and on some file systems, only opening it tells. */
    if (dm_sys(statx, fd, "", AT_EMPTY_PATH, STATX_DIRECT_ALIGNMENT, &status) < 0 ||
        (status.fields.stx_mask & STATX_DIRECT_ALIGNMENT) == 0)
        return true;
    uint32_t memory = status.words[STATX_DIRECT_WORDS];
    uint32_t offset = status.words[STATX_DIRECT_WORDS + 1];
    return offset != 0 && offset <= dm_page() && memory <= dm_page();
}

bool dm_files_any(void)
{
    return !dm_list_empty(&files);
}

/* Gathers the next batch of open files after `*last`, and moves that on. */
static size_t next_batch(struct dm_list **last, struct dm_file *batch[DM_HANDOVER_BATCH])
{
    size_t count = 0;

    while (count < DM_HANDOVER_BATCH && (*last)->next != &files) {
        *last = (*last)->next;
        batch[count] = DM_OWNER(*last, struct dm_file, link);
        count += batch[count]->fd >= 0;
    }
    return count;
}

long dm_files_send(int socket)
{
    struct dm_file *batch[DM_HANDOVER_BATCH];
    int fds[DM_HANDOVER_BATCH];
    struct dm_list *last = &files;
    long result = 0;

    for (size_t count; result == 0 && (count = next_batch(&last, batch)) > 0;) {
        for (size_t i = 0; i < count; i++)
            fds[i] = batch[i]->fd;
        result = dm_handover_send(socket, fds, count);
    }
    return result;
}

long dm_files_receive(int socket)
{
    struct dm_file *batch[DM_HANDOVER_BATCH];
    int fds[DM_HANDOVER_BATCH];
    struct dm_list *last = &files;
    long result = 0;

    for (size_t count; (count = next_batch(&last, batch)) > 0;) {
        /* After a failure it is unknown which batch would come next. */
        long received = dm_handover_receive(result == 0 ? socket : -1, fds, count);
        result = result == 0 ? received : result;
        for (size_t i = 0; i < count; i++)
            batch[i]->fd = fds[i];
    }
    return result;
}

int dm_files_next_fd(int from)
{
    int lowest = -1;

    DM_LIST_EACH(file, &files, struct dm_file, link) {
        if (file->fd >= from && (lowest < 0 || file->fd < lowest))
            lowest = file->fd;
    }
    return lowest;
}

void dm_files_close(void)
{
    DM_LIST_EACH(file, &files, struct dm_file, link)
        dm_close(&file->fd);
}

void dm_files_close_copies(void)
{
    DM_LIST_EACH(file, &files, struct dm_file, link) {
        int copy = file->fd;
        dm_close(&copy);
    }
}
