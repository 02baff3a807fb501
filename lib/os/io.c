#include "os/io.h"

#include "os/sys.h"

#include <fcntl.h>
#include <liburing.h>
#include <stdatomic.h>

/* After this many EAGAINs or EINTRs in a row, it is an error. */
#define STALLS_MAX 1000

/* A larger ring would not fit in the 64 KiB that an ordinary user may lock. */
#define RING_SIZE 64
/* About as long as it takes to wake a worker, and for that to wake the fault thread. */
#define QUICK_EFFORT DM_MIB
#define HELPERS_MAX 3
/* A shared piece of work takes less than this, unless its thread has lost its processor. */
#define SHARE_SPIN (200 * DM_MICROSECOND)

static struct {
    struct io_uring ring;
    bool has_ring;
    size_t in_ring;
    struct dm_list backlog; /* of the ring, which has room for only so many completions */
    struct dm_list quick;
    struct dm_workers workers;
    _Atomic size_t threads_wanted;
} engine;

static struct {
    struct helper {
        struct dm_job job;
        atomic_bool invited; /* its job waits or runs */
    } helpers[HELPERS_MAX];
    /* Constant while any piece is unfinished. */
    void (*work)(size_t index);
    uint32_t count;
    _Atomic uint32_t unclaimed, unfinished;
} share;

/*
 * The kernel reports a failure to write out its page cache once, to whoever asks first about the
 * file. With two asking, the one whose pages were lost might hear nothing, and free its copy.
 */
static pthread_mutex_t writing_out = PTHREAD_MUTEX_INITIALIZER;

void dm_io_init(int bell)
{
    engine.has_ring = false;
    engine.in_ring = 0;
    engine.threads_wanted = 1;
    dm_list_init(&engine.backlog);
    dm_list_init(&engine.quick);
    for (size_t i = 0; i < HELPERS_MAX; i++)
        share.helpers[i].invited = false;
    writing_out = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    dm_workers_init(&engine.workers, bell);
}

int dm_io_open_ring(void)
{
    long result;

    if (!dm_sys_hooked(SYS_io_uring_setup, (long[6]){RING_SIZE}, &result))
        result = io_uring_queue_init(RING_SIZE, &engine.ring, 0);
    engine.has_ring = result == 0;
    if (engine.has_ring)
        (void)io_uring_ring_dontfork(&engine.ring);
    return (int)result;
}

bool dm_io_wants_threads(void)
{
    return engine.workers.count < engine.threads_wanted;
}

/* One is enough to make progress. */
int dm_io_start_threads(void)
{
    int result = dm_workers_start(&engine.workers, "dmem-io", engine.threads_wanted);

    if (result == 0 || engine.workers.count == 0)
        return result;
    engine.threads_wanted = engine.workers.count;
    return 0;
}

