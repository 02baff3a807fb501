#include "os/io.h"

#include "os/sys.h"

#include <fcntl.h>
#include <liburing.h>

/* After this many EAGAINs or EINTRs in a row, it is an error. */
#define STALLS_MAX 1000

static struct {
    struct io_uring ring;
    bool has_ring;
    struct dm_workers workers;
} engine;

/*
 * The kernel reports a failure to write out its page cache once, to whoever asks first about the
 * file. With two asking, the one whose pages were lost might hear nothing, and free its copy.
 */
static pthread_mutex_t writing_out = PTHREAD_MUTEX_INITIALIZER;

void dm_io_init(int bell)
{
    engine.has_ring = false;
    writing_out = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    dm_workers_init(&engine.workers, bell);
}

int dm_io_open_ring(void)
{
    long result;

    if (!dm_sys_hooked(SYS_io_uring_setup, (long[6]){DM_IO_DEPTH}, &result))
        result = io_uring_queue_init(DM_IO_DEPTH, &engine.ring, 0);
    engine.has_ring = result == 0;
    if (engine.has_ring)
        (void)io_uring_ring_dontfork(&engine.ring);
    return (int)result;
}

int dm_io_start_threads(size_t count)
{
    return dm_workers_start(&engine.workers, "dmem-io", count);
}

void dm_io_stop(void)
{
    dm_workers_stop(&engine.workers);
    if (engine.has_ring)
        io_uring_queue_exit(&engine.ring);
    engine.has_ring = false;
}

int dm_io_ring_fd(void)
{
    return engine.has_ring ? engine.ring.ring_fd : -1;
}

/* Takes in what one attempt gave. Returns true if the request is over. */
static bool settle(struct dm_io *io, long result)
{
    if (result > 0) {
        io->done += (size_t)result;
        io->stalls = 0;
        /* A direct read stops off a block boundary only at the end of the file. */
        return io->done == io->size || (io->direct && !io->write && io->done % 512 != 0);
    }
    if ((result == -EAGAIN || result == -EINTR) && ++io->stalls < STALLS_MAX)
        return false;
    io->error = result == 0 && io->write ? -EIO : result;
    return true;
}

/* The system call for what is left of a request. */
static long describe(const struct dm_io *io, long arguments[6])
{
    arguments[0] = io->fd;
    arguments[1] = (long)(io->buffer + io->done);
    arguments[2] = (long)(io->size - io->done);
    arguments[3] = (long)(io->offset + io->done);
    return io->write ? SYS_pwrite64 : SYS_pread64;
}

/* Without direct I/O, a failed write shows only when the page cache is written out. */
static void empty_page_cache(struct dm_io *io)
{
    if (io->write && io->error == 0)
        io->error = dm_sys(sync_file_range, io->fd, io->offset, io->size,
                           SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE |
                               SYNC_FILE_RANGE_WAIT_AFTER);
    /* The cache's pages can be as large as a window, and only whole ones are dropped. */
    uint64_t start = dm_round_down(io->offset, DM_WINDOW);
    (void)dm_sys(fadvise64, io->fd, start, dm_round_up(io->offset + io->size, DM_WINDOW) - start,
                 POSIX_FADV_DONTNEED);
}

void dm_io_now(struct dm_io *io)
{
    bool alone = io->write && !io->direct;

    if (alone)
        (void)pthread_mutex_lock(&writing_out);
    for (bool over = false; !over;) {
        long arguments[6] = {0};
        long number = describe(io, arguments);
        over = settle(io, dm_syscall(number, arguments));
    }
    if (!io->direct)
        empty_page_cache(io);
    if (alone)
        (void)pthread_mutex_unlock(&writing_out);
}

long dm_io_sync(int fd)
{
    (void)pthread_mutex_lock(&writing_out);
    long result = dm_sys(fdatasync, fd);
    (void)pthread_mutex_unlock(&writing_out);
    return result;
}

static void run(struct dm_job *job)
{
    dm_io_now(DM_OWNER(job, struct dm_io, job));
}

static void post(struct dm_job *job, bool urgent)
{
    if (engine.workers.count > 0) {
        dm_workers_post(&engine.workers, job, urgent);
        return;
    }
    job->run(job);
    dm_workers_skip(&engine.workers, job);
}

void dm_io_post(struct dm_job *job)
{
    post(job, false);
}

static void submit_to_ring(struct dm_io *io)
{
    long arguments[6] = {0};
    long result;

    while (dm_sys_hooked(describe(io, arguments), arguments, &result)) {
        if (settle(io, result)) {
            dm_workers_skip(&engine.workers, &io->job);
            return;
        }
    }
    struct io_uring_sqe *entry = io_uring_get_sqe(&engine.ring);
    if (entry == NULL) {
        post(&io->job, io->urgent);
        return;
    }
    io_uring_prep_rw(io->write ? IORING_OP_WRITE : IORING_OP_READ, entry, io->fd,
                     (void *)arguments[1], (unsigned)arguments[2], (uint64_t)arguments[3]);
    io_uring_sqe_set_data(entry, io);
    (void)io_uring_submit(&engine.ring);
}

void dm_io_submit(struct dm_io *io)
{
    io->job.run = run;
    if (engine.has_ring && io->direct)
        submit_to_ring(io);
    else
        post(&io->job, io->urgent);
}

bool dm_io_backed_up(void)
{
    return engine.has_ring && io_uring_sq_ready(&engine.ring) > 0;
}

bool dm_io_reap(void)
{
    struct io_uring_cqe *completion = NULL;

    if (dm_io_backed_up())
        (void)io_uring_submit(&engine.ring);
    if (!engine.has_ring || io_uring_peek_cqe(&engine.ring, &completion) != 0)
        return dm_workers_reap(&engine.workers);

    struct dm_io *io = io_uring_cqe_get_data(completion);
    long result = completion->res;
    io_uring_cqe_seen(&engine.ring, completion);
    /* The ring cancels a request for which it cannot start a thread of its own. */
    if (result == -ECANCELED || result == -EAGAIN)
        post(&io->job, io->urgent);
    else if (settle(io, result))
        io->job.finish(&io->job);
    else
        submit_to_ring(io);
    return true;
}
