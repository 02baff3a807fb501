#include "common/text.h"
#include "dmemctl/table.h"

#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <termios.h>
#include <unistd.h>

#define FRAME_MILLISECONDS 1000

/* The other screen, with no cursor and no wrapping, and back. */
#define ENTER "\033[?1049h\033[?25l\033[?7l"
#define LEAVE "\033[?7h\033[?25h\033[?1049l"
#define HOME "\033[H"
#define CLEAR_LINE "\033[K"
#define CLEAR_BELOW "\033[J"

struct screen {
    int keys; /* -1 if they do not come from a terminal */
    int signals;
    struct termios saved;
};

static enum dm_exit take_picture(struct dm_session *session, const char *socket)
{
    enum dm_exit status = dm_session_open(session, socket);

    if (status != DM_EXIT_OK)
        return status;
    return dm_session_describe(session, session->programs, session->program_count, true);
}

static void enter(struct screen *screen)
{
    screen->keys = tcgetattr(STDIN_FILENO, &screen->saved) == 0 ? STDIN_FILENO : -1;
    if (screen->keys >= 0) {
        struct termios raw = screen->saved;
        raw.c_lflag &= ~(tcflag_t)(ICANON | ECHO);
        raw.c_cc[VMIN] = 1;
        tcsetattr(screen->keys, TCSANOW, &raw);
    }
    fputs(ENTER, stdout);
}

static void leave(const struct screen *screen)
{
    fputs(LEAVE, stdout);
    fflush(stdout);
    if (screen->keys >= 0)
        tcsetattr(screen->keys, TCSANOW, &screen->saved);
}

/* Drawing over the last frame, instead of clearing it first, avoids a flicker. */
static void draw(struct dm_session *session, enum dm_exit status)
{
    struct winsize size = {0};
    char *text = NULL;
    size_t length;
    FILE *frame = open_memstream(&text, &length);

    if (frame == NULL)
        return;
    if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) != 0 || size.ws_row == 0)
        size = (struct winsize){.ws_row = 24, .ws_col = 80};
    if (status == DM_EXIT_OK)
        dm_print_bars(frame, session, size.ws_row - 1U, size.ws_col);
    else
        fprintf(frame, "%s\n", dm_make_plain(session->error.text));
    fclose(frame);
    fputs(HOME, stdout);
    for (char *rest = text, *line; (line = strsep(&rest, "\n")) != NULL && rest != NULL;)
        printf("%s" CLEAR_LINE "\n", line);
    fputs(CLEAR_BELOW, stdout);
    fflush(stdout);
    free(text);
}

/* Returns false if it is time to quit. */
static bool await_next_frame(struct screen *screen)
{
    struct pollfd fds[] = {{screen->keys, POLLIN, 0}, {screen->signals, POLLIN, 0}};
    struct signalfd_siginfo signal;
    char key;

    poll(fds, DM_COUNT(fds), FRAME_MILLISECONDS);
    if (fds[0].revents != 0 && (read(screen->keys, &key, 1) != 1 || key == 'q' || key == 'Q'))
        return false;
    if (fds[1].revents == 0 || read(screen->signals, &signal, sizeof signal) <= 0)
        return true;
    if (signal.ssi_signo == SIGTSTP) {
        leave(screen);
        raise(SIGSTOP);
        enter(screen);
    }
    return signal.ssi_signo == SIGTSTP || signal.ssi_signo == SIGWINCH;
}

static int catch_signals(void)
{
    static const int caught[] = {SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH};
    sigset_t set;

    sigemptyset(&set);
    for (size_t i = 0; i < DM_COUNT(caught); i++)
        sigaddset(&set, caught[i]);
    int fd = signalfd(-1, &set, SFD_CLOEXEC);
    if (fd >= 0)
        sigprocmask(SIG_BLOCK, &set, NULL);
    return fd;
}

/* Each frame has a connection of its own, so the display outlasts a restart of the daemon. */
enum dm_exit dm_command_top(const struct dm_invocation *invocation)
{
    struct dm_session session;
    enum dm_exit status = take_picture(&session, invocation->socket);

    if (status != DM_EXIT_OK)
        return dm_session_end(&session, status);
    if (!isatty(STDOUT_FILENO)) {
        dm_print_bars(stdout, &session, SIZE_MAX, 80);
        return dm_session_end(&session, status);
    }
    struct screen screen = {.signals = catch_signals()};
    enter(&screen);
    for (;;) {
        draw(&session, status);
        dm_session_close(&session);
        if (!await_next_frame(&screen))
            break;
        status = take_picture(&session, invocation->socket);
    }
    leave(&screen);
    return DM_EXIT_OK;
}