size_t dm_io_thread_count(void)
{
    return engine.workers.count;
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

/*
 * Without direct I/O, a failed write shows only when the page cache is written out. Only fdatasync
 * tells of it on every file system: on overlayfs, sync_file_range does nothing and succeeds.
 */
static void empty_page_cache(struct dm_io *io)
{
    if (io->write) {
        long result = dm_sys(fdatasync, io->fd);

        io->error = io->error < 0 ? io->error : result;
    }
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

static void leave_for_fault_thread(struct dm_job *job, size_t effort, bool urgent)
{
    job->effort = effort;
    dm_list_init(&job->link);
    dm_list_put_after(urgent ? &engine.quick : engine.quick.prev, &job->link);
}

/* Up to `most` workers are started, as jobs find them all busy. */
static void post_for(struct dm_job *job, bool urgent, size_t most)
{
    if (engine.workers.count == 0) {
        leave_for_fault_thread(job, QUICK_EFFORT, urgent);
        return;
    }

    size_t unfinished = dm_workers_post(&engine.workers, job, urgent);

    engine.threads_wanted =
        dm_max(engine.threads_wanted, dm_min(unfinished, dm_min(most, DM_WORKERS_MAX)));
}

static void post(struct dm_job *job, bool urgent)
{
    post_for(job, urgent, DM_WORKERS_MAX);
}

void dm_io_compute(struct dm_job *job, size_t effort, bool urgent)
{
    /* With nothing else to do, the fault thread is quicker at a whole window, too. */
    bool idle = urgent && engine.in_ring == 0 && dm_list_empty(&engine.quick);

    if (effort <= (idle ? DM_WINDOW : QUICK_EFFORT))
        leave_for_fault_thread(job, effort, urgent);
    else
        post_for(job, urgent, effort == SIZE_MAX ? DM_WORKERS_MAX : dm_max(dm_processors(), 2));
}

bool dm_io_has_quick_jobs(void)
{
    return !dm_list_empty(&engine.quick);
}

void dm_io_take_quick_jobs(struct dm_list *jobs)
{
    size_t effort = 0;

    dm_list_init(jobs);
    DM_LIST_EACH(job, &engine.quick, struct dm_job, link) {
        if (effort >= QUICK_EFFORT / 4)
            break;
        effort += job->effort + DM_KIB;
        dm_list_put_last(jobs, &job->link);
    }
}

void dm_io_run_quick_jobs(struct dm_list *jobs)
{
    DM_LIST_EACH(job, jobs, struct dm_job, link) {
        dm_list_unlink(&job->link);
        if (job->run != NULL)
            job->run(job);
        dm_workers_skip(&engine.workers, job);
    }
}

/* Returns false if none is left. */
static bool do_shared_piece(bool helping)
{
    uint32_t left = atomic_load(&share.unclaimed);

    do
        if (left == 0)
            return false;
    while (!atomic_compare_exchange_weak(&share.unclaimed, &left, left - 1));
    share.work(share.count - left);
    if (atomic_fetch_sub(&share.unfinished, 1) == 1 && helping)
        dm_futex_wake(&share.unfinished, 1);
    return true;
}

static void help(struct dm_job *job)
{
    while (do_shared_piece(true))
        ;
    DM_OWNER(job, struct helper, job)->invited = false;
}

void dm_io_share(uint32_t count, void (*work)(size_t index))
{
    size_t helpers = engine.workers.count != 0 ? dm_min(dm_processors() - 1, HELPERS_MAX) : 0;

    share.work = work;
    share.count = count;
    atomic_store(&share.unfinished, count);
    atomic_store(&share.unclaimed, count);
    for (struct helper *helper = share.helpers; helper < share.helpers + helpers; helper++) {
        if (helper->invited)
            continue;
        helper->job = (struct dm_job){.run = help};
        helper->invited = true;
        dm_io_compute(&helper->job, DM_IO_LONG, true);
    }
    while (do_shared_piece(false))
        ;
    for (uint32_t left; (left = atomic_load(&share.unfinished)) != 0;)
        dm_await_change(&share.unfinished, left, SHARE_SPIN);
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
            io->job.run = NULL;
            leave_for_fault_thread(&io->job, 0, false);
            return;
        }
    }
    if (io_uring_sq_space_left(&engine.ring) == 0)
        dm_io_flush();

    struct io_uring_sqe *entry = io_uring_get_sqe(&engine.ring);
    if (entry == NULL) {
        post(&io->job, io->urgent);
        return;
    }
    io_uring_prep_rw(io->write ? IORING_OP_WRITE : IORING_OP_READ, entry, io->fd,
                     (void *)arguments[1], (unsigned)arguments[2], (uint64_t)arguments[3]);
    io_uring_sqe_set_data(entry, io);
    engine.in_ring++;
}

void dm_io_submit(struct dm_io *io)
{
    io->job.run = run;
    dm_list_init(&io->job.link);
    if (!engine.has_ring || !io->direct)
        post(&io->job, io->urgent);
    else if (engine.in_ring < 2 * RING_SIZE)
        submit_to_ring(io);
    else
        dm_list_put_after(io->urgent ? &engine.backlog : engine.backlog.prev, &io->job.link);
}

void dm_io_flush(void)
{
    if (dm_io_backed_up())
        (void)io_uring_submit(&engine.ring);
}

static void submit_backlog(void)
{
    DM_LIST_EACH(io, &engine.backlog, struct dm_io, job.link) {
        if (engine.in_ring >= 2 * RING_SIZE)
            break;
        dm_list_unlink(&io->job.link);
        submit_to_ring(io);
    }
    dm_io_flush();
}

bool dm_io_backed_up(void)
{
    return engine.has_ring && io_uring_sq_ready(&engine.ring) > 0;
}

bool dm_io_reap(void)
{
    struct io_uring_cqe *completion = NULL;

    if (!engine.has_ring || io_uring_peek_cqe(&engine.ring, &completion) != 0) {
        submit_backlog();
        return dm_workers_reap(&engine.workers);
    }

    struct dm_io *io = io_uring_cqe_get_data(completion);
    long result = completion->res;
    io_uring_cqe_seen(&engine.ring, completion);
    engine.in_ring--;
    /* The ring cancels a request for which it cannot start a thread of its own. */
    if (result == -ECANCELED || result == -EAGAIN)
        post(&io->job, io->urgent);
    else if (settle(io, result))
        io->job.finish(&io->job);
    else
        submit_to_ring(io);
    return true;
}
