#include "dmemd/x11.h"

#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <xcb/xcb.h>

#define LINEAGE_MAX DM_COUNT(((struct dm_lineage *)NULL)->windows)

struct watcher {
    int fd;                       /* to the daemon's main thread */
    xcb_connection_t *connection; /* null while there is none */
    xcb_window_t root;
    xcb_atom_t active_atom;
};

static void post(const struct watcher *watcher, struct dm_x11_news news)
{
    send(watcher->fd, &news, sizeof news, MSG_NOSIGNAL);
}

/* ---- Questions to the server. Their errors come back as events, and are ignored. ---- */

static void select_events(const struct watcher *watcher, xcb_window_t window, uint32_t events)
{
    xcb_change_window_attributes(watcher->connection, window, XCB_CW_EVENT_MASK, &events);
}

/* Returns false if `window` has no such property. */
static bool read_window_property(const struct watcher *watcher, xcb_window_t window,
                                 xcb_atom_t property, xcb_window_t *value)
{
    xcb_get_property_reply_t *reply = xcb_get_property_reply(
        watcher->connection,
        xcb_get_property(watcher->connection, false, window, property, XCB_ATOM_WINDOW, 0, 1),
        NULL);
    bool found = reply != NULL && xcb_get_property_value_length(reply) == sizeof *value;

    if (found)
        memcpy(value, xcb_get_property_value(reply), sizeof *value);
    free(reply);
    return found;
}

/* A window and those that contain it, the root aside. Empty if it does not exist. */
static struct dm_lineage ancestry_of(const struct watcher *watcher, xcb_window_t window)
{
    struct dm_lineage lineage = {{0}};

    for (size_t i = 0; i < LINEAGE_MAX && window != XCB_NONE; i++) {
        xcb_query_tree_reply_t *tree = xcb_query_tree_reply(
            watcher->connection, xcb_query_tree(watcher->connection, window), NULL);
        if (tree == NULL)
            break;
        lineage.windows[i] = window;
        window = tree->parent != tree->root ? tree->parent : XCB_NONE;
        free(tree);
    }
    return lineage;
}

/* A dialog counts for the window that it belongs to. */
static struct dm_lineage owners_of(const struct watcher *watcher, xcb_window_t window)
{
    struct dm_lineage lineage = {{0}};

    for (size_t i = 0; i < LINEAGE_MAX && window != XCB_NONE; i++) {
        lineage.windows[i] = window;
        if (!read_window_property(watcher, window, XCB_ATOM_WM_TRANSIENT_FOR, &window))
            break;
    }
    return lineage;
}

/* Without a window manager that names the active window, the keyboard's focus stands for it. */
static void post_active(const struct watcher *watcher)
{
    struct dm_x11_news news = {.kind = DM_X11_ACTIVE};
    xcb_window_t active;

    if (read_window_property(watcher, watcher->root, watcher->active_atom, &active)) {
        news.lineage = owners_of(watcher, active);
        post(watcher, news);
        return;
    }
    xcb_get_input_focus_reply_t *reply = xcb_get_input_focus_reply(
        watcher->connection, xcb_get_input_focus(watcher->connection), NULL);
    if (reply != NULL && reply->focus != XCB_INPUT_FOCUS_POINTER_ROOT) {
        news.lineage = ancestry_of(watcher, reply->focus);
        post(watcher, news);
    }
    free(reply);
}

/* ---- The thread ---- */

static void close_display(struct watcher *watcher)
{
    xcb_disconnect(watcher->connection);
    watcher->connection = NULL;
}

static void open_display(struct watcher *watcher)
{
    static const char name[] = "_NET_ACTIVE_WINDOW";
    int screen;

    watcher->connection = xcb_connect(NULL, &screen);
    xcb_intern_atom_reply_t *reply = xcb_intern_atom_reply(
        watcher->connection, xcb_intern_atom(watcher->connection, false, sizeof name - 1, name),
        NULL);
    if (reply == NULL) {
        close_display(watcher);
        return;
    }
    watcher->active_atom = reply->atom;
    free(reply);

    xcb_screen_iterator_t screens = xcb_setup_roots_iterator(xcb_get_setup(watcher->connection));
    for (; screen > 0 && screens.rem > 1; screen--)
        xcb_screen_next(&screens);
    watcher->root = screens.data->root;
    select_events(watcher, watcher->root,
                  XCB_EVENT_MASK_PROPERTY_CHANGE | XCB_EVENT_MASK_FOCUS_CHANGE);
}

