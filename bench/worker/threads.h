/* Runs a loop on several threads at once. */
#ifndef BENCH_THREADS_H
#define BENCH_THREADS_H

#include "worker.h"

#include <pthread.h>

pthread_t start_thread(void *(*run)(void *), void *context);

/*
 * Calls `run` on a new thread for each of `count` contexts, and reports the time until the last
 * has ended as `measure`, divided by the `operations` that each makes.
 */
void time_threads(void *(*run)(void *), void *contexts, size_t count, size_t context_size,
                  const char *measure, size_t operations);

#endif
