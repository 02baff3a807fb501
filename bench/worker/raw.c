/*
 * The limit that the disk sets: direct reads and writes of one file, with warm huge pages. With
 * `fresh`, each read goes into pages that the kernel has yet to find and clear, as a load does.
 */
#include "data.h"
#include "observe.h"
#include "tune.h"

#include <liburing.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { MAX_DEPTH = 64 };

/* Tuning on more would take long and choose the same. */
#define TUNING_SIZE (64 * MIB)

/* With a depth of 0, the requests are plain system calls, one after another. */
struct plan {
    size_t request;
    unsigned depth;
};

struct raw {
    bool writing, fresh;
    int fd;
    char *buffer;
    size_t size;
    uint64_t pause;
    bool has_ring, registered;
    struct io_uring ring;
    struct plan plans[40];
};

static void transfer_by_calls(const struct raw *raw, size_t size, size_t request)
{
    for (size_t done = 0; done < size; done += request) {
        size_t step = least(size - done, request);
        ssize_t moved = raw->writing ? pwrite(raw->fd, raw->buffer + done, step, (off_t)done)
                                     : pread(raw->fd, raw->buffer + done, step, (off_t)done);

        MUST_SYS(moved == (ssize_t)step);
    }
}

static void submit(struct raw *raw, size_t offset, unsigned size)
{
    struct io_uring_sqe *request = io_uring_get_sqe(&raw->ring);
    char *buffer = raw->buffer + offset;

    if (raw->writing && raw->registered)
        io_uring_prep_write_fixed(request, raw->fd, buffer, size, offset, 0);
    else if (raw->writing)
        io_uring_prep_write(request, raw->fd, buffer, size, offset);
    else if (raw->registered)
        io_uring_prep_read_fixed(request, raw->fd, buffer, size, offset, 0);
    else
        io_uring_prep_read(request, raw->fd, buffer, size, offset);
    request->user_data = size;
    if (io_uring_submit(&raw->ring) != 1)
        fail("io_uring took no request");
}

static void complete(struct raw *raw)
{
    struct io_uring_cqe *completion;
    int error;

    do
        error = io_uring_wait_cqe(&raw->ring, &completion);
    while (error == -EINTR);
    if (error != 0)
        fail("io_uring_wait_cqe: %s", strerror(-error));
    if (completion->res != (int)completion->user_data)
        fail("direct I/O: %s", completion->res < 0 ? strerror(-completion->res) : "cut short");
    io_uring_cqe_seen(&raw->ring, completion);
}

static void transfer(struct raw *raw, size_t size, struct plan plan)
{
    unsigned in_flight = 0;

    if (plan.depth == 0) {
        transfer_by_calls(raw, size, plan.request);
        return;
    }
    for (size_t next = 0; next < size || in_flight > 0; in_flight--) {
        for (; next < size && in_flight < plan.depth; next += plan.request, in_flight++)
            submit(raw, next, (unsigned)least(size - next, plan.request));
        complete(raw);
    }
}

static size_t list_plans(struct raw *raw)
{
    static const size_t requests[] = {128 * KIB, 512 * KIB, MIB, 2 * MIB, 4 * MIB};
    size_t size = least(raw->size, TUNING_SIZE);
    size_t count = 0;

    raw->plans[count++] = (struct plan){size, 0};
    if (!raw->has_ring)
        return count;
    raw->plans[count++] = (struct plan){size, 1};
    for (size_t i = 0; i < COUNT(requests); i++)
        for (unsigned depth = 2; depth <= MAX_DEPTH && depth * requests[i] <= size; depth *= 2)
            raw->plans[count++] = (struct plan){requests[i], depth};
    return count;
}

static void free_pages(const struct raw *raw)
{
    MUST_SYS(madvise(raw->buffer, round_up(raw->size, HUGE_PAGE), MADV_DONTNEED) == 0);
}

static uint64_t trial(void *context, size_t variant)
{
    struct raw *raw = context;
    size_t size = least(raw->size, TUNING_SIZE);
    uint64_t start;

    if (raw->fresh)
        free_pages(raw);
    /* A pause changes the time of small transfers only. */
    sleep_for(size <= HUGE_PAGE ? raw->pause : 0);
    start = now();
    transfer(raw, size, raw->plans[variant]);
    return now() - start;
}

static struct plan set_up(struct raw *raw, bool writing)
{
    size_t size = parameter("size");
    size_t mapped = round_up(size, HUGE_PAGE);
    struct plan best;

    need_memory(size);
    *raw = (struct raw){.writing = writing, .size = size, .pause = parameter("pause")};
    raw->fresh = parameter("fresh");
    raw->fd = pattern_file(size);
    use_direct_io(raw->fd);
    raw->buffer = raw->fresh && size < HUGE_PAGE ? map_small(mapped) : map_huge(mapped);
    fill(raw->buffer, size, 0);

    /* A registered buffer is pinned once, not for each request. The memlock limit may forbid it. */
    raw->has_ring = io_uring_queue_init(MAX_DEPTH, &raw->ring, 0) == 0;
    raw->registered =
        raw->has_ring && !raw->fresh &&
        io_uring_register_buffers(&raw->ring, &(struct iovec){raw->buffer, mapped}, 1) == 0;

    best = raw->plans[tune(list_plans(raw), trial, raw)];
    if (best.depth == 0)
        tuned("%s of %zu KiB", writing ? "pwrite" : "pread", best.request / KIB);
    else
        tuned("io_uring, %u x %zu KiB", best.depth, best.request / KIB);
    return best;
}

/* Changes every page, so that a transfer that skipped one would not verify. */
static void spoil(const struct raw *raw)
{
    for (size_t done = 0; done < raw->size; done += dmem_page_size())
        raw->buffer[done] ^= 1;
}

void bench_raw_read(void)
{
    struct raw raw;
    struct plan plan = set_up(&raw, false);

    while (next_round()) {
        for (size_t left = parameter("repeat"); left > 0; left--) {
            size_t read_before = disk_bytes_read();
            struct stopwatch watch;

            if (raw.fresh)
                free_pages(&raw);
            else
                spoil(&raw);
            sleep_for(raw.pause);
            watch = stopwatch_start();
            transfer(&raw, raw.size, plan);
            stopwatch_report(watch, "total", 1);
            if (disk_bytes_read() - read_before < raw.size)
                not_run("the reads did not reach a disk");
            verify(raw.buffer, raw.size, 0);
        }
    }
}

void bench_raw_write(void)
{
    struct raw raw;
    struct plan plan = set_up(&raw, true);

    for (uint64_t offset = raw.size; next_round(); offset += raw.size) {
        size_t written_before = disk_bytes_written();
        struct stopwatch watch;

        fill(raw.buffer, raw.size, offset);
        sleep_for(raw.pause);
        watch = stopwatch_start();
        raw.writing = true;
        transfer(&raw, raw.size, plan);
        stopwatch_report(watch, "total", 1);
        sample("written", (double)(disk_bytes_written() - written_before));

        spoil(&raw);
        raw.writing = false;
        transfer(&raw, raw.size, plan);
        verify(raw.buffer, raw.size, offset);
    }
}
