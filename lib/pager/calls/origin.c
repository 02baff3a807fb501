#include "pager/calls/calls.h"

#include "os/memory.h"
#include "os/records.h"
#include "os/sys.h"
#include "pager/core/core.h"

#include <fcntl.h>
#include <sys/stat.h>

/* Files stay open until the runtime stops, so there is a limit. Past it, pages have no source. */
#define ORIGINS_MAX 64

static struct {
    size_t count;
    struct origin {
        uint64_t device, inode;
        struct dm_source *source;
    } all[ORIGINS_MAX];
} origins;

void dm_origins_init(void)
{
    origins.count = 0;
}

void dm_origins_stop(void)
{
    while (origins.count > 0)
        dm_source_release(origins.all[--origins.count].source);
}

static struct dm_source *source_for(const struct dm_mapping *mapping)
{
    int fd = (int)dm_sys(openat, AT_FDCWD, mapping->name, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    struct stat status = {0};
    bool same = fd >= 0 && dm_sys(fstat, fd, &status) == 0 && status.st_ino == mapping->inode;
    size_t i = 0;

    while (i < origins.count &&
           (origins.all[i].device != status.st_dev || origins.all[i].inode != status.st_ino))
        i++;
    if (!same || i < origins.count || i == ORIGINS_MAX) {
        dm_close(&fd);
        return same && i < origins.count ? origins.all[i].source : NULL;
    }

    struct dm_source *source = dm_source_new(fd, O_RDONLY, false);
    source->end = source->solid = (uint64_t)status.st_size;
    origins.all[origins.count++] = (struct origin){status.st_dev, status.st_ino, source};
    return source;
}

struct opening {
    struct dm_task task;
    uintptr_t address;
    struct dm_source *source;
};

static bool step_open(struct dm_task *task)
{
    struct opening *opening = DM_OWNER(task, struct opening, task);

    if (!dm_records_reserve(0) || !dm_mappings_take(2))
        return dm_task_end(task, dm_mappings_refuse(task->error));

    const struct dm_mapping *mapping = dm_mapping_at(opening->address);
    if (mapping == NULL)
        return dm_task_end(task, dm_fail(task->error, DMEM_ERR_OUT_OF_MEMORY,
                                         "cannot find the mapping at %p in /proc",
                                         (void *)opening->address));
    opening->source = source_for(mapping);
    return true;
}

/* Sanitizers would take the gaps that they leave between variables for errors. */
__attribute__((no_sanitize("address", "thread"))) static void
copy_words(volatile uintptr_t *to, const volatile uintptr_t *from, size_t size)
{
    for (size_t i = 0; i < size / sizeof *to; i++)
        to[i] = from[i];
}

/* One mremap swaps the copy in, so that there is no moment at which the pages are missing. */
static long swap_in_copy(struct dm_range pages, int protection)
{
    size_t size = pages.end - pages.start;
    long copy = dm_sys(mmap, 0, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (copy < 0)
        return copy;
    copy_words((uintptr_t *)copy, (const uintptr_t *)pages.start, size);
    __builtin___clear_cache((char *)copy, (char *)copy + size);

    long result = dm_sys(mprotect, copy, size, protection);
    if (result == 0)
        result = dm_sys(mremap, copy, size, size, MREMAP_MAYMOVE | MREMAP_FIXED, pages.start);
    if (result < 0)
        (void)munmap((void *)copy, size);
    return result;
}

dmem_result dm_origin_replace(struct dm_piece *piece, struct dm_error *error)
{
    struct dm_range pages = piece->pages;
    struct opening opening = {.address = pages.start};

    if (dm_sys(madvise, pages.start, pages.end - pages.start, DM_MADV_POPULATE_READ) == -EFAULT)
        return dm_forbid(error, pages.start, "it is mapped past the end of its file");
    if (dm_call(&opening.task, step_open, error) != DMEM_OK)
        return DMEM_ERR_OUT_OF_MEMORY;

    long result = swap_in_copy(pages, piece->protection);
    piece->source = opening.source;
    if (result >= 0)
        return DMEM_OK;
    return dm_fail(error,
                   result == -EACCES || result == -EPERM ? DMEM_ERR_UNSUPPORTED
                                                         : DMEM_ERR_OUT_OF_MEMORY,
                   "cannot replace the pages of a file at %p by an anonymous copy: %s",
                   (void *)pages.start, dm_errno_text(result));
}
