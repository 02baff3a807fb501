#include "dmemd/config.h"

#include "base/size.h"
#include "common/text.h"
#include "dmemd/encoding.h"

#include <ctype.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <ini.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define FILE_NAME "directmemory/dmemd.conf"
#define UNSET SIZE_MAX

#define REFUSE(error, ...) (dm_fail(error, DMEM_ERR_INVALID, __VA_ARGS__), false)

struct parser {
    struct dm_config *config;
    size_t memory;
    char *rest; /* the lines that inih has not had yet */
    int line;
    enum { DAEMON, PROGRAM } section; /* a file begins in [daemon] */
    char pattern[DM_PATTERN_MAX + 1];
    bool failed; /* on `line` */
    struct dm_error cause;
};

/* ---- Values ---- */

static char *trim(char *text)
{
    size_t length = strlen(text);

    while (length > 0 && text[length - 1] == ' ')
        text[--length] = '\0';
    return text + strspn(text, " ");
}

static char *unquote(char *text)
{
    size_t length = strlen(text);

    if (length < 2 || (text[0] != '"' && text[0] != '\'') || text[length - 1] != text[0])
        return text;
    text[length - 1] = '\0';
    return trim(text + 1);
}

/* A bare 512 surely does not mean bytes, and nothing says which unit it does mean. */
static bool parse_size(const char *name, const char *text, size_t memory, size_t *bytes,
                       struct dm_error *error)
{
    if (!dm_parse_size(text, memory, bytes) || *bytes == UNSET)
        return REFUSE(error, "%s: \"%s\" is not a size such as %s", name, text, DM_SIZE_EXAMPLES);
    if (*bytes != 0 && *bytes < DM_MIB)
        return REFUSE(error, "%s: \"%s\" is under 1 MiB; give a unit, as in 512M", name, text);
    return true;
}

/* `word` gives 0, which no size may. */
static bool parse_size_or(const char *word, const char *name, const char *text, size_t memory,
                          size_t *bytes, struct dm_error *error)
{
    *bytes = 0;
    if (strcasecmp(text, word) == 0)
        return true;
    if (!parse_size(name, text, memory, bytes, error))
        return false;
    return *bytes != 0 ||
           REFUSE(error, "%s: \"%s\" is nothing; give a size, or %s", name, text, word);
}

bool dm_config_parse_budget(const char *name, const char *text, size_t memory, size_t *budget,
                            struct dm_error *error)
{
    return parse_size_or("auto", name, text, memory, budget, error);
}

/* ---- Sections and keys ---- */

static bool open_program(struct parser *parser, const char *pattern)
{
    size_t length = strlen(pattern);

    if (length == 0)
        return REFUSE(&parser->cause, "[program] needs a name, as in [program firefox]");
    if (length > DM_PATTERN_MAX)
        return REFUSE(&parser->cause, "a program's name can have at most %d bytes", DM_PATTERN_MAX);
    if (!dm_is_utf8(pattern))
        return REFUSE(&parser->cause, "the program's name is not UTF-8; save the file as UTF-8");
    if (strchr(pattern, '/') != NULL)
        return REFUSE(&parser->cause, "name the program without its folder: \"%s\"", pattern);
    for (size_t i = 0; i <= length; i++)
        parser->pattern[i] = (char)tolower((unsigned char)pattern[i]);
    parser->section = PROGRAM;
    return true;
}

/* inih would cut a long name short without a word, and would not report an empty section. */
static bool open_section(struct parser *parser, char *line)
{
    static const char program[] = "program";
    char *end = line + strlen(line) - 1;

    if (*end != ']')
        return REFUSE(&parser->cause, "a section's line must end with ]");
    *end = '\0';
    char *name = trim(line + 1);
    if (strcasecmp(name, "daemon") == 0) {
        parser->section = DAEMON;
        return true;
    }
    if (strcspn(name, " ") == strlen(program) && strncasecmp(name, program, strlen(program)) == 0)
        return open_program(parser, unquote(trim(name + strlen(program))));
    return REFUSE(&parser->cause, "there is no section [%s], only [daemon] and [program NAME]",
                  name);
}

