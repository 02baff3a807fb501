/* A pool of threads for work that blocks. */
#ifndef DM_OS_WORKERS_H
#define DM_OS_WORKERS_H

#include "base/list.h"
#include "os/thread.h"

struct dm_job {
    struct dm_list link;
    void (*run)(struct dm_job *job);    /* on a worker, with no lock */
    void (*finish)(struct dm_job *job); /* in dm_workers_reap */
};

#define DM_WORKERS_MAX 6

struct dm_workers {
    pthread_mutex_t lock; /* guards the lists and `stopping` */
    pthread_cond_t posted;
    struct dm_list waiting, done;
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

void dm_workers_post(struct dm_workers *workers, struct dm_job *job, bool urgent);

/* Has a job that needed no thread finished with the others. */
void dm_workers_skip(struct dm_workers *workers, struct dm_job *job);

/* Finishes one job that is done. Returns false if there is none. */
bool dm_workers_reap(struct dm_workers *workers);

void dm_ring_bell(int bell);

#endif
