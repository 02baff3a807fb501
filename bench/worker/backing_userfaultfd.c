/* The obvious pager as a rival: a thread that reads and installs one page for each fault. */
#include "backing.h"
#include "data.h"
#include "threads.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <sched.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifndef UFFD_USER_MODE_ONLY
#define UFFD_USER_MODE_ONLY 1
#endif

enum { THROUGH_PAGE_CACHE, DIRECT };

static const char *const variant_names[] = {
    [THROUGH_PAGE_CACHE] = "one CPU, read ahead into the page cache",
    [DIRECT] = "one CPU, direct reads",
    NULL,
};

/* The blocks must be of one size, at even steps. A process has one such region. */
static int faults;
static char *buffer;

static size_t file_offset(const struct region *region, uintptr_t address)
{
    uintptr_t first = (uintptr_t)region->blocks[0].addr;
    size_t size = region->blocks[0].size;
    size_t stride = region->count > 1 ? (uintptr_t)region->blocks[1].addr - first : size;

    return (address - first) / stride * size + (address - first) % stride;
}

static void *serve(void *context)
{
    const struct region *region = context;
    size_t page = dmem_page_size();
    struct uffd_msg message;

    while (read(faults, &message, sizeof message) == sizeof message) {
        uintptr_t address = message.arg.pagefault.address / page * page;
        struct uffdio_copy copy = {.dst = address, .src = (uintptr_t)buffer, .len = page};
        off_t offset = (off_t)file_offset(region, address);

        MUST_SYS(pread(region->fd, buffer, page, offset) == (ssize_t)page);
        MUST_SYS(ioctl(faults, UFFDIO_COPY, &copy) == 0 || errno == EEXIST);
    }
    fail_errno("read from userfaultfd");
}

/* The two threads never run at once, and a switch costs less than waking another CPU. */
static void stay_on_this_cpu(void)
{
    int cpu = sched_getcpu();
    cpu_set_t cpus;

    MUST_SYS(cpu >= 0);
    CPU_ZERO(&cpus);
    CPU_SET((size_t)cpu, &cpus);
    MUST_SYS(sched_setaffinity(0, sizeof cpus, &cpus) == 0);
}

static void userfaultfd_open(struct region *region)
{
    struct uffdio_api api = {.api = UFFD_API};

    faults = (int)syscall(SYS_userfaultfd, O_CLOEXEC | UFFD_USER_MODE_ONLY);
    if (faults < 0)
        not_run("userfaultfd: %s", strerror(errno));
    MUST_SYS(ioctl(faults, UFFDIO_API, &api) == 0);
    for (size_t i = 0; i < region->count; i++) {
        struct uffdio_register request = {
            .range = {(uintptr_t)region->blocks[i].addr, region->blocks[i].size},
            .mode = UFFDIO_REGISTER_MODE_MISSING,
        };

        MUST_SYS(ioctl(faults, UFFDIO_REGISTER, &request) == 0);
    }
    region->fd = pattern_file(region->size);
    buffer = map_memory(dmem_page_size());
    stay_on_this_cpu();
    pthread_detach(start_thread(serve, region));
}

static void userfaultfd_evict(struct region *region)
{
    backing_read.evict(region);
    uncache(region->fd);
    if (region->variant == DIRECT)
        use_direct_io(region->fd);
    else
        MUST_SYS(fcntl(region->fd, F_SETFL, 0) == 0);
}

static void userfaultfd_fetch(struct region *region)
{
    if (region->variant == THROUGH_PAGE_CACHE)
        read_ahead(region);
}

const struct backing backing_userfaultfd = {
    .name = "userfaultfd",
    .variants = variant_names,
    .open = userfaultfd_open,
    .evict = userfaultfd_evict,
    .fetch = userfaultfd_fetch,
};