/* Blind to letter case, and to whether words are joined by '_', '-' or a space. */
static bool is_key(const char *given, const char *key)
{
    for (; *key != '\0'; given++, key++) {
        if (tolower((unsigned char)*given) != *key &&
            !(*key == '_' && (*given == '-' || *given == ' ')))
            return false;
    }
    return *given == '\0';
}

static bool set_daemon_key(struct parser *parser, const char *key, const char *value)
{
    struct dm_config *config = parser->config;
    bool is_budget = is_key(key, "budget");

    if (is_key(key, "limit"))
        return REFUSE(&parser->cause, "%s needs [program NAME] above it", key);
    if (!is_budget && !is_key(key, "keep_free"))
        return REFUSE(&parser->cause, "[daemon] has no key \"%s\", only budget and keep_free", key);
    if ((is_budget ? config->budget : config->keep_free) != UNSET)
        return REFUSE(&parser->cause, "%s is set twice", key);
    if (is_budget)
        return dm_config_parse_budget(key, value, parser->memory, &config->budget, &parser->cause);
    if (!parse_size(key, value, parser->memory, &config->keep_free, &parser->cause))
        return false;
    return config->keep_free < parser->memory ||
           REFUSE(&parser->cause, "%s: \"%s\" leaves nothing of the %s that there is", key, value,
                  dm_size_label(parser->memory).text);
}

static bool set_program_key(struct parser *parser, const char *key, const char *value)
{
    struct dm_config *config = parser->config;
    size_t limit;

    if (!is_key(key, "limit"))
        return REFUSE(&parser->cause, "[program] has no key \"%s\", only limit", key);
    for (size_t i = 0; i < config->rule_count; i++) {
        if (strcmp(config->rules[i].pattern, parser->pattern) == 0)
            return REFUSE(&parser->cause, "the limit of %s is set twice", parser->pattern);
    }
    if (config->rule_count == DM_RULES_MAX)
        return REFUSE(&parser->cause, "there can be at most %d limits", DM_RULES_MAX);
    if (!parse_size_or("none", key, value, parser->memory, &limit, &parser->cause))
        return false;
    struct dm_rule *rule = &config->rules[config->rule_count++];
    memcpy(rule->pattern, parser->pattern, sizeof rule->pattern);
    rule->limit = limit != 0 ? limit : SIZE_MAX;
    return true;
}

static int on_key(void *context, const char *section, const char *key, const char *quoted)
{
    struct parser *parser = context;
    char value[INI_MAX_LINE];

    (void)section;
    snprintf(value, sizeof value, "%s", quoted);
    if (parser->section == PROGRAM)
        parser->failed = !set_program_key(parser, key, unquote(value));
    else
        parser->failed = !set_daemon_key(parser, key, unquote(value));
    return !parser->failed;
}

/* ---- Lines ---- */

static void cut_comment(char *line)
{
    for (char *at = line; (at = strpbrk(at, "#;")) != NULL; at++) {
        if (at == line || at[-1] == ' ' || at[-1] == ']') {
            *at = '\0';
            return;
        }
    }
}

/* inih takes an indented line for more of the last value, and a long one for two. */
static char *next_line(char *to, int size, void *context)
{
    struct parser *parser = context;

    if (parser->failed || parser->rest == NULL)
        return NULL;
    char *line = strsep(&parser->rest, "\n");
    parser->line++;
    cut_comment(line);
    line = trim(line);
    *to = '\0';
    if (*line == '[')
        parser->failed = !open_section(parser, line);
    else if (snprintf(to, (size_t)size, "%s", line) >= size - 1)
        parser->failed = !REFUSE(&parser->cause, "the line is over %d bytes long", size - 2);
    return parser->failed ? NULL : to;
}

bool dm_config_parse(struct dm_config *config, const void *bytes, size_t size, size_t memory,
                     struct dm_error *error)
{
    char *text = dm_decode_text(bytes, size, error);
    struct parser parser = {.config = config, .memory = memory, .rest = text};

