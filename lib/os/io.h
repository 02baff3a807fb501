/*
 * Reads and writes that do not make their caller wait: through io_uring, or on worker threads.
 * Only the holder of the pager's lock may use it, but for the last two calls and starting threads.
 */
#ifndef DM_OS_IO_H
#define DM_OS_IO_H

#include "os/workers.h"

/* The most that may be in flight. */
#define DM_IO_DEPTH 32

struct dm_io {
    struct dm_job job; /* set job.finish */
    int fd;
    bool write;
    bool direct; /* if not, the page cache is emptied behind it */
    bool urgent;
    uintptr_t buffer;
    size_t size;
    uint64_t offset;

    size_t done; /* less than `size` with no error: the file ends there */
    long error;
    unsigned stalls;
};

/* Also in a forked child. `bell` is an eventfd to write when a worker has finished. */
void dm_io_init(int bell);

/* Returns a negative errno if there is no io_uring. */
int dm_io_open_ring(void);

/* Until there are threads, what would need one is done at once, by the caller. */
int dm_io_start_threads(size_t count);

/* None may be in flight. */
void dm_io_stop(void);

/* Readable when the ring has a completion; -1 without a ring. */
int dm_io_ring_fd(void);

void dm_io_submit(struct dm_io *io);

/* Runs a job that blocks on the disk but never on a page fault. */
void dm_io_post(struct dm_job *job);

/* Finishes one request. Returns false if none is complete. */
bool dm_io_reap(void);

/* Whether the kernel has refused requests for now, so that dm_io_reap must be called again soon. */
bool dm_io_backed_up(void);

/* Does the whole request on this thread. */
void dm_io_now(struct dm_io *io);

/* Makes what has been written durable, on this thread. */
long dm_io_sync(int fd);

#endif
