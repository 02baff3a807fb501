/* dmemctl shows and steers what dmemd does, and examines the machine. */
#include "base/error.h"
#include "client/socket.h"
#include "common/text.h"
#include "dmemctl/commands.h"
#include "dmemctl/run.h"

#include <stdlib.h>
#include <string.h>

static const struct command {
    const char *name, *arguments, *purpose;
    size_t least, most; /* arguments */
    enum dm_exit (*run)(const struct dm_invocation *invocation);
} commands[] = {
    {"status", "[--json]", "list programs, their pools and their named groups", 0, 1,
     dm_command_status},
    {"top", "", "show the same live, with bars; q quits", 0, 0, dm_command_top},
    {"focus", "PID", "give a program the focus", 1, 1, dm_command_focus},
    {"trim", "PID [SIZE]", "have a program evict down to SIZE (default: 0)", 1, 3, dm_command_trim},
    {"doctor", "", "try what the library needs, and say how to mend what is missing", 0, 0,
     dm_command_doctor},
    {"report", "TRACE [OPTION]...", "sum up a DMEM_TRACE file, and recommend a working set", 1, 5,
     dm_command_report},
};

static enum dm_exit print_help(void)
{
    puts("Usage: dmemctl [--socket PATH] COMMAND\n");
    for (size_t i = 0; i < DM_COUNT(commands); i++) {
        const struct command *command = &commands[i];
        printf("  %s %-*s %s\n", command->name, 25 - (int)strlen(command->name), command->arguments,
               command->purpose);
    }
    puts("  run [OPTION]... PROGRAM    page an unmodified program; see dmemctl run --help\n"
         "\n"
         "  --socket PATH              default: $DMEM_SOCKET or $XDG_RUNTIME_DIR/dmemd.sock\n"
         "  --html FILE                report: also write a page with charts\n"
         "  --perfetto FILE            report: also write the events as JSON, for Perfetto\n"
         "  --help, --version\n"
         "\n"
         "Exit status: 0 done, 1 failed, 2 bad usage, 3 no daemon, 4 no such program.");
    return DM_EXIT_OK;
}

static enum dm_exit dispatch(const char *socket, size_t count, char **words)
{
    char path[PATH_MAX];

    dm_socket_path(path, socket);
    for (size_t i = 0; i < DM_COUNT(commands); i++) {
        const struct command *command = &commands[i];
        if (strcmp(words[0], command->name) != 0)
            continue;
        if (count - 1 >= command->least && count - 1 <= command->most)
            return command->run(&(struct dm_invocation){path, count - 1, words + 1});
        dm_complain("usage: dmemctl %s %s", command->name, command->arguments);
        return DM_EXIT_USAGE;
    }
    dm_complain("there is no %s \"%s\"; see dmemctl --help",
                words[0][0] == '-' ? "option" : "command", words[0]);
    return DM_EXIT_USAGE;
}

/* The options that all commands share may stand anywhere. The other words move to the front. */
static enum dm_exit run(int argc, char **argv)
{
    static const char socket_is[] = "--socket=";
    const char *socket = "";
    size_t count = 0;

    for (int i = 1; i < argc && socket != NULL; i++) {
        /* What follows is the program's, and so is the exit status. */
        if (count == 0 && strcmp(argv[i], "run") == 0)
            exit(dm_command_run(socket, argv + i + 1));
        if (strcmp(argv[i], "--help") == 0 || strcmp(argv[i], "-h") == 0)
            return print_help();
        if (strcmp(argv[i], "--version") == 0) {
            puts("dmemctl " DM_VERSION);
            return DM_EXIT_OK;
        }
        if (strcmp(argv[i], "--socket") == 0)
            socket = argv[++i];
        else if (strncmp(argv[i], socket_is, strlen(socket_is)) == 0)
            socket = argv[i] + strlen(socket_is);
        else
            argv[1 + count++] = argv[i];
    }
    if (socket != NULL && count != 0)
        return dispatch(socket, count, argv + 1);
    dm_complain("%s; see dmemctl --help",
                socket == NULL ? "a path must follow --socket" : "a command is needed");
    return DM_EXIT_USAGE;
}

int main(int argc, char **argv)
{
    enum dm_exit status = run(argc, argv);

    if (fflush(stdout) == 0 && !ferror(stdout))
        return (int)status;
    dm_complain("cannot write the output: %s", dm_errno_text(errno));
    return DM_EXIT_FAILED;
}
