/* Rivals that keep the data in a file: mmap, and reading it back into memory. */
#include "backing.h"
#include "data.h"
#include "observe.h"

#include <fcntl.h>
#include <limits.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

static void file_open(struct region *region)
{
    region->fd = pattern_file(region->size);
}

/* Mapping anew also drops the advice that the last variant gave. */
static void map_blocks(const struct region *region)
{
    size_t offset = 0;

    for (size_t i = 0; i < region->count; i++) {
        dmem_block block = region->blocks[i];

        MUST_SYS(mmap(block.addr, block.size, PROT_READ, MAP_SHARED | MAP_FIXED, region->fd,
                      (off_t)offset) != MAP_FAILED);
        offset += block.size;
    }
}

/* Read-ahead that is still in flight cannot be dropped, so this may take a few tries. */
static void mmap_evict(struct region *region)
{
    map_blocks(region);
    uncache(region->fd);
    for (int tries = 0; tries < 100 && region_resident_bytes(region) > 0; tries++) {
        sleep_for(MILLISECOND);
        uncache(region->fd);
    }
}

static void mmap_populate(struct region *region)
{
    for (size_t i = 0; i < region->count; i++)
        populate(region->blocks[i].addr, region->blocks[i].size);
}

const struct backing backing_mmap = {.name = "mmap", .open = file_open, .evict = mmap_evict};

const struct backing backing_mmap_populated = {
    .name = "mmap-populated",
    .open = file_open,
    .evict = mmap_evict,
    .fetch = mmap_populate,
};

/* A variant's number is a set of these. */
enum { ADVISE_HUGE = 1, ADVISE_SEQUENTIAL = 2, ADVISE_WILL_NEED = 4 };

static const char *const advice_names[] = {
    "no advice",       "MADV_HUGEPAGE",
    "MADV_SEQUENTIAL", "MADV_HUGEPAGE, MADV_SEQUENTIAL",
    "MADV_WILLNEED",   NULL,
};

/* Where the file system has large folios, MADV_HUGEPAGE reads and maps 2 MiB at a time. */
static void tuned_evict(struct region *region)
{
    mmap_evict(region);
    for (size_t i = 0; i < region->count; i++) {
        if (region->variant & ADVISE_HUGE)
            madvise(region->blocks[i].addr, region->blocks[i].size, MADV_HUGEPAGE);
        if (region->variant & ADVISE_SEQUENTIAL)
            madvise(region->blocks[i].addr, region->blocks[i].size, MADV_SEQUENTIAL);
    }
}

/* The kernel cuts one request short at its read-ahead size. */
void read_ahead(const struct region *region)
{
    for (size_t done = 0; done < region->size; done += MIB)
        posix_fadvise(region->fd, (off_t)done, (off_t)MIB, POSIX_FADV_WILLNEED);
}

static void tuned_fetch(struct region *region)
{
    if (region->variant & ADVISE_WILL_NEED)
        read_ahead(region);
    mmap_populate(region);
}

const struct backing backing_mmap_tuned = {
    .name = "mmap-tuned",
    .variants = advice_names,
    .open = file_open,
    .evict = tuned_evict,
    .fetch = tuned_fetch,
};

static void read_open(struct region *region)
{
    file_open(region);
    use_direct_io(region->fd);
}

static void read_evict(struct region *region)
{
    for (size_t i = 0; i < region->count; i++)
        MUST_SYS(madvise(region->blocks[i].addr, region->blocks[i].size, MADV_DONTNEED) == 0);
}

/* The kernel splits each call into requests that are all in flight together. */
static void read_fetch(struct region *region)
{
    struct iovec parts[IOV_MAX];
    size_t offset = 0;

    for (size_t next = 0; next < region->count;) {
        size_t size = 0;
        int count = 0;

        for (; count < IOV_MAX && next < region->count; count++, next++) {
            parts[count] = (struct iovec){region->blocks[next].addr, region->blocks[next].size};
            size += region->blocks[next].size;
        }
        MUST_SYS(preadv(region->fd, parts, count, (off_t)offset) == (ssize_t)size);
        offset += size;
    }
}

const struct backing backing_read = {
    .name = "read",
    .open = read_open,
    .evict = read_evict,
    .fetch = read_fetch,
};
