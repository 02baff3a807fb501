/* dmemd divides memory between one user's programs. */
#include "client/socket.h"
#include "common/text.h"
#include "dmemd/grants.h"
#include "dmemd/loop.h"

#include <getopt.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/signalfd.h>

enum { EXIT_USAGE = 2 };

struct options {
    const char *config, *socket, *budget;
    bool check;
};

static const char help[] =
    "Usage: dmemd [--config FILE] [--socket PATH] [--budget SIZE] [--check]\n"
    "\n"
    "Divides memory between your programs that use DirectMemory. Runs in the foreground.\n"
    "\n"
    "  --config FILE   the settings (default: ~/.config/directmemory/dmemd.conf)\n"
    "  --socket PATH   where to listen (default: $DMEM_SOCKET or $XDG_RUNTIME_DIR/dmemd.sock)\n"
    "  --budget SIZE   the memory to divide, such as 512M, 2 GiB or 25%; overrides the file\n"
    "                  (default: auto, which leaves 10% of memory available, at most 2 GiB)\n"
    "  --check         print the settings and exit\n"
    "  --help          print this text and exit\n"
    "  --version       print the version and exit\n"
    "\n"
    "SIGHUP reads the settings again.\n";

static _Noreturn void refuse_usage(const char *problem, const char *argument)
{
    dm_complain("%s \"%s\"; see dmemd --help", problem, argument);
    exit(EXIT_USAGE);
}

static struct options read_options(int argc, char **argv)
{
    static const struct option known[] = {{"config", required_argument, NULL, 'c'},
                                          {"socket", required_argument, NULL, 's'},
                                          {"budget", required_argument, NULL, 'b'},
                                          {"check", no_argument, NULL, 'k'},
                                          {"help", no_argument, NULL, 'h'},
                                          {"version", no_argument, NULL, 'v'},
                                          {0}};
    struct options options = {.socket = ""};

    for (int option; (option = getopt_long(argc, argv, ":h", known, NULL)) != -1;) {
        switch (option) {
        case 'c':
            options.config = optarg;
            break;
        case 's':
            options.socket = optarg;
            break;
        case 'b':
            options.budget = optarg;
            break;
        case 'k':
            options.check = true;
            break;
        case 'h':
        case 'v':
            fputs(option == 'h' ? help : "dmemd " DM_VERSION "\n", stdout);
            exit(EXIT_SUCCESS);
        default:
            refuse_usage(option == ':' ? "a value must follow" : "there is no option",
                         argv[optind - 1]);
        }
    }
    if (optind < argc)
        refuse_usage("unexpected argument", argv[optind]);
    return options;
}

static bool load_settings(struct dm_config *config, const struct options *options,
                          struct dm_error *error)
{
    size_t memory = dm_machine_memory();
    size_t budget = 0;

    if (options->budget != NULL &&
        !dm_config_parse_budget("--budget", options->budget, memory, &budget, error))
        return false;
    if (!dm_config_load(config, options->config, memory, error))
        return false;
    if (options->budget != NULL)
        config->budget = budget;
    return true;
}

static void announce(const struct dm_config *config, const char *event, const char *subject)
{
    if (config->budget != 0)
        dm_complain("%s%s; the budget is %s", event, subject, dm_size_label(config->budget).text);
    else
        dm_complain("%s%s; the budget is whatever leaves %s available", event, subject,
                    dm_size_label(config->keep_free).text);
}

static void reload(struct dm_daemon *daemon, const struct options *options)
{
    struct dm_error error;

    if (!load_settings(&daemon->config, options, &error)) {
        dm_complain("%s; the old settings stay", error.text);
        return;
    }
    dm_grants_apply_limits(daemon);
    announce(&daemon->config, "reloaded the settings", "");
}

static int catch_signals(void)
{
    sigset_t set;

    signal(SIGPIPE, SIG_IGN);
    sigemptyset(&set);
    sigaddset(&set, SIGHUP);
    sigaddset(&set, SIGINT);
    sigaddset(&set, SIGTERM);
    sigprocmask(SIG_BLOCK, &set, NULL);
    return signalfd(-1, &set, SFD_NONBLOCK | SFD_CLOEXEC);
}

static int serve(struct dm_daemon *daemon, const struct options *options)
{
    struct dm_listener listener;
    struct dm_error error;
    char path[PATH_MAX];
    int signals = catch_signals();

    if (signals < 0) {
        dm_complain("cannot catch signals: %s", dm_errno_text(errno));
        return EXIT_FAILURE;
    }
    dm_socket_path(path, options->socket);
    if (!dm_listener_open(&listener, path, &error)) {
        dm_complain("%s", error.text);
        return EXIT_FAILURE;
    }
    /* It is needed most when memory is short. A small memlock limit only makes it slower then. */
    mlockall(MCL_CURRENT | MCL_ONFAULT);
    dm_machine_locate(&daemon->machine, "");
    daemon->x11 = dm_x11_start();
    dm_grants_settle(daemon);
    announce(&daemon->config, "listening on ", path);
    while (dm_loop_run(daemon, &listener, signals) == SIGHUP)
        reload(daemon, options);
    dm_listener_close(&listener);
    return EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    static struct dm_daemon daemon;
    struct options options = read_options(argc, argv);
    struct dm_error error;

    if (!load_settings(&daemon.config, &options, &error)) {
        dm_complain("%s", error.text);
        return EXIT_USAGE;
    }
    if (!options.check)
        return serve(&daemon, &options);
    dm_config_print(&daemon.config, stdout);
    return EXIT_SUCCESS;
}
