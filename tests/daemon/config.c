/* The settings file, and dmemd's own command line. */
#include "rig.h"

#include "dmemd/config.h"

#include <sys/stat.h>

#define MEMORY (1000 * MIB)
#define CLEAN                                                                                      \
    "[daemon]\nbudget = 256M\nkeep_free = 5%\n[program *]\nlimit = 1.5G\n[program game]\nlimit = " \
    "64M\n"

#define DMEMD(status, ...) run(status, WORDS(built_path("dmemd"), __VA_ARGS__))

static void check_like_clean(const void *bytes, size_t size)
{
    static struct dm_config config;
    struct dm_error error;

    if (!dm_config_parse(&config, bytes, size, MEMORY, &error))
        FAIL("%s", error.text);
    CHECK_EQ(config.budget, 256 * MIB);
    CHECK_EQ(config.keep_free, 50 * MIB);
    CHECK_EQ(dm_config_limit(&config, "Game", ""), 64 * MIB);
    CHECK_EQ(dm_config_limit(&config, "python3", "game"), 64 * MIB);
    CHECK_EQ(dm_config_limit(&config, "gamer", "gamer"), 1536 * MIB);
}

Test(config, spellings_give_the_same_settings)
{
    static const char *const files[] = {
        CLEAN,
        &CLEAN[sizeof "[daemon]"],
        "\xef\xbb\xbf" CLEAN,
        "[daemon]\r\nbudget=256M\r\nkeep_free=5%\r\n[program *]\r\nlimit=1.5G\r\n"
        "[program game]\r\nlimit=64M",
        "[daemon]\rbudget=256M\rkeep_free=5%\r[program *]\rlimit=1.5G\r[program game]\rlimit=64M\r",
        "# caf\xe9\n\n [ DAEMON ] ; note\n\tBudget\t=\t256 MiB  # note\n    KEEP-FREE : 5 %\n"
        "[Program  \"*\"]\n LIMIT = '1536 mb'\n[PROGRAM Game]\n limit = 65536\xc2\xa0kB \n"};

    for (size_t i = 0; i < COUNT(files); i++) {
        set_context("file %zu", i);
        check_like_clean(files[i], strlen(files[i]));
    }
}

Test(config, utf16_and_utf32_give_the_same_settings)
{
    SKIP_IF(IN_GUEST, "the guest has no converters for iconv");
    for (size_t form = 0; form < 8; form++) {
        size_t width = form & 1 ? 4 : 2;
        unsigned char bytes[4 * sizeof CLEAN];
        size_t size = 0;

        for (size_t i = form & 2 ? 0 : 1; i < sizeof CLEAN; i++) {
            uint32_t code = i == 0 ? 0xfeff : (uint32_t)CLEAN[i - 1];
            for (size_t j = 0; j < width; j++)
                bytes[size++] = (unsigned char)(code >> 8 * (form & 4 ? width - 1 - j : j));
        }
        set_context("form %zu", form);
        check_like_clean(bytes, size);
    }
}

Test(config, mistakes_are_named_with_their_line)
{
    static const char *const cases[][2] = {
        {"[daemon]\nbudget = lots\n", "line 2: budget: \"lots\" is not a size"},
        {"[daemon]\r\n\r\nbudget = 1,5G\r\n", "line 3: budget: \"1,5G\" is not a size"},
        {"[daemon]\nbudget = 512\n", "line 2: budget: \"512\" is under 1 MiB"},
        {"[daemon]\nbudget = 0\n", "line 2: budget: \"0\" is nothing"},
        {"[daemon]\nbudget =\n", "line 2: budget: \"\" is not a size"},
        {"[daemon]\nbudget = 1G\nBudget = 2G\n", "line 3: Budget is set twice"},
        {"[daemon]\nbudgte = 1G\n", "line 2: [daemon] has no key \"budgte\""},
        {"[daemon]\nkeep_free = 2G\n", "line 2: keep_free: \"2G\" leaves nothing"},
        {"[daemon]\nbudget 1G\nwrong = 1\n", "line 2: expected \"key = value\""},
        {"limit = 1G\n", "line 1: limit needs [program NAME] above it"},
        {"budget = 1G\n[daemon]\nbudget = 2G\n", "line 3: budget is set twice"},
        {"\n[deamon]\n", "line 2: there is no section [deamon]"},
        {"[daemon\n", "line 1: a section's line must end with ]"},
        {"[program]\n", "line 1: [program] needs a name"},
        {"[program /bin/x]\n", "line 1: name the program without its folder"},
        {"[program caf\xe9]\n", "line 1: the program's name is not UTF-8"},
        {"[program a]\nlimit = 1G\n[program A]\nlimit = 2G", "line 4: the limit of a is set twice"},
        {"[program a]\nbudget = 1G\n", "line 2: [program] has no key \"budget\""}};
    static struct dm_config config;
    struct dm_error error;
    char line[1000];

    for (size_t i = 0; i < COUNT(cases); i++) {
        CHECK(!dm_config_parse(&config, cases[i][0], strlen(cases[i][0]), MEMORY, &error));
        CHECK_CONTAINS(error.text, cases[i][1]);
    }
    CHECK(!dm_config_parse(&config, "[daemon]\n\0budget = 1G", 21, MEMORY, &error));
    CHECK_CONTAINS(error.text, "line 2: this is not text");
    int length = snprintf(line, sizeof line, "#%0400d\n[daemon]\nbudget = %0400dM\n", 0, 1);
    CHECK(!dm_config_parse(&config, line, (size_t)length, MEMORY, &error));
    CHECK_CONTAINS(error.text, "line 3: the line is over");
}

