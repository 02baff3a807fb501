#include "client/client.h"

#include "client/link.h"
#include "client/pressure.h"
#include "client/socket.h"
#include "os/sys.h"
#include "os/thread.h"

#include <inttypes.h>
#include <string.h>
#include <unistd.h>

/* An idle process wakes once in this time, for both jobs. */
#define TICK DM_SECOND

/* The longest that a call waits for the monitor, or through it for the daemon. */
#define PATIENCE (2 * DM_SECOND)

static struct {
    struct dm_mailbox mailbox;
    pthread_mutex_t window_lock; /* among the program's threads only */
    _Atomic uint32_t started;
    char socket[PATH_MAX];
    uint64_t born_at;
} client;

/* ---- The monitor ---- */

/* Returns whether `other` is ready. These calls cannot fail, so they pass the tests' hook by. */
static bool sleep_until(uint64_t deadline, int bell, struct pollfd other)
{
    struct pollfd fds[] = {{.fd = bell, .events = POLLIN}, other};
    uint64_t time = dm_less(deadline, dm_now());
    struct timespec timeout = {(time_t)(time / DM_SECOND), (long)(time % DM_SECOND)};
    uint64_t rings;

    (void)syscall(SYS_ppoll, fds, DM_COUNT(fds), &timeout, NULL, 0);
    if (fds[0].revents != 0)
        (void)syscall(SYS_read, bell, &rings, sizeof rings);
    return fds[1].revents != 0;
}

static void accompany(const struct dm_settings *settings, int bell)
{
    struct dm_pressure pressure;
    struct dm_link link;
    struct dm_status status;
    uint64_t next_tick = 0;

    dm_pressure_start(&pressure);
    dm_link_start(&link, settings->socket, &client.mailbox, client.born_at);
    for (dm_pager_status(&status); !status.stopping; dm_pager_status(&status)) {
        uint64_t now = dm_now();
        bool tick = now >= next_tick;
        if (tick)
            next_tick = now + TICK;
        dm_pressure_update(&pressure, &status, now, tick);
        dm_link_update(&link, &status, now, tick);
        dm_pager_set_alarm(dm_min(pressure.shortage.alarm, dm_link_alarm(&link)));
        if (atomic_exchange(&client.started, 1) == 0)
            dm_futex_wake(&client.started, INT_MAX);
        if (sleep_until(dm_min(next_tick, pressure.due), bell, dm_link_pollfd(&link)))
            dm_link_receive(&link);
    }
    dm_link_stop(&link);
}

/* ---- The program's threads ---- */

/* Waits for a counter, which may wrap around, to reach `value`. */
static bool await_count(_Atomic uint32_t *counter, uint32_t value)
{
    uint64_t deadline = dm_now() + PATIENCE;

    for (uint32_t seen; (int32_t)((seen = atomic_load(counter)) - value) < 0;) {
        if (dm_now() >= deadline)
            return false;
        dm_futex_wait(counter, seen, deadline);
    }
    return true;
}

static void reset(uint32_t wish)
{
    client.mailbox = (struct dm_mailbox){.wish = wish, .heard = wish};
    (void)pthread_mutex_init(&client.window_lock, NULL);
}

void dm_client_configure(struct dm_settings *settings)
{
    reset(true);
    atomic_store(&client.started, 0);
    client.born_at = dm_now();
    dm_socket_path(client.socket, settings->socket);
    memcpy(settings->socket, client.socket, sizeof client.socket);
    settings->monitor = accompany;
}

void dm_client_await_start(void)
{
    (void)await_count(&client.started, 1);
}

void dm_client_fork_child(void)
{
    reset(atomic_load(&client.mailbox.wish));
}

dmem_result dm_client_set_focus(bool focused, struct dm_error *error)
{
    struct dm_mailbox *mailbox = &client.mailbox;
    uint32_t last = atomic_load(&mailbox->wish);
    uint32_t wish;

    atomic_fetch_add(&mailbox->focus_calls, 1);
    /* The state to preserve is noted before the daemon can shrink it. */
    if (!focused)
        (void)dm_pager_set_focus(false, false, error);
    do
        wish = (last | 1) + 1 + focused;
    while (!atomic_compare_exchange_weak(&mailbox->wish, &last, wish));
    dm_pager_ring();
    (void)await_count(&mailbox->heard, wish);
    dmem_result result = dm_pager_set_focus(focused, true, error);
    atomic_fetch_sub(&mailbox->focus_calls, 1);
    dm_pager_ring();
    return result;
}

static uint32_t ask_for_window(uint64_t window)
{
    atomic_store(&client.mailbox.window, window);
    uint32_t asked = atomic_fetch_add(&client.mailbox.asked, 1) + 1;
    dm_pager_ring();
    return asked;
}

static dmem_result refuse_window(uint64_t window, int outcome, struct dm_error *error)
{
    if (outcome < 0)
        return dm_fail(error, DMEM_ERR_BAD_WINDOW,
                       "window 0x%" PRIx64 " cannot be tracked through %s: %s; start dmemd, or "
                       "pass window 0 and call dmem_set_focus",
                       window, client.socket, dm_socket_failure(outcome));
    if (outcome == DM_OUTCOME_NO_WINDOW)
        return dm_fail(error, DMEM_ERR_BAD_WINDOW,
                       "window 0x%" PRIx64 " does not exist on the X display that dmemd watches",
                       window);
    return dm_fail(error, DMEM_ERR_BAD_WINDOW,
                   "window 0x%" PRIx64 " cannot be tracked: dmemd cannot reach an X display; "
                   "restart it with DISPLAY set, or pass window 0 and call dmem_set_focus",
                   window);
}

static dmem_result track_window(uint64_t window, struct dm_error *error)
{
    struct dm_mailbox *mailbox = &client.mailbox;
    int outcome = DM_OUTCOME_DONE;

    (void)pthread_mutex_lock(&client.window_lock);
    uint64_t before = atomic_load(&mailbox->window);
    if (window != 0)
        outcome = await_count(&mailbox->answered, ask_for_window(window))
                      ? atomic_load(&mailbox->outcome)
                      : -ETIMEDOUT;
    else if (before != 0)
        (void)ask_for_window(0);
    if (outcome != DM_OUTCOME_DONE)
        (void)ask_for_window(before);
    (void)pthread_mutex_unlock(&client.window_lock);
    return outcome == DM_OUTCOME_DONE ? DMEM_OK : refuse_window(window, outcome, error);
}

/* If the window is not active the focus goes, and that must wait until the flags say how. */
dmem_result dm_client_cooperate(uint64_t window, unsigned flags, struct dm_error *error)
{
    atomic_fetch_add(&client.mailbox.focus_calls, 1);
    dmem_result result = track_window(window, error);
    if (result == DMEM_OK)
        dm_pager_set_cooperation(flags);
    atomic_fetch_sub(&client.mailbox.focus_calls, 1);
    dm_pager_ring();
    return result;
}
