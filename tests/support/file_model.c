#include "support/file_model.h"

#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

/* Bytes at any alignment, and never none. */
struct span {
    size_t offset, size;
};

static size_t pick(struct file_model *model, size_t bound)
{
    return random_below(&model->random, bound);
}

static struct span pages_around(struct span span)
{
    size_t start = dm_round_down(span.offset, PAGE);

    return (struct span){start, dm_round_up(span.offset + span.size, PAGE) - start};
}

static void compare(struct file_model *model, const char *what, const char *found, const char *copy,
                    struct span span)
{
    if (memcmp(found, copy + span.offset, span.size) == 0)
        return;
    (void)dprintf(STDERR_FILENO, "%s is wrong among %zu bytes at %#zx\n", what, span.size,
                  span.offset);

    /* Bytes that were wrong only for a moment count too. */
    size_t count = 0;
    for (size_t i = 0; i < span.size; i++)
        count += found[i] != copy[span.offset + i];
    model->wrong += dm_max(count, 1);
}

static void compare_on_disk(struct file_model *model, int fd, const char *copy, struct span span)
{
    CHECK(pread(fd, model->buffer, span.size, (off_t)span.offset) == (ssize_t)span.size);
    compare(model, fd == model->fd ? "the cached file on disk" : "the map's file", model->buffer,
            copy, span);
}

/* A quarter of all writes are zeros, which the library may take for no data. */
static void change_copy(struct file_model *model, char *copy, struct span span)
{
    fill_part(copy, span.offset, span.size, pick(model, 4) == 0 ? 0 : random_next(&model->random));
}

/* ---- The map ---- */

static void read_map(struct file_model *model, struct span span)
{
    compare(model, "the map", model->mapped.memory + span.offset, model->map_copy, span);
}

static void write_map(struct file_model *model, struct span span)
{
    change_copy(model, model->map_copy, span);
    memcpy(model->mapped.memory + span.offset, model->map_copy + span.offset, span.size);
}

static void declare(struct file_model *model, struct span span)
{
    bool write = pick(model, 2) == 0;

    CHECK_OK((write ? dmem_map_write : dmem_map_read)(model->mapped.map, span.offset, span.size));
    (write ? write_map : read_map)(model, span);
}

static void sync_map(struct file_model *model, struct span span)
{
    CHECK_WRITTEN(dmem_map_sync(model->mapped.map, span.offset, span.size));
    compare_on_disk(model, model->mapped.fd, model->map_copy, span);
}

/* What has been synced comes back from the file. */
static void drop(struct file_model *model, struct span span)
{
    struct span pages = pages_around(span);

    sync_map(model, span);
    CHECK(madvise(model->mapped.memory + pages.offset, pages.size, MADV_DONTNEED) == 0);
}

static void page_out(struct file_model *model, struct span span)
{
    struct span pages = pages_around(span);

    CHECK(madvise(model->mapped.memory + pages.offset, pages.size, MADV_PAGEOUT) == 0);
}

static void regroup(struct file_model *model, struct span span)
{
    if (model->grouped != NULL)
        CHECK_OK(delete_block(model->group, model->grouped));
    model->grouped = model->mapped.memory + span.offset;
    CHECK_OK(add_block(model->group, model->grouped, span.size));
}

static void evict(struct file_model *model, struct span span)
{
    (void)span;
    TOLERATE(dmem_evict_group(model->group));
}

/* The kernel writes to the map. */
static void hold(struct file_model *model, struct span span)
{
    char *start = model->mapped.memory + span.offset;

    CHECK_OK(dmem_hold(start, span.size));
    change_copy(model, model->map_copy, span);
    int fd = memfd_create("bytes", MFD_CLOEXEC);
    CHECK(write(fd, model->map_copy + span.offset, span.size) == (ssize_t)span.size);
    if (pick(model, 2) == 0)
        CHECK_WRITTEN(dmem_map_sync(model->mapped.map, span.offset, span.size));
    CHECK(pread(fd, start, span.size, 0) == (ssize_t)span.size && close(fd) == 0);
    CHECK_OK(dmem_unhold(start, span.size));
}

