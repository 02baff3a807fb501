#include "base/features.h"

#include <directmemory/runtime.h>

const struct dm_feature dm_features[DM_FEATURES] = {
    {"kernel_faults", DMEM_CAP_KERNEL_FAULTS, "System calls can wait for evicted pages.",
     "system calls on grouped memory need dmem_hold, or can fail with EFAULT",
     "get read and write access to /dev/userfaultfd, or CAP_SYS_PTRACE"},
    {"move", DMEM_CAP_MOVE, "Pages change place without a copy.",
     "loads copy their pages, and direct I/O or DMA needs dmem_hold", "use Linux 6.8 or later"},
    {"write_protect", DMEM_CAP_WRITE_PROTECT, "Writes are seen as they happen.",
     "a sync compares every resident page of a map", "use Linux 5.7 or later (on arm64, 6.10)"},
    {"poison", DMEM_CAP_POISON, "The kernel raises SIGBUS for a page that cannot be read.",
     "SIGBUS for an unreadable page comes from the library", "use Linux 6.6 or later"},
    {"io_uring", DMEM_CAP_IO_URING, "Reads and writes need no thread to wait for them.",
     "reads and writes go through threads, which adds latency",
     "allow io_uring in kernel.io_uring_disabled and any seccomp profile, or raise ulimit -l"},
    {"huge_pages", DMEM_CAP_HUGE_PAGES, "Large groups come back in huge pages.",
     "large groups load several times slower",
     "set /sys/kernel/mm/transparent_hugepage/enabled to madvise, with 4 KiB pages"},
    {"direct_io", DMEM_CAP_DIRECT_IO, "The store bypasses the page cache.",
     "the store goes through the page cache",
     "set DMEM_STORE_DIR to a folder on ext4 or XFS (in a container, to a volume)"},
    {"tmpfile", DMEM_CAP_TMPFILE, "The store never has a name.",
     "the store has a name for a moment, so a crash then leaves an empty file",
     "set DMEM_STORE_DIR to a folder on ext4 or XFS (in a container, to a volume)"},
    {"map_query", DMEM_CAP_MAP_QUERY, "Mappings are looked up one by one.",
     "adding a block reads all of /proc/self/maps", "use Linux 6.11 or later"}};
