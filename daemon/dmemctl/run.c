#include "dmemctl/run.h"

#include "base/size.h"
#include "common/text.h"
#include "os/machine.h"
#include "preload/run.h"

#include <dlfcn.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define USAGE "dmemctl run [--idle TIME] [--working-set SIZE] [--] PROGRAM [ARGUMENT]..."
#define PRELOAD "libdirectmemory-run.so"
#define DEFAULT_IDLE (60 * DM_SECOND)

struct options {
    const char *socket;
    uint64_t idle;
    size_t working_set;
    bool help;
    char **command;
};

/* ---- Options ---- */

static bool read_idle(const char *value, struct options *options)
{
    if (dm_parse_time(value, &options->idle) && options->idle != 0)
        return true;
    dm_complain("--idle is \"%s\", which is not a time above zero such as " DM_TIME_EXAMPLES,
                value);
    return false;
}

static bool read_working_set(const char *value, struct options *options)
{
    struct dm_machine machine;
    struct dm_reading reading = {0};

    if (strchr(value, '%') != NULL) {
        dm_machine_locate(&machine, "");
        dm_machine_read(&machine, &reading);
    }
    if (dm_size_lacks_unit(value))
        dm_complain("--working-set is \"%s\", which would be bytes; give a unit, as in 512M",
                    value);
    else if (!dm_parse_size(value, reading.limit, &options->working_set) ||
             options->working_set == 0)
        dm_complain("--working-set is \"%s\", which is not a size above zero such as %s", value,
                    DM_SIZE_EXAMPLES);
    else
        return true;
    return false;
}

static bool read_socket(const char *value, struct options *options)
{
    options->socket = value;
    return true;
}

/* Reads `--name value` or `--name=value`, and leaves `*word` at the last word of it. */
static bool read_option(char ***word, struct options *options)
{
    static const struct {
        const char *name;
        bool (*read)(const char *value, struct options *options);
    } known[] = {
        {"--idle", read_idle}, {"--working-set", read_working_set}, {"--socket", read_socket}};
    const char *option = **word;
    size_t length = strcspn(option, "=");

    for (size_t i = 0; i < DM_COUNT(known); i++) {
        if (strlen(known[i].name) != length || strncmp(option, known[i].name, length) != 0)
            continue;
        const char *value = option[length] == '=' ? option + length + 1 : *++*word;
        if (value == NULL)
            dm_complain("a value must follow %s", option);
        return value != NULL && known[i].read(value, options);
    }
    dm_complain("there is no option \"%s\"; usage: " USAGE, option);
    return false;
}

static bool read_options(char **word, struct options *options)
{
    for (; *word != NULL && (*word)[0] == '-' && strcmp(*word, "--") != 0; word++) {
        options->help = strcmp(*word, "--help") == 0 || strcmp(*word, "-h") == 0;
        if (options->help)
            return true;
        if (!read_option(&word, options))
            return false;
    }
    options->command = word + (*word != NULL && strcmp(*word, "--") == 0);
    if (options->idle == 0 && options->working_set == 0)
        options->idle = DEFAULT_IDLE;
    if (options->command[0] == NULL)
        dm_complain("a program is needed; usage: " USAGE);
    return options->command[0] != NULL;
}

static int print_help(void)
{
    puts("Usage: " USAGE "\n"
         "\n"
         "Becomes PROGRAM, whose unused memory then leaves RAM and comes back when it is touched.\n"
         "\n"
         "  --idle TIME         evict what is untouched for " DM_TIME_EXAMPLES "\n"
         "  --working-set SIZE  keep at most " DM_SIZE_EXAMPLES " in RAM\n"
         "\n"
         "With neither, --idle 60s.\n"
         "Exit status: the program's; 125 if this fails, 126 or 127 if it cannot be run or found.");
    return fflush(stdout) == 0 ? 0 : DM_RUN_FAILED;
}

/* ---- The library ---- */

