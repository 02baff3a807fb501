/* The harness. Each test runs in a process of its own, so it need not clean up. */
#ifndef TESTS_SUPPORT_SUPPORT_H
#define TESTS_SUPPORT_SUPPORT_H

#include "support/check.h"
#include "support/memory.h"
#include "support/pins.h"
#include "support/process.h"
#include "support/timing.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* The guest of tests/run --vm is ours alone, so tests may change its limits and use its swap. */
#define IN_GUEST (getenv("DMEM_TEST_GUEST") != NULL)

#endif
