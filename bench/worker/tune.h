/* Finds a rival's best settings on this machine. */
#ifndef BENCH_TUNE_H
#define BENCH_TUNE_H

#include "worker.h"

/* Runs one variant and returns its time. */
typedef uint64_t trial_fn(void *context, size_t variant);

/* Returns the fastest of `count` variants. */
size_t tune(size_t count, trial_fn *trial, void *context);

#endif
