#include "store/source.h"

#include "os/io.h"
#include "os/memory.h"
#include "os/records.h"
#include "os/sys.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

/* ThreadSanitizer's, if the program runs under it. */
__attribute__((weak, visibility("default"))) void AnnotateIgnoreReadsBegin(const char *file,
                                                                           int line);
__attribute__((weak, visibility("default"))) void AnnotateIgnoreReadsEnd(const char *file,
                                                                         int line);

struct dm_source *dm_source_new(int fd, int flags, bool direct)
{
    struct dm_source *source = DM_NEW(struct dm_source);
    struct dm_file *shared = dm_file_adopt(fd, false);

    /* The program can change the flags of its own description, to O_APPEND for one. */
    source->users = 1;
    source->plain = dm_file_reopen(shared, flags);
    if (direct && dm_file_suits_direct(fd))
        source->direct = dm_file_reopen(shared, flags | O_DIRECT);
    if (source->plain == NULL) {
        source->plain = shared;
        source->shared = true;
        return source;
    }
    (void)dm_sys(fadvise64, source->plain->fd, 0, 0, POSIX_FADV_RANDOM);
    dm_file_release(shared);
    return source;
}

void dm_source_release(struct dm_source *source)
{
    if (source == NULL || --source->users > 0)
        return;
    dm_file_release(source->plain);
    dm_file_release(source->direct);
    dm_memory_unmap(source->prints, source->prints_size);
    DM_DELETE(source);
}

void dm_source_after_fork(struct dm_source *source)
{
    source->inherited = source->end;
    source->reported = source->failures;
}

void dm_source_fail(struct dm_source *source, long result)
{
    source->error = (int)-result;
    source->failures++;
}

bool dm_source_track(struct dm_source *source, size_t size)
{
    source->prints_size = size / dm_page() * sizeof *source->prints;
    source->prints = dm_memory_map(source->prints_size, 0);
    return source->prints != NULL;
}

static struct dm_checksum *print_of(const struct dm_source *source, uint64_t offset)
{
    return &source->prints[(offset - source->start) / dm_page()];
}

/* Returns -ENODATA if the file is shorter than `needed`. */
static long check_length(const struct dm_source *source, uint64_t needed)
{
    struct stat status = {0};
    long result = dm_sys(fstat, source->plain->fd, &status);

    return result == 0 && (uint64_t)status.st_size < needed ? -ENODATA : result;
}

long dm_source_accept(const struct dm_source *source, uint64_t offset, uintptr_t data, size_t got)
{
    uint64_t solid = source->solid;

    /*
     * As with mmap, a map keeps the page in which its file now ends. In a file that grows, a
     * write-back further on may have lengthened it since the read, and left a gap here.
     */
    if (got < dm_min(dm_page(), dm_less(solid, offset)) &&
        (source->grows ? check_length(source, solid) < 0 : got == 0))
        return -ENODATA;
    got = dm_min(dm_min(got, dm_page()), dm_less(source->end, offset));
    memset((void *)(data + got), 0, dm_page() - got);
    return 0;
}

void dm_source_note(struct dm_source *source, uint64_t offset, struct dm_checksum print)
{
    if (source->prints != NULL)
        *print_of(source, offset) = print;
}

void dm_source_remember(struct dm_source *source, uint64_t offset, uintptr_t data, size_t size)
{
    for (size_t at = 0; source->prints != NULL && at < size; at += dm_page())
        *print_of(source, offset + at) = dm_fingerprint((const void *)(data + at), dm_page());
}

void dm_source_mark(struct dm_source *source, uint64_t offset, size_t size)
{
    memset(print_of(source, offset), 0, size / dm_page() * sizeof *source->prints);
}

void dm_source_forget(struct dm_source *source, uint64_t offset, size_t size)
{
    if (source->prints == NULL)
        return;
    uintptr_t start = dm_round_up((uintptr_t)print_of(source, offset), dm_page());
    uintptr_t end = dm_round_down((uintptr_t)print_of(source, offset + size), dm_page());
    if (start < end)
        (void)dm_memory_drop(start, end - start);
}

