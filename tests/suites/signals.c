/* Signals and cancellation, in the midst of calls and faults. */
#include "support/paging.h"

#include <criterion/criterion.h>

#include <poll.h>
#include <stdatomic.h>
#include <sys/time.h>

static atomic_bool stop, parked;
static struct sample common;

static void park(int signal)
{
    (void)signal;
    parked = true;
    while (parked)
        (void)poll(NULL, 0, 1); /* NOLINT(bugprone-signal-handler,cert-sig30-c): POSIX allows it */
}

static void *make_every_call(void *memory)
{
    while (!stop) {
        dmem_group group = group_of(memory, SMALL);
        CHECK_OK(dmem_name_group(group, "busy"));
        CHECK_OK(dmem_evict_group(group));
        CHECK_OK(dmem_hold(memory, PAGE));
        CHECK_OK(dmem_unhold(memory, PAGE));
        CHECK_OK(dmem_touch(memory));
        (void)process_stats();
        CHECK_OK(dmem_destroy_group(group));
        pthread_testcancel();
    }
    return NULL;
}

/* Not for TSan, which delays a signal until its thread has left the call. */
Test(signals, a_thread_stopped_inside_a_call_does_not_block_faults)
{
    pthread_t thread = start_thread(make_every_call, map_filled(SMALL, 2));

    common = resident_sample(SMALL, 1);
    (void)signal(SIGUSR1, park);
    for (useconds_t delay = 0; delay < 1000; delay += 13) {
        EVICT(common);
        (void)usleep(delay);
        CHECK(pthread_kill(thread, SIGUSR1) == 0);
        AWAIT(parked);
        CHECK_SAMPLE(common);
        CHECK(madvise(common.memory, PAGE, MADV_DONTNEED) == 0);
        refill(&common, delay + 3);
        parked = false;
    }
    stop = true;
    finish_thread(thread);
}

static void read_common(int signal)
{
    (void)signal;
    CHECK_SAMPLE(common); /* NOLINT(bugprone-signal-handler,cert-sig30-c): it only reads */
    parked = false;
}

Test(signals, a_handler_may_fault_while_its_thread_is_inside_a_call)
{
    pthread_t thread = start_thread(make_every_call, map_filled(SMALL, 2));

    common = resident_sample(SMALL, 1);
    (void)signal(SIGUSR1, read_common);
    for (useconds_t delay = 0; delay < 1000; delay += 13) {
        EVICT(common);
        (void)usleep(delay);
        parked = true;
        CHECK(pthread_kill(thread, SIGUSR1) == 0);
        AWAIT(!parked);
    }
    stop = true;
    finish_thread(thread);
}

static void count_tick(int signal)
{
    (void)signal;
    parked = true;
}

static void page_under_a_profiler(void *unused)
{
    struct sample sample = resident_sample(LARGE, 1);

    (void)unused;
    (void)signal(SIGALRM, count_tick);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, (long)scaled(200)}, {0, 1}}, NULL) == 0);
    for (uint64_t seed = 2; seed < 12; seed++) {
        EVICT(sample);
        CHECK_SAMPLE(sample);
        refill(&sample, seed);
    }
    CHECK(parked);
}

Test(signals, may_interrupt_every_fault_and_call)
{
    CHECK_CHILD(start_child(page_under_a_profiler, NULL));
}

Test(signals, a_cancelled_thread_leaves_the_runtime_usable)
{
    char *memory = map_filled(SMALL, 1);

    for (useconds_t delay = 0; delay < 2000; delay += 100) {
        pthread_t thread = start_thread(make_every_call, memory);
        (void)usleep(delay);
        CHECK(pthread_cancel(thread) == 0);
        finish_thread(thread);
        CHECK_OK(dmem_shutdown());
    }
    CHECK_BYTES(memory, SMALL, 1);
}
