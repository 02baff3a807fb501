/* A pool of threads for work that blocks. */
#ifndef DM_OS_WORKERS_H
#define DM_OS_WORKERS_H

#include "base/list.h"
#include "os/thread.h"

struct dm_job {
    struct dm_list link;
    size_t effort;
    void (*run)(struct dm_job *job); /* on a worker, with no lock; may be null if `effort` is 0 */
    void (*finish)(struct dm_job *job); /* in dm_workers_reap; if null, `run` is the last use */
};

#define DM_WORKERS_MAX 6

struct dm_workers {
    pthread_mutex_t lock; /* guards the next four */
    pthread_cond_t posted;
    struct dm_list waiting, done;
    size_t unfinished; /* jobs that wait or run */
    bool stopping;
    int bell; /* an eventfd, written when a job is done */
    _Atomic size_t count;
    struct dm_thread threads[DM_WORKERS_MAX];
};

/* Also in a forked child, where it forgets the parent's threads and jobs. */
void dm_workers_init(struct dm_workers *workers, int bell);

/* Starts threads until there are `count`. */
int dm_workers_start(struct dm_workers *workers, const char *name, size_t count);

/* Runs the jobs that are waiting, and ends the threads. */
void dm_workers_stop(struct dm_workers *workers);

/* Returns how many jobs now wait or run. */
size_t dm_workers_post(struct dm_workers *workers, struct dm_job *job, bool urgent);

/* Has a job that needed no worker finished with the others. It does not ring the bell. */
void dm_workers_skip(struct dm_workers *workers, struct dm_job *job);

/* Finishes one job that is done. Returns false if there is none. */
bool dm_workers_reap(struct dm_workers *workers);

void dm_ring_bell(int bell);

#endif
