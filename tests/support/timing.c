#include "support/timing.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

static timer_t timers[2];
static uint64_t time_out;

uint64_t now_ms(void)
{
    struct timespec now;

    (void)clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

void sleep_ms(uint64_t milliseconds)
{
    struct timespec left = {(time_t)(milliseconds / 1000), (long)(milliseconds % 1000 * 1000000)};

    while (nanosleep(&left, &left) != 0 && errno == EINTR)
        ;
}

uint64_t number_from_environment(const char *name, uint64_t fallback)
{
    const char *text = getenv(name);
    char *end;
    uint64_t number;

    if (text == NULL || *text == '\0')
        return fallback;
    number = strtoull(text, &end, 0);
    if (*end != '\0')
        FAIL("%s is not a whole number", name);
    return number;
}

uint64_t scaled(uint64_t time)
{
    return time * dm_max(number_from_environment("DMEM_TEST_SLOW", 1), 1);
}

void await_step(const char *file, int line, const char *condition, uint64_t deadline)
{
    if (now_ms() > deadline)
        fail_at(file, line, "waited in vain for %s", condition);
    sleep_ms(1);
}

static void announce_time_out(int signal)
{
    static const char message[] = "[----] timed out\n";

    (void)signal;
    (void)!write(STDERR_FILENO, message, sizeof message - 1);
    (void)raise(SIGKILL);
}

/* The second timer needs no help from a process that is stuck with its signals blocked. */
static void create_timers(void)
{
    int signals[] = {SIGRTMAX, SIGKILL};

    (void)signal(SIGRTMAX, announce_time_out);
    for (size_t i = 0; i < COUNT(timers); i++) {
        struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = signals[i]};
        CHECK(timer_create(CLOCK_MONOTONIC, &event, &timers[i]) == 0);
    }
}

static void arm_timers(void)
{
    for (size_t i = 0; i < COUNT(timers); i++) {
        struct itimerspec when = {.it_value.tv_sec = (time_t)(time_out + i)};
        CHECK(timer_settime(timers[i], 0, &when, NULL) == 0);
    }
}

static void watch_child(void)
{
    if (time_out == 0)
        return;
    create_timers();
    arm_timers();
}

static void follow_forks(void)
{
    (void)pthread_atfork(NULL, NULL, watch_child);
}

/* Before any constructor, so that a child that hangs in the library's own handler is ended too. */
__attribute__((section(".preinit_array"), used)) static void (*first_of_all)(void) = follow_forks;

void set_time_out(uint64_t seconds)
{
    if (time_out == 0)
        create_timers();
    time_out = scaled(seconds);
    arm_timers();
}