    if (text == NULL)
        return false;
    *config = (struct dm_config){.budget = UNSET, .keep_free = UNSET};
    int bad_line = ini_parse_stream(next_line, &parser, on_key, &parser);
    free(text);
    if (bad_line != 0 && !(parser.failed && parser.line == bad_line))
        return REFUSE(error, "line %d: expected \"key = value\", a [section] or a comment",
                      bad_line);
    if (parser.failed)
        return REFUSE(error, "line %d: %s", parser.line, parser.cause.text);
    if (config->budget == UNSET)
        config->budget = 0;
    if (config->keep_free == UNSET)
        config->keep_free = dm_min(memory / 10, 2 * DM_GIB);
    return true;
}

/* ---- Files ---- */

static const char *find_default(char path[PATH_MAX])
{
    const char *folder = getenv("XDG_CONFIG_HOME");
    const char *home = getenv("HOME");

    *path = '\0';
    if (folder != NULL && *folder == '/')
        snprintf(path, PATH_MAX, "%s/" FILE_NAME, folder);
    else if (home != NULL)
        snprintf(path, PATH_MAX, "%s/.config/" FILE_NAME, home);
    if (access(path, F_OK) == 0)
        return path;
    return access("/etc/" FILE_NAME, F_OK) == 0 ? "/etc/" FILE_NAME : NULL;
}

/* Opening does not wait, so a pipe that nobody writes to cannot stop the daemon at a reload. */
static ssize_t read_file(const char *path, char *bytes, size_t room)
{
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    size_t size = 0;
    ssize_t got = 0;

    if (fd < 0)
        return -errno;
    fcntl(fd, F_SETFL, 0);
    while (size < room && (got = read(fd, bytes + size, room - size)) > 0)
        size += (size_t)got;
    ssize_t result = got < 0 ? -errno : (ssize_t)size;
    close(fd);
    return result;
}

bool dm_config_load(struct dm_config *config, const char *path, size_t memory,
                    struct dm_error *error)
{
    static char bytes[DM_CONFIG_SIZE_MAX + 1];
    char default_path[PATH_MAX];
    struct dm_config loaded;
    struct dm_error cause;

    if (path == NULL)
        path = find_default(default_path);
    ssize_t size = path != NULL ? read_file(path, bytes, sizeof bytes) : 0;
    if (size < 0)
        return REFUSE(error, "cannot read %s: %s", path, dm_errno_text(size));
    if ((size_t)size > DM_CONFIG_SIZE_MAX)
        return REFUSE(error, "%s is over %zu KiB long", path, DM_CONFIG_SIZE_MAX / DM_KIB);
    if (!dm_config_parse(&loaded, bytes, (size_t)size, memory, &cause))
        return REFUSE(error, "%s, %s", path != NULL ? path : "the defaults", cause.text);
    *config = loaded;
    return true;
}

/* ---- Use ---- */

size_t dm_config_limit(const struct dm_config *config, const char *name, const char *other_name)
{
    for (size_t i = config->rule_count; i-- > 0;) {
        const struct dm_rule *rule = &config->rules[i];
        if (fnmatch(rule->pattern, name, FNM_CASEFOLD) == 0 ||
            fnmatch(rule->pattern, other_name, FNM_CASEFOLD) == 0)
            return rule->limit;
    }
    return SIZE_MAX;
}

static void print_size(FILE *out, const char *key, size_t bytes)
{
    fprintf(out, "%s = %zu ; %s\n", key, bytes, dm_size_label(bytes).text);
}

void dm_config_print(const struct dm_config *config, FILE *out)
{
    fputs("[daemon]\n", out);
    if (config->budget != 0)
        print_size(out, "budget", config->budget);
    else
        fputs("budget = auto\n", out);
    print_size(out, "keep_free", config->keep_free);
    for (size_t i = 0; i < config->rule_count; i++) {
        struct dm_rule rule = config->rules[i];
        fprintf(out, "\n[program %s]\n", dm_make_plain(rule.pattern));
        if (rule.limit != SIZE_MAX)
            print_size(out, "limit", rule.limit);
        else
            fputs("limit = none\n", out);
    }
}
