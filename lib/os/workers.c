#include "os/workers.h"

#include "os/sys.h"

#include <unistd.h>

void dm_ring_bell(int bell)
{
    uint64_t one = 1;

    (void)syscall(SYS_write, bell, &one, sizeof one);
}

void dm_workers_init(struct dm_workers *workers, int bell)
{
    for (size_t i = 0; i < DM_WORKERS_MAX; i++)
        dm_thread_forget(&workers->threads[i]);
    *workers = (struct dm_workers){
        .lock = PTHREAD_MUTEX_INITIALIZER, .posted = PTHREAD_COND_INITIALIZER, .bell = bell};
    dm_list_init(&workers->waiting);
    dm_list_init(&workers->done);
}

static struct dm_job *take_first(struct dm_list *jobs)
{
    if (dm_list_empty(jobs))
        return NULL;
    struct dm_job *job = DM_OWNER(jobs->next, struct dm_job, link);
    dm_list_unlink(&job->link);
    return job;
}

static void work(void *argument)
{
    struct dm_workers *workers = argument;

    dm_thread_never_preempt();

    for (;;) {
        struct dm_job *job;
        (void)pthread_mutex_lock(&workers->lock);
        while ((job = take_first(&workers->waiting)) == NULL && !workers->stopping)
            (void)pthread_cond_wait(&workers->posted, &workers->lock);
        (void)pthread_mutex_unlock(&workers->lock);
        if (job == NULL)
            return;
        bool finishes = job->finish != NULL;
        job->run(job);

        (void)pthread_mutex_lock(&workers->lock);
        workers->unfinished--;
        if (finishes)
            dm_list_put_last(&workers->done, &job->link);
        (void)pthread_mutex_unlock(&workers->lock);
        if (finishes)
            dm_ring_bell(workers->bell);
    }
}

int dm_workers_start(struct dm_workers *workers, const char *name, size_t count)
{
    while (workers->count < count) {
        int result = dm_thread_start(&workers->threads[workers->count], name, work, workers);
        if (result < 0)
            return result;
        workers->count++;
    }
    return 0;
}

void dm_workers_stop(struct dm_workers *workers)
{
    (void)pthread_mutex_lock(&workers->lock);
    workers->stopping = true;
    (void)pthread_mutex_unlock(&workers->lock);
    (void)pthread_cond_broadcast(&workers->posted);
    while (workers->count > 0)
        dm_thread_join(&workers->threads[--workers->count]);
}

size_t dm_workers_post(struct dm_workers *workers, struct dm_job *job, bool urgent)
{
    dm_list_init(&job->link);
    (void)pthread_mutex_lock(&workers->lock);
    dm_list_put_after(urgent ? &workers->waiting : workers->waiting.prev, &job->link);

    size_t unfinished = ++workers->unfinished;

    (void)pthread_mutex_unlock(&workers->lock);
    (void)pthread_cond_signal(&workers->posted);
    return unfinished;
}

void dm_workers_skip(struct dm_workers *workers, struct dm_job *job)
{
    dm_list_init(&job->link);
    (void)pthread_mutex_lock(&workers->lock);
    dm_list_put_last(&workers->done, &job->link);
    (void)pthread_mutex_unlock(&workers->lock);
}

bool dm_workers_reap(struct dm_workers *workers)
{
    (void)pthread_mutex_lock(&workers->lock);
    struct dm_job *job = take_first(&workers->done);
    (void)pthread_mutex_unlock(&workers->lock);
    if (job != NULL)
        job->finish(job);
    return job != NULL;
}
