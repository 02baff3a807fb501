/* What dmemctl asks before it starts a program. Later, a process that cannot be paged just runs. */
#include "preload/run.h"

#include "os/sys.h"
#include "os/uffd.h"
#include "preload/preload.h"
#include "store/folder.h"

#include <directmemory/runtime.h>

static dmem_result check_kernel(unsigned disabled, struct dm_error *error)
{
    unsigned features = ~disabled;
    long result = dm_uffd_open(&features);

    dm_uffd_close();
    if ((disabled & (DMEM_CAP_KERNEL_FAULTS | DMEM_CAP_MOVE)) != 0)
        return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                       "an unmodified program needs kernel_faults and move: take them out of "
                       "DMEM_DISABLE");
    if (result < 0)
        return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                       "userfaultfd is not available (%s). In a container, pass in "
                       "/dev/userfaultfd; dmemctl doctor says more",
                       dm_errno_text(result));
    if ((features & DMEM_CAP_MOVE) == 0)
        return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                       "this kernel has no UFFDIO_MOVE, without which direct I/O could lose data: "
                       "use Linux 6.8 or later");
    if ((features & DMEM_CAP_KERNEL_FAULTS) == 0)
        return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                       "system calls could not wait for evicted pages: get read and write access "
                       "to /dev/userfaultfd, or CAP_SYS_PTRACE; dmemctl doctor gives the commands");
    return DMEM_OK;
}

/* The trial file has no name and no bytes. */
static dmem_result check_folder(const struct dm_settings *settings, struct dm_error *error)
{
    static struct dm_folders folders;
    unsigned features = DMEM_CAP_TMPFILE & ~settings->disabled;
    int index;

    if (settings->store.no_disk)
        return DMEM_OK;
    dm_folders_list(&folders, settings->store_dir);

    int fd = dm_folders_create(&folders, &index, &features, error);
    if (fd < 0)
        return DMEM_ERR_IO;
    dm_close(&fd);
    return DMEM_OK;
}

DM_EXPORT dmem_result dmem_run_check(size_t working_set, struct dm_error *error)
{
    static struct dm_settings settings;
    dmem_result result = dm_run_read_settings(&settings, error);

    if (result == DMEM_OK && working_set > settings.max_memory)
        result = dm_fail(error, DMEM_ERR_OUT_OF_MEMORY,
                         "the working set of %zu bytes is more than the %zu that RAM, the cgroup "
                         "and DMEM_MAX_MEMORY allow",
                         working_set, settings.max_memory);
    if (result == DMEM_OK)
        result = check_kernel(settings.disabled, error);
    if (result == DMEM_OK)
        result = dm_run_open_libraries(&settings.store, error);
    return result == DMEM_OK ? check_folder(&settings, error) : result;
}