static void check(struct watcher *watcher, struct dm_x11_news news)
{
    xcb_window_t window = news.lineage.windows[0];

    if (watcher->connection == NULL)
        open_display(watcher);
    news.outcome = DM_OUTCOME_NO_DISPLAY;
    if (watcher->connection != NULL) {
        if (window != watcher->root)
            select_events(watcher, window,
                          XCB_EVENT_MASK_STRUCTURE_NOTIFY | XCB_EVENT_MASK_FOCUS_CHANGE);
        post_active(watcher);
        news.lineage = ancestry_of(watcher, window);
        if (!xcb_connection_has_error(watcher->connection))
            news.outcome = news.lineage.windows[0] != 0 ? DM_OUTCOME_DONE : DM_OUTCOME_NO_WINDOW;
    }
    post(watcher, news);
}

static void handle(const struct watcher *watcher, const xcb_generic_event_t *event)
{
    switch (event->response_type) {
    case XCB_PROPERTY_NOTIFY:
        if (((const xcb_property_notify_event_t *)event)->atom == watcher->active_atom)
            post_active(watcher);
        break;
    case XCB_FOCUS_IN:
    case XCB_FOCUS_OUT:
        post_active(watcher);
        break;
    case XCB_DESTROY_NOTIFY:
        post(watcher, (struct dm_x11_news){
                          .kind = DM_X11_DESTROYED,
                          .lineage = {{((const xcb_destroy_notify_event_t *)event)->window}}});
        break;
    default:
        break;
    }
}

/* Events that arrived with a reply are already queued, and the descriptor does not show them. */
static void drain_events(struct watcher *watcher)
{
    if (watcher->connection == NULL)
        return;
    for (xcb_generic_event_t *event; (event = xcb_poll_for_event(watcher->connection)) != NULL;) {
        handle(watcher, event);
        free(event);
    }
    if (xcb_connection_has_error(watcher->connection)) {
        close_display(watcher);
        post(watcher, (struct dm_x11_news){.kind = DM_X11_LOST});
    }
}

static void *watch(void *argument)
{
    struct watcher *watcher = argument;
    struct dm_x11_news request;

    for (;;) {
        int server = watcher->connection ? xcb_get_file_descriptor(watcher->connection) : -1;
        struct pollfd fds[] = {{watcher->fd, POLLIN, 0}, {server, POLLIN, 0}};
        poll(fds, DM_COUNT(fds), -1);
        drain_events(watcher);
        if (dm_x11_next_news(watcher->fd, &request))
            check(watcher, request);
        drain_events(watcher);
    }
    return NULL;
}

/* ---- For the main thread ---- */

int dm_x11_start(void)
{
    static struct watcher watcher;
    pthread_t thread;
    int fds[2];

    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, fds) != 0)
        return -1;
    watcher.fd = fds[1];
    if (pthread_create(&thread, NULL, watch, &watcher) != 0)
        return -1;
    pthread_detach(thread);
    return fds[0];
}

bool dm_x11_check(int fd, uint64_t peer, uint64_t serial, uint32_t window)
{
    struct dm_x11_news request = {
        .kind = DM_X11_CHECKED, .peer = peer, .serial = serial, .lineage = {{window}}};

    return send(fd, &request, sizeof request, MSG_DONTWAIT | MSG_NOSIGNAL) == sizeof request;
}

bool dm_x11_next_news(int fd, struct dm_x11_news *news)
{
    return recv(fd, news, sizeof *news, MSG_DONTWAIT) == sizeof *news;
}

bool dm_lineages_meet(const struct dm_lineage *a, const struct dm_lineage *b)
{
    for (size_t i = 0; i < LINEAGE_MAX && a->windows[i] != 0; i++) {
        for (size_t j = 0; j < LINEAGE_MAX; j++) {
            if (a->windows[i] == b->windows[j])
                return true;
        }
    }
    return false;
}
