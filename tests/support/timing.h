/* Waiting, and time-outs. DMEM_TEST_SLOW=N multiplies every time-out by N. */
#ifndef TESTS_SUPPORT_TIMING_H
#define TESTS_SUPPORT_TIMING_H

#include "support/check.h"

uint64_t now_ms(void);
void sleep_ms(uint64_t milliseconds);

/* `time` multiplied by DMEM_TEST_SLOW. */
uint64_t scaled(uint64_t time);

/* The number in an environment variable, or `fallback` if it is not set. */
uint64_t number_from_environment(const char *name, uint64_t fallback);

/*
 * Kills this process that many seconds from now, and each child that it forks as long after its
 * birth. Every test starts with 30. Criterion's own time-outs can be lost when tests overlap.
 */
void set_time_out(uint64_t seconds);

/* Polls `condition`, and fails if it is still false after ten seconds. */
#define AWAIT(condition)                                                   \
    for (uint64_t awaited_until = now_ms() + scaled(10000); !(condition);) \
    await_step(__FILE__, __LINE__, #condition, awaited_until)

void await_step(const char *file, int line, const char *condition, uint64_t deadline);

#endif
