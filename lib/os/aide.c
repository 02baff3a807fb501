#include "os/aide.h"

#include "os/sys.h"

#include <sched.h>
#include <sys/prctl.h>

/* Shared batches come in runs, with about a window's checksum between them. */
#define LINGER (250 * DM_MICROSECOND)

/* A piece takes less than this, unless its thread has lost its processor. */
#define SPIN (200 * DM_MICROSECOND)

static struct {
    struct dm_workers pool;
    int avoided; /* the processor that it is kept off */
} aide;

static struct {
    struct dm_job job;
    bool invited; /* the job has not been reaped yet */

    /* Constant while any piece is unfinished. */
    void (*work)(size_t index);
    uint32_t count;

    _Atomic uint32_t unclaimed, unfinished;
} share;

void dm_aide_init(int bell)
{
    dm_workers_init(&aide.pool, bell);
    aide.avoided = -1;
    share.invited = false;
}

int dm_aide_start(void)
{
    return dm_workers_start(&aide.pool, "dmem-aide", 1);
}

void dm_aide_stop(void)
{
    dm_workers_stop(&aide.pool);
}

bool dm_aide_is_running(void)
{
    return aide.pool.count != 0;
}

/*
 * In a virtual machine an idle processor can look busy, and a thread is then woken beside its
 * waker, to run after it. Under seccomp, asking for another place might end the process.
 */
static void keep_apart(void)
{
    int here = sched_getcpu();
    cpu_set_t others;

    if (here < 0 || here == aide.avoided || !dm_spinning_helps())
        return;
    aide.avoided = here;
    if (prctl(PR_GET_SECCOMP) != 0 || sched_getaffinity(0, sizeof others, &others) != 0)
        return;
    if (CPU_COUNT(&others) > 1)
        CPU_CLR((size_t)here, &others);
    (void)pthread_setaffinity_np(aide.pool.threads[0].handle, sizeof others, &others);
}

void dm_aide_post(struct dm_job *job)
{
    keep_apart();
    dm_workers_post(&aide.pool, job, false);
}

bool dm_aide_reap(void)
{
    return dm_workers_reap(&aide.pool);
}

/* Returns false if none is left. */
static bool do_piece(bool helping)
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
    (void)job;
    for (uint64_t until = dm_now() + LINGER; dm_now() < until;) {
        while (do_piece(true))
            until = dm_now() + LINGER;
    }
}

static void note_gone(struct dm_job *job)
{
    (void)job;
    share.invited = false;
}

void dm_aide_share(uint32_t count, void (*work)(size_t index))
{
    share.work = work;
    share.count = count;
    atomic_store(&share.unfinished, count);
    atomic_store(&share.unclaimed, count);

    if (!share.invited && dm_aide_is_running() && dm_spinning_helps()) {
        share.invited = true;
        share.job = (struct dm_job){.run = help, .finish = note_gone};
        dm_aide_post(&share.job);
    }
    while (do_piece(false))
        ;
    for (uint32_t left; (left = atomic_load(&share.unfinished)) != 0;)
        dm_await_change(&share.unfinished, left, SPIN);
}