Test(config, the_command_line_overrides_the_default_file)
{
    CHECK(mkdir(test_path("directmemory"), 0700) == 0);
    write_text("directmemory/dmemd.conf", CLEAN);
    CHECK_CONTAINS(DMEMD(0, "--check"), "budget = 268435456");
    CHECK_CONTAINS(DMEMD(0, "--check", "--budget", "auto"), "budget = auto");
    write_text("printed", DMEMD(0, "--check", "--budget", "1 GiB"));
    CHECK_CONTAINS(DMEMD(0, "--check", "--config", test_path("printed")), "budget = 1073741824");

    CHECK_CONTAINS(DMEMD(2, "--budget", "much"), "--budget: \"much\" is not a size");
    CHECK_CONTAINS(DMEMD(2, "--config", test_path("absent")), "absent: No such file");
    CHECK_CONTAINS(DMEMD(2, "--config", "/dev/zero"), "is over 64 KiB long");
    CHECK_CONTAINS(DMEMD(2, "--frob"), "there is no option \"--frob\"");
    CHECK_CONTAINS(DMEMD(2, "--budget"), "a value must follow");
    CHECK_CONTAINS(DMEMD(0, "--help"), "Usage: dmemd");
    CHECK_CONTAINS(DMEMD(0, "--version"), dmem_version());
}

static void await_max_memory(uint64_t bytes)
{
    size_t found = 0;

    AWAIT(dmem_get_max_physical_memory(DMEM_MODE_EXCLUSIVE, &found) == DMEM_OK && found == bytes);
    CHECK_RESULT(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE, bytes + MIB),
                 DMEM_ERR_OUT_OF_MEMORY);
}

Test(config, a_reload_applies_new_limits_and_a_bad_one_keeps_the_old)
{
    SKIP_IN_GUEST();
    pid_t daemon = start_daemon("[daemon]\nbudget = 1G\n[program game]\nlimit = 128M\n");
    struct program game = start_client("game");
    struct program other = start_client("other");

    in_program(game, await_max_memory, 128 * MIB);
    in_program(game, make_data, 80 * MIB);
    CHECK_LE(80 * MIB, rss_of(game));

    write_text("dmemd.conf", "[daemon]\nbudget = 512M\n[program game]\nlimit = 16M\n");
    CHECK(kill(daemon, SIGHUP) == 0);
    AWAIT(rss_of(game) < 16 * MIB + OVERHEAD);
    CHECK_EQ(daemon_view(other.pid).limit, SIZE_MAX);

    write_text("dmemd.conf", "[daemon]\nbudget = 2G\n[program game]\nlimit = plenty\n");
    CHECK(kill(daemon, SIGHUP) == 0);
    AWAIT(strstr(read_text("dmemd.log"), "the old settings stay") != NULL);
    CHECK_CONTAINS(read_text("dmemd.log"), "dmemd.conf, line 4: limit: \"plenty\"");
    CHECK_CONTAINS(DMEMCTL(0, "status"), "Budget 512 MiB");
    in_program(game, await_max_memory, 16 * MIB);
    in_program(game, check_data, 0);
    stop_daemon(daemon);
}
