/*
 * Reads, writes and computation that do not make their caller wait: through io_uring, or on worker
 * threads. Only the holder of the pager's lock may use it, unless a call says otherwise.
 */
#ifndef DM_OS_IO_H
#define DM_OS_IO_H

#include "os/workers.h"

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

/* Whether jobs have had to wait for want of a worker. */
bool dm_io_wants_threads(void);
/* Without the lock. Starts one at least; until then, the fault thread does their jobs. */
int dm_io_start_threads(void);
size_t dm_io_thread_count(void);

/* None may be in flight. */
void dm_io_stop(void);

/* Readable when the ring has a completion; -1 without a ring. */
int dm_io_ring_fd(void);

/* The ring starts on what has been submitted only at dm_io_flush. */
void dm_io_submit(struct dm_io *io);
void dm_io_flush(void);

/* Runs a job that blocks on the disk but never on a page fault. */
void dm_io_post(struct dm_job *job);

/*
 * Runs a job that takes as long as a checksum of `effort` bytes; SIZE_MAX if it blocks on the disk.
 * One that is quicker than waking a worker is left for the fault thread, between two turns.
 */
void dm_io_compute(struct dm_job *job, size_t effort, bool urgent);
#define DM_IO_LONG DM_GIB /* an effort for what must run beside the fault thread */
bool dm_io_has_quick_jobs(void);
/* Moves some of those to `jobs`. The second call, which needs no lock, runs them. */
void dm_io_take_quick_jobs(struct dm_list *jobs);
void dm_io_run_quick_jobs(struct dm_list *jobs);

/*
 * Calls `work` with each index below `count`, and returns once all have returned. Workers make some
 * of the calls, if they come in time.
 */
void dm_io_share(uint32_t count, void (*work)(size_t index));

/* Finishes one request. Returns false if none is complete. */
bool dm_io_reap(void);

/* Whether the kernel has refused requests for now, so that dm_io_reap must be called again soon. */
bool dm_io_backed_up(void);

/* Does the whole request on this thread. */
void dm_io_now(struct dm_io *io);

/* Makes what has been written durable, on this thread. */
long dm_io_sync(int fd);

#endif
