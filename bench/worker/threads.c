#include "threads.h"

#include "data.h"
#include "observe.h"

#include <errno.h>
#include <stdlib.h>

pthread_t start_thread(void *(*run)(void *), void *context)
{
    pthread_t thread;

    errno = pthread_create(&thread, NULL, run, context);
    MUST_SYS(errno == 0);
    return thread;
}

void time_threads(void *(*run)(void *), void *contexts, size_t count, size_t context_size,
                  const char *measure, size_t operations)
{
    pthread_t *threads = allocate(count, sizeof *threads);
    struct stopwatch watch = stopwatch_start();

    for (size_t i = 0; i < count; i++)
        threads[i] = start_thread(run, (char *)contexts + i * context_size);
    for (size_t i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
    stopwatch_report(watch, measure, operations);
    free(threads);
}