static void lock(struct file_model *model, struct span span)
{
    char *start = model->mapped.memory + span.offset;
    dmem_result result = dmem_lock(1U << pick(model, 3), start, span.size);

    TOLERATE(result);
    write_map(model, span);
    if (result == DMEM_OK)
        CHECK_OK(dmem_unlock(start));
}

static void close_map(struct file_model *model)
{
    unmap_file(&model->mapped);
    model->grouped = NULL;
    CHECK_EQ(file_length(model->mapped.fd), model->mapped.size);
    compare_on_disk(model, model->mapped.fd, model->map_copy, (struct span){0, model->mapped.size});
}

/* ---- The cached file ---- */

static void read_file(struct file_model *model, struct span span)
{
    size_t done;

    CHECK_OK(dmem_file_read(model->file, model->buffer, span.size, span.offset, &done));
    CHECK_EQ(done, dm_min(span.size, dm_less(model->file_size, span.offset)));
    compare(model, "the cached file", model->buffer, model->file_copy,
            (struct span){span.offset, done});
}

static void write_file(struct file_model *model, struct span span)
{
    span.offset = dm_min(span.offset, model->file_size + pick(model, 2) * pick(model, 300 * KIB));
    change_copy(model, model->file_copy, span);
    CHECK_OK(dmem_file_write(model->file, model->file_copy + span.offset, span.size, span.offset));
    model->file_size = dm_max(model->file_size, span.offset + span.size);
    CHECK_EQ(dmem_file_size(model->file), model->file_size);
}

static void compare_whole_file(struct file_model *model)
{
    CHECK_EQ(file_length(model->fd), model->file_size);
    compare_on_disk(model, model->fd, model->file_copy, (struct span){0, model->file_size});
}

static void sync_file(struct file_model *model, struct span span)
{
    (void)span;
    CHECK_WRITTEN(dmem_file_sync(model->file));
    compare_whole_file(model);
}

static void close_file(struct file_model *model)
{
    CHECK_WRITTEN(dmem_file_close(model->file));
    compare_whole_file(model);
}

/* ---- Both ---- */

static void open_again(struct file_model *model, struct span span)
{
    size_t kept = dm_min(span.offset, model->file_size);

    close_map(model);
    model->mapped = map_file(model->mapped.fd, READ_WRITE);
    close_file(model);
    CHECK(ftruncate(model->fd, (off_t)kept) == 0);
    memset(model->file_copy + kept, 0, model->file_size - kept);
    model->file_size = kept;
    model->file = open_cached(model->fd, READ_WRITE);
}

static void resize_pool(struct file_model *model, struct span span)
{
    size_t bytes = (1 + pick(model, 48)) * 256 * KIB;

    (void)span;
    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_FILE, bytes, bytes << pick(model, 3)));
}

void file_model_open(struct file_model *model, size_t size, uint64_t seed)
{
    *model = (struct file_model){.random = seed,
                                 .mapped = map_file(make_file(size, seed), READ_WRITE),
                                 .map_copy = map_filled(size, seed),
                                 .group = new_group(),
                                 .fd = make_file(0, 0),
                                 .file_copy = map_memory(size),
                                 .buffer = map_memory(size)};
    model->file = open_cached(model->fd, READ_WRITE);
}

void file_model_step(struct file_model *model)
{
    static void (*const steps[])(struct file_model *, struct span) = {
        read_map,   read_map,   read_map,  write_map,  write_map,   write_map,
        declare,    sync_map,   drop,      regroup,    evict,       evict,
        hold,       lock,       read_file, read_file,  read_file,   write_file,
        write_file, write_file, sync_file, open_again, resize_pool, page_out};
    size_t offset = pick(model, 8) == 0 ? 0 : pick(model, model->mapped.size);
    size_t size = dm_min(1 + pick(model, KIB << pick(model, 14)), model->mapped.size - offset);

    steps[pick(model, COUNT(steps))](model, (struct span){offset, size});
}

void file_model_verify(struct file_model *model)
{
    struct span all = {0, model->mapped.size};

    read_map(model, all);
    read_file(model, all);
}

void file_model_close(struct file_model *model)
{
    file_model_verify(model);
    close_map(model);
    close_file(model);
}