static long write_to(const struct dm_file *file, uint64_t offset, uintptr_t data, size_t size)
{
    struct dm_io io = {.fd = file->fd,
                       .write = true,
                       .direct = file->direct,
                       .buffer = data,
                       .size = size,
                       .offset = offset};

    if (size != 0)
        dm_io_now(&io);
    return io.error;
}

/* A write must neither undo a truncation nor, through O_APPEND, land at the end. */
static long check_writable(const struct dm_source *source, uint64_t end)
{
    long flags = source->shared ? dm_sys(fcntl, source->plain->fd, F_GETFL) : 0;

    if (flags > 0 && (flags & O_APPEND) != 0)
        return -EBADF;
    return check_length(source, source->grows ? atomic_load(&source->solid) : end);
}

/* The part of a page at the end goes through the page cache, which takes any length. */
static long write_run(struct dm_source *source, uint64_t offset, uintptr_t data, size_t size)
{
    size = dm_min(size, dm_less(source->end, offset));
    if (size == 0)
        return 0;

    size_t whole = dm_round_down(size, dm_page());
    long result = check_writable(source, offset + size);
    if (result == 0)
        result = write_to(dm_source_file(source), offset, data, whole);
    if (result == 0)
        result = write_to(source->plain, offset + whole, data + whole, size - whole);
    if (result < 0)
        return result;
    dm_raise(&source->solid, offset + size);
    return (long)size;
}

/* Appended zeros change no page. ftruncate could cut off what another write-back has just added. */
static void mark_new_end(struct dm_source *source, uint64_t offset, size_t size)
{
    uint64_t end = dm_min(source->end, offset + size);

    if (end > offset && end > dm_max(source->solid, source->inherited))
        dm_source_mark(source, dm_round_down(end - 1, dm_page()), dm_page());
}

/*
 * What is written must be what was fingerprinted, so pages that may still change are copied. After
 * an unchanged page the next is likely to be unchanged too, and is first looked at where it is.
 */
static void take_prints(struct dm_checksum *now, const struct dm_checksum *before, size_t pages,
                        const char *data, char *scratch)
{
    size_t page = dm_page();
    bool changed = false;

    for (size_t i = 0; i < pages; i++) {
        if (scratch == NULL || !changed)
            now[i] = dm_fingerprint(data + i * page, page);
        if (scratch != NULL && (changed || !dm_checksum_equal(now[i], before[i])))
            now[i] = dm_fingerprint(memcpy(scratch + i * page, data + i * page, page), page);
        changed = !dm_checksum_equal(now[i], before[i]);
    }
}

long dm_source_write_back(struct dm_source *source, uint64_t offset, uintptr_t data, size_t size,
                          uintptr_t scratch, bool *zeros)
{
    struct dm_checksum now[DM_WINDOW_PAGES];
    struct dm_checksum *before = print_of(source, offset);
    size_t page = dm_page();
    size_t pages = size / page;
    long written = 0;

    mark_new_end(source, offset, size);
    /* A write that races with these reads has faulted, and so is written back again. */
    bool racing = scratch != 0 && AnnotateIgnoreReadsBegin != NULL;
    if (racing)
        AnnotateIgnoreReadsBegin(__FILE__, __LINE__);
    take_prints(now, before, pages, (const char *)data, (char *)scratch);
    for (size_t i = 0; i < pages && !*zeros; i++)
        *zeros = dm_all_zero((const char *)data + i * page, page);
    if (racing)
        AnnotateIgnoreReadsEnd(__FILE__, __LINE__);
    if (scratch != 0)
        data = scratch;
    for (size_t first = 0, end = 0; first < pages; first = end + 1) {
        for (end = first; end < pages && !dm_checksum_equal(now[end], before[end]);)
            end++;
        if (end == first)
            continue;
        /* A write that fails may have changed any of them. */
        memset(before + first, 0, (end - first) * sizeof *before);
        long result =
            write_run(source, offset + first * page, data + first * page, (end - first) * page);
        if (result < 0)
            return result;
        memcpy(before + first, now + first, (end - first) * sizeof *before);
        written += result;
    }
    return written;
}

long dm_source_sync(const struct dm_source *source)
{
    return dm_io_sync(source->plain->fd);
}