/* It lies beside libdirectmemory in a build tree, and in a folder there once it is installed. */
static bool find_preload(char path[PATH_MAX])
{
    static const char *const places[] = {"directmemory/" PRELOAD, PRELOAD};
    char candidate[PATH_MAX] = PRELOAD;
    Dl_info library = {0};
    const char *slash = dladdr(dmem_version(), &library) ? strrchr(library.dli_fname, '/') : NULL;

    for (size_t i = 0; slash != NULL && i < DM_COUNT(places); i++) {
        snprintf(candidate, sizeof candidate, "%.*s/%s", (int)(slash - library.dli_fname),
                 library.dli_fname, places[i]);
        if (realpath(candidate, path) != NULL)
            return true;
    }
    dm_complain("cannot find %s; install DirectMemory's tools again", candidate);
    return false;
}

static bool can_page(const char *preload, size_t working_set)
{
    void *library = dlopen(preload, RTLD_NOW | RTLD_LOCAL);
    void *symbol = library != NULL ? dlsym(library, "dmem_run_check") : NULL;
    __typeof__(dmem_run_check) *check;
    struct dm_error error;

    if (symbol == NULL) {
        dm_complain("%s", dlerror());
        return false;
    }
    memcpy((void *)&check, (void *)&symbol, sizeof symbol);
    if (check(working_set, &error) == DMEM_OK)
        return true;
    dm_complain("%s", error.text);
    return false;
}

/* ---- The environment ---- */

/* Puts `first` and `separator` before a variable's value. */
static bool prepend(const char *name, const char *first, char separator)
{
    const char *rest = getenv(name);
    char *value;

    if (rest == NULL || rest[0] == '\0')
        return setenv(name, first, true) == 0;
    if (asprintf(&value, "%s%c%s", first, separator, rest) < 0)
        return false;

    bool done = setenv(name, value, true) == 0;
    free(value);
    return done;
}

/* Paging starts late, and in children, when the folder may be another. */
static bool make_absolute(const char *name)
{
    const char *value = getenv(name);
    char here[PATH_MAX];

    return value == NULL || value[0] == '\0' || value[0] == '/' ||
           (getcwd(here, sizeof here) != NULL && prepend(name, here, '/'));
}

static bool set_number(const char *name, uint64_t number)
{
    char text[32];

    snprintf(text, sizeof text, "%" PRIu64, number);
    return (number != 0 ? setenv(name, text, true) : unsetenv(name)) == 0;
}

/* It goes first, to stand in front of any allocator. */
static bool set_preload(char *preload)
{
    char *slash = strrchr(preload, '/');

    if (strchr(preload, ' ') == NULL)
        return prepend("LD_PRELOAD", preload, ':');
    /* Spaces separate the names in LD_PRELOAD, but not those in LD_LIBRARY_PATH. */
    *slash = '\0';
    return prepend("LD_LIBRARY_PATH", preload, ':') && prepend("LD_PRELOAD", slash + 1, ':');
}

static bool set_environment(const struct options *options, char *preload)
{
    if (strchr(preload, ':') != NULL) {
        dm_complain("%s cannot be preloaded from a path with a colon; move it", preload);
        return false;
    }
    if ((options->socket[0] == '\0' || setenv("DMEM_SOCKET", options->socket, true) == 0) &&
        make_absolute("DMEM_SOCKET") && make_absolute("DMEM_STORE_DIR") &&
        make_absolute("DMEM_TRACE") && set_number(DM_RUN_IDLE, options->idle) &&
        set_number(DM_RUN_WORKING_SET, options->working_set) && set_preload(preload))
        return true;
    dm_complain("cannot set the environment: %s", dm_errno_text(errno));
    return false;
}

static int fail_to_run(const char *name, int error)
{
    dm_complain("cannot run \"%s\": %s", name, dm_errno_text(error));
    return error == ENOENT ? DM_RUN_NOT_FOUND : DM_RUN_CANNOT_EXECUTE;
}

int dm_command_run(const char *socket, char **words)
{
    struct options options = {.socket = socket};
    char program[PATH_MAX], preload[PATH_MAX];

    if (!read_options(words, &options))
        return DM_RUN_FAILED;
    if (options.help)
        return print_help();

    int error = dm_find_program(options.command[0], program);
    if (error != 0)
        return fail_to_run(options.command[0], error);
    if (!dm_check_program(program) || !find_preload(preload) ||
        !can_page(preload, options.working_set) || !set_environment(&options, preload))
        return DM_RUN_FAILED;
    /* Unlike execv, this gives a file with no #! to the shell. */
    execvp(program, options.command);
    return fail_to_run(options.command[0], errno);
}
