/* The focus follows real windows, on an X server of the test's own. */
#include "rig.h"

#include <xcb/xcb.h>

static xcb_connection_t *display;
static xcb_window_t root;

static pid_t start_server(void)
{
    char name[16];

    SKIP_IF(!is_installed("Xvfb") || !is_installed("openbox") || !is_installed("xdotool"),
            "needs Xvfb, openbox and xdotool");
    /* The server picks a display that is free, and prints its number when it is ready. */
    pid_t server = start_logged(
        "display", WORDS("sh", "-c", "exec Xvfb -displayfd 1 -nolisten tcp -noreset 2>/dev/null"));
    AWAIT(strchr(read_text("display"), '\n') != NULL);
    (void)snprintf(name, sizeof name, ":%lu", strtoul(read_text("display"), NULL, 10));
    CHECK(setenv("DISPLAY", name, 1) == 0 && setenv("HOME", test_folder(), 1) == 0);
    display = xcb_connect(NULL, NULL);
    CHECK(!xcb_connection_has_error(display));
    root = xcb_setup_roots_iterator(xcb_get_setup(display)).data->root;
    return server;
}

static void stop_server(pid_t server)
{
    xcb_disconnect(display);
    CHECK(kill(server, SIGTERM) == 0);
    (void)finish_child(server);
}

static void start_window_manager(void)
{
    (void)start_logged("openbox", WORDS("openbox", "--sm-disable", "--startup", "echo ready"));
    AWAIT(strstr(read_text("openbox"), "ready") != NULL);
}

static bool is_visible(xcb_window_t window)
{
    xcb_get_window_attributes_reply_t *reply =
        xcb_get_window_attributes_reply(display, xcb_get_window_attributes(display, window), NULL);
    bool visible = reply != NULL && reply->map_state == XCB_MAP_STATE_VIEWABLE;

    free(reply);
    return visible;
}

/* With an `owner`, it is that window's dialog. */
static xcb_window_t open_window(xcb_window_t parent, xcb_window_t owner)
{
    xcb_window_t window = xcb_generate_id(display);

    xcb_create_window(display, 0, window, parent, 0, 0, 100, 100, 0, XCB_WINDOW_CLASS_INPUT_OUTPUT,
                      0, 0, NULL);
    if (owner != XCB_NONE)
        xcb_change_property(display, XCB_PROP_MODE_REPLACE, window, XCB_ATOM_WM_TRANSIENT_FOR,
                            XCB_ATOM_WINDOW, 32, 1, &owner);
    xcb_map_window(display, window);
    AWAIT(is_visible(window));
    return window;
}

static void activate(xcb_window_t window)
{
    run(0, WORDS("xdotool", "windowactivate", "--sync", decimal(window)));
}

static const char *expected_cause;

static void refuse_window(uint64_t window)
{
    CHECK_RESULT(dmem_set_cooperative_level(window, DMEM_COOP_SHARED), DMEM_ERR_BAD_WINDOW);
    CHECK_CONTAINS(dmem_last_error(), expected_cause);
}

Test(windows, memory_follows_the_active_window)
{
    static const char settings[] = "[daemon]\nbudget = 104M\n";
    pid_t server = start_server();

    expected_cause = "does not exist";
    start_window_manager();
    pid_t daemon = start_daemon(settings);
    xcb_window_t frames[] = {open_window(root, 0), open_window(root, 0), open_window(root, 0)};
    xcb_window_t canvas = open_window(frames[1], 0);
    struct program programs[2];
    for (size_t i = 0; i < COUNT(programs); i++) {
        activate(frames[i]);
        programs[i] = start_client("player");
        in_program(programs[i], preserve_state, i == 0 ? frames[0] : canvas);
        AWAIT(has_focus(programs[i]));
        in_program(programs[i], make_data, 88 * MIB);
    }
    in_program(programs[0], refuse_window, frames[2] + 1000);
    in_program(programs[0], refuse_window, frames[2] + (UINT64_C(1) << 32));

    for (size_t turn = 0; turn < 3; turn++) {
        struct program front = programs[turn % 2];
        struct program behind = programs[1 - turn % 2];
        activate(frames[turn % 2]);
        AWAIT(rss_of(front) >= 80 * MIB && rss_of(behind) <= 24 * MIB + OVERHEAD);
        CHECK(has_focus(front) && !has_focus(behind));
    }
    activate(frames[2]);
    AWAIT(!has_focus(programs[0]) && !has_focus(programs[1]));
    activate(open_window(root, frames[0]));
    AWAIT(has_focus(programs[0]));

    in_program(programs[0], preserve_state, 0);
    AWAIT(daemon_view(programs[0].pid).window == 0);
    kill_now(daemon);
    daemon = start_daemon(settings);
    AWAIT(daemon_view(programs[1].pid).window == canvas);
    activate(frames[1]);
    AWAIT(has_focus(programs[1]));
    in_program(programs[0], check_data, 0);
    in_program(programs[1], check_data, 0);
    stop_daemon(daemon);
    stop_server(server);
}

static void give_keyboard(xcb_window_t window)
{
    xcb_set_input_focus(display, XCB_INPUT_FOCUS_NONE, window, XCB_CURRENT_TIME);
    xcb_flush(display);
}

Test(windows, without_a_window_manager_the_keyboard_decides)
{
    pid_t server = start_server();
    pid_t daemon = start_daemon("");
    xcb_window_t own = open_window(root, 0);
    struct program program = start_client("kiosk");

    in_program(program, preserve_state, own);
    CHECK(has_focus(program));
    give_keyboard(open_window(root, 0));
    AWAIT(!has_focus(program));
    give_keyboard(own);
    AWAIT(has_focus(program));

    xcb_destroy_window(display, own);
    xcb_flush(display);
    AWAIT(daemon_view(program.pid).window == 0);
    stop_daemon(daemon);
    stop_server(server);
}

Test(windows, a_stalled_or_lost_server_delays_nobody)
{
    pid_t server = start_server();
    pid_t daemon = start_daemon("");
    xcb_window_t windows[] = {open_window(root, 0), open_window(root, 0)};

    expected_cause = "cannot be tracked";
    struct program program = start_client("player");
    in_program(program, preserve_state, windows[0]);
    suspend(server);
    in_program(program, refuse_window, windows[1]);
    in_program(program, set_focus, false);
    DMEMCTL(0, "focus", decimal((uint64_t)program.pid));
    CHECK(kill(server, SIGCONT) == 0);
    CHECK_EQ(daemon_view(program.pid).window, windows[0]);

    stop_server(server);
    AWAIT(daemon_view(program.pid).window == 0);
    CHECK(has_focus(program));
    stop_daemon(daemon);
}

Test(windows, a_window_that_nothing_can_track_is_refused_with_the_cause)
{
    expected_cause = "no daemon is running";
    refuse_window(0x400001);
    pid_t daemon = start_daemon("");
    expected_cause = "dmemd cannot reach an X display";
    refuse_window(0x400001);
    CHECK_OK(dmem_set_cooperative_level(0, DMEM_COOP_SHARED));
    stop_daemon(daemon);
}
