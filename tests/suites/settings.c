/* Options, the environment, and what the kernel or a sandbox allows. */
#include "support/paging.h"

#include "api/settings.h"

#include <criterion/criterion.h>

#include <dlfcn.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/magic.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>

static size_t working_set(unsigned mode)
{
    size_t bytes;

    CHECK_OK(dmem_get_working_set_size(mode, &bytes));
    return bytes;
}

static dmem_capabilities capabilities(void)
{
    dmem_capabilities found;

    CHECK_OK(dmem_get_capabilities(&found, sizeof found));
    return found;
}

static void check_paging_works(void)
{
    struct sample sample = evicted_sample(LARGE, 1);

    CHECK_SAMPLE(sample);
    sample.memory[PAGE]++;
    EVICT(sample);
    sample.memory[PAGE]--;
    CHECK_SAMPLE(sample);
}

Test(settings, sizes_are_read_as_people_type_them)
{
    static const struct {
        const char *text;
        size_t bytes;
    } sizes[] = {{"64M", 64 * MIB},     {"48 MiB", 48 * MIB},
                 {"1.5m", 1536 * KIB},  {"0.125 GiB", 128 * MIB},
                 {" 8192kb ", 8 * MIB}, {"4194304", 4 * MIB},
                 {"\"64M\"", 64 * MIB}, {" ' 2 MiB '\r", 2 * MIB},
                 {"65536", 64 * KIB},   {"0", 0}};

    for (size_t i = 0; i < COUNT(sizes); i++) {
        set_context("\"%s\"", sizes[i].text);
        CHECK(setenv("DMEM_WORKING_SET", sizes[i].text, 1) == 0);
        CHECK_EQ(working_set(DMEM_MODE_EXCLUSIVE), sizes[i].bytes);
        CHECK_EQ(working_set(DMEM_MODE_SHARED), sizes[i].bytes);
        CHECK_OK(dmem_shutdown());
    }
}

Test(settings, a_percentage_is_of_the_memory_there_is)
{
    size_t most;

    CHECK(setenv("DMEM_WORKING_SET", "25%", 1) == 0);
    CHECK_OK(dmem_get_max_physical_memory(DMEM_MODE_EXCLUSIVE, &most));
    CHECK_LE(most, proc_value("/proc/meminfo", "MemTotal:"));
    CHECK_LE(most / 4 - PAGE, working_set(DMEM_MODE_EXCLUSIVE));
    CHECK_LE(working_set(DMEM_MODE_EXCLUSIVE), most / 3);
}

Test(settings, a_bad_size_names_its_variable)
{
    static const char *const variables[] = {"DMEM_WORKING_SET", "DMEM_MAX_MEMORY",
                                            "DMEM_CACHE_SIZE", "DMEM_RAM_STORE", "DMEM_DISK_STORE"};
    static const char *const texts[] = {"lots", "-1",   "12X",     "1,5G", "1G 2M",
                                        "M",    "101%", "1e9",     "%s%n", "99999999999999999999G",
                                        "1",    "512",  "'65535'", "\"1G", "\"1G'",
                                        "\"\""};
    dmem_group group;

    pin_defaults();
    for (size_t v = 0; v < COUNT(variables); v++) {
        for (size_t t = 0; t < COUNT(texts); t++) {
            set_context("%s=%s", variables[v], texts[t]);
            CHECK(setenv(variables[v], texts[t], 1) == 0);
            CHECK_RESULT(dmem_create_group(0, &group, 0, NULL), DMEM_ERR_INVALID);
            CHECK_CONTAINS(dmem_last_error(), variables[v]);
        }
        CHECK(unsetenv(variables[v]) == 0);
    }
    CHECK_EQ(runtime_threads(), 0);
    check_paging_works();
}

Test(settings, a_small_bare_number_is_told_that_it_needs_a_unit)
{
    pin_setting("DMEM_WORKING_SET", "512");
    CHECK_RESULT(dmem_init(NULL, 0), DMEM_ERR_INVALID);
    CHECK_CONTAINS(dmem_last_error(), "give a unit");
    pin_setting("DMEM_WORKING_SET", "8192 B");
    CHECK_OK(dmem_init(NULL, 0));
}

static struct dm_settings settings_from(dmem_options options)
{
    struct dm_settings settings;
    struct dm_error error;

    if (dm_settings_read(&settings, &options, &error) != DMEM_OK)
        FAIL("%s", error.text);
    return settings;
}

Test(settings, the_defaults_are_those_of_the_first_release)
{
    pin_defaults();
    struct dm_settings settings = settings_from((dmem_options){0});

    CHECK(!settings.adaptive && settings.eviction == DM_EVICTION_LRU);
    CHECK(settings.store.compression == DM_COMPRESSION_NONE && !settings.store.encryption);
    CHECK(!settings.store.no_disk && settings.store.ram_size == 0 && settings.store.disk_size == 0);
}

Test(settings, words_in_any_case_override_the_options)
{
    const dmem_options options = {.loading = DMEM_LOADING_ADAPTIVE,
                                  .eviction = DMEM_EVICTION_FREQUENCY,
                                  .compression = DMEM_COMPRESSION_ZSTD,
                                  .encryption = DMEM_ENCRYPTION_ON,
                                  .ram_store = 4 * MIB,
                                  .disk_store = DMEM_DISK_STORE_NONE};

    pin_defaults();
    struct dm_settings settings = settings_from(options);
    CHECK(settings.adaptive && settings.eviction == DM_EVICTION_FREQUENCY);
    CHECK(settings.store.compression == DM_COMPRESSION_ZSTD && settings.store.encryption);
    CHECK(settings.store.no_disk && settings.store.ram_size == 4 * MIB);

    pin_setting("DMEM_LOADING", "Whole");
    pin_setting("DMEM_EVICTION", " LRU\r");
    pin_setting("DMEM_COMPRESSION", "\"none\"");
    pin_setting("DMEM_ENCRYPTION", "oFF");
    pin_setting("DMEM_RAM_STORE", "2M");
    pin_setting("DMEM_DISK_STORE", "1G");
    settings = settings_from(options);
    CHECK(!settings.adaptive && settings.eviction == DM_EVICTION_LRU);
    CHECK(settings.store.compression == DM_COMPRESSION_NONE && !settings.store.encryption);
    CHECK(!settings.store.no_disk && settings.store.ram_size == 2 * MIB);
    CHECK_EQ(settings.store.disk_size, DM_GIB);

    pin_setting("DMEM_COMPRESSION", NULL);
    CHECK(settings_from((dmem_options){0}).store.compression == DM_COMPRESSION_LZ4);
}

static void check_refused(dmem_options options, const char *cause)
{
    CHECK_RESULT(dmem_init(&options, sizeof options), DMEM_ERR_INVALID);
    CHECK_CONTAINS(dmem_last_error(), cause);
}

Test(settings, a_bad_word_is_told_what_its_variable_takes)
{
    static const char *const cases[][3] = {{"DMEM_LOADING", "adapt", "whole or adaptive"},
                                           {"DMEM_EVICTION", "lru,frequency", "lru or frequency"},
                                           {"DMEM_COMPRESSION", "lz4hc", "none, lz4 or zstd"},
                                           {"DMEM_ENCRYPTION", "1", "on or off"},
                                           {"DMEM_ENCRYPTION", " ", "on or off"}};

    for (size_t i = 0; i < COUNT(cases); i++) {
        pin_setting(cases[i][0], cases[i][1]);
        check_refused((dmem_options){0}, cases[i][0]);
        CHECK_CONTAINS(dmem_last_error(), cases[i][2]);
        pin_setting(cases[i][0], NULL);
    }
    check_refused((dmem_options){.loading = (dmem_loading)3}, "dmem_options.loading");
    check_refused((dmem_options){.compression = (dmem_compression)-1}, "dmem_options.compression");
}

Test(settings, evicted_pages_need_somewhere_to_go)
{
    pin_defaults();
    check_refused((dmem_options){.disk_store = DMEM_DISK_STORE_NONE}, "set DMEM_RAM_STORE");
    pin_setting("DMEM_MAX_MEMORY", "8M");
    check_refused((dmem_options){.ram_store = 8 * MIB}, "DMEM_MAX_MEMORY");
    pin_setting("DMEM_DISK_STORE", "0");
    check_refused((dmem_options){0}, "set DMEM_RAM_STORE");
}

Test(settings, a_program_of_the_first_release_has_only_its_options_read)
{
    const dmem_options options = {.loading = (dmem_loading)99};
    void *library = dlopen(built_path("../lib/libdirectmemory.so.0"), RTLD_NOW | RTLD_LOCAL);

    CHECK(library != NULL);
    __typeof__(dmem_init) *old = (__typeof__(old))dlvsym(library, "dmem_init", "DIRECTMEMORY_0.1");
    __typeof__(dmem_init) *new = (__typeof__(new))dlvsym(library, "dmem_init", "DIRECTMEMORY_0.2");
    CHECK(old != NULL && new != NULL);
    CHECK_RESULT(new (&options, sizeof options), DMEM_ERR_INVALID);
    CHECK_OK(old(&options, sizeof options));
}

Test(settings, the_users_limit_bounds_the_working_set, .init = pin_disk)
{
    size_t most;

    CHECK(setenv("DMEM_MAX_MEMORY", "8M", 1) == 0);
    CHECK_OK(dmem_get_max_physical_memory(DMEM_MODE_EXCLUSIVE, &most));
    CHECK_EQ(most, 8 * MIB);
    CHECK_RESULT(dmem_set_working_set_size(BOTH_MODES, most + PAGE), DMEM_ERR_OUT_OF_MEMORY);
    CHECK_EQ(working_set(DMEM_MODE_EXCLUSIVE), 0);

    struct sample oldest = resident_sample(MIB, 1);
    crowd_out(8 * MIB);
    CHECK(left_ram(&oldest));
    CHECK_LE(process_stats().resident_bytes, most);
    set_working_set(most);
    CHECK_SAMPLE(oldest);
}

Test(settings, options_apply_once_and_variables_override_them, .init = pin_disk)
{
    dmem_options options = {.store_dir = test_path("store"), .working_set = 8 * MIB};

    CHECK(mkdir(options.store_dir, 0700) == 0);
    CHECK_OK(dmem_init(&options, sizeof options));
    CHECK(strcmp(capabilities().store_dir, test_folder()) == 0);
    CHECK_EQ(working_set(DMEM_MODE_SHARED), 8 * MIB);
    CHECK_RESULT(dmem_init(&options, sizeof options), DMEM_ERR_BUSY);
    CHECK_OK(dmem_init(NULL, 0));
    CHECK_OK(dmem_shutdown());

    CHECK(unsetenv("DMEM_STORE_DIR") == 0);
    CHECK_OK(dmem_init(&options, offsetof(dmem_options, working_set)));
    CHECK(strcmp(capabilities().store_dir, options.store_dir) == 0);
    CHECK_EQ(working_set(DMEM_MODE_SHARED), 0);
    CHECK_OK(dmem_shutdown());

    CHECK(setenv("DMEM_WORKING_SET", "4M", 1) == 0);
    CHECK_OK(dmem_init(&options, sizeof options));
    CHECK_EQ(working_set(DMEM_MODE_SHARED), 4 * MIB);
}

static bool is_in_ram(const char *folder)
{
    struct statfs system;

    return statfs(folder, &system) == 0 &&
           (system.f_type == TMPFS_MAGIC || system.f_type == RAMFS_MAGIC);
}

Test(settings, the_store_needs_no_configuration, .init = pin_disk)
{
    CHECK(unsetenv("DMEM_STORE_DIR") == 0);
    CHECK(unsetenv("XDG_CACHE_HOME") == 0);
    CHECK(setenv("HOME", test_folder(), 1) == 0);
    CHECK(setenv("TMPDIR", "/dev/shm", 1) == 0);
    check_paging_works();
    CHECK(access(capabilities().store_dir, W_OK) == 0);
    CHECK(!is_in_ram(capabilities().store_dir));
}

static void check_store_refused(const char *folder, const char *cause)
{
    char *memory = map_filled(SMALL, 1);
    dmem_group group;

    CHECK(setenv("DMEM_STORE_DIR", folder, 1) == 0);
    CHECK_RESULT(try_group(0, &group, memory, SMALL), DMEM_ERR_IO);
    CHECK_CONTAINS(dmem_last_error(), "DMEM_STORE_DIR");
    CHECK_CONTAINS(dmem_last_error(), folder);
    CHECK_CONTAINS(dmem_last_error(), cause);
    CHECK_RESULT(dmem_init(NULL, 0), DMEM_ERR_IO);
    CHECK_BYTES(memory, SMALL, 1);
    CHECK_OK(dmem_shutdown());
}

Test(settings, a_missing_store_is_named, .init = pin_disk)
{
    check_store_refused(test_path("missing"), strerror(ENOENT));
    check_store_refused(built_path("dmem_tests"), strerror(ENOTDIR));
}

Test(settings, a_store_in_ram_is_refused, .init = pin_disk)
{
    SKIP_IF(!is_in_ram("/dev/shm") || access("/dev/shm", W_OK) != 0, "no tmpfs at /dev/shm");
    check_store_refused("/dev/shm", "tmpfs");
}

Test(settings, a_read_only_store_is_named, .init = pin_disk)
{
    SKIP_IF(geteuid() == 0, "root may write to any folder");
    CHECK(mkdir(test_path("closed"), 0500) == 0);
    check_store_refused(test_path("closed"), strerror(EACCES));
}

Test(settings, an_overlong_store_path_is_refused)
{
    char folder[8192] = "";

    memset(folder, 'x', sizeof folder - 1);
    CHECK(setenv("DMEM_STORE_DIR", folder, 1) == 0);
    CHECK_RESULT(dmem_init(NULL, 0), DMEM_ERR_INVALID);
    CHECK_CONTAINS(dmem_last_error(), "DMEM_STORE_DIR");
}

Test(settings, each_fallback_can_be_forced)
{
    static const char *const names[] = {"kernel_faults", "move",     "write_protect",
                                        "poison",        "io_uring", "huge_pages",
                                        "direct_io",     "tmpfile",  "map_query"};

    for (size_t bit = 0; bit < COUNT(names); bit++) {
        set_context("without %s", names[bit]);
        CHECK(setenv("DMEM_DISABLE", names[bit], 1) == 0);
        CHECK(!has_feature(UINT64_C(1) << bit));
        CHECK_CONTAINS(capabilities().advice, names[bit]);
        check_paging_works();
        CHECK_OK(dmem_shutdown());
    }
    CHECK(setenv("DMEM_DISABLE", "move,io_uring", 1) == 0);
    CHECK(!has_feature(DMEM_CAP_MOVE | DMEM_CAP_IO_URING));
}

Test(settings, an_unknown_fallback_is_named)
{
    CHECK(setenv("DMEM_DISABLE", "move,iouring", 1) == 0);
    CHECK_RESULT(dmem_init(NULL, 0), DMEM_ERR_INVALID);
    CHECK_CONTAINS(dmem_last_error(), "DMEM_DISABLE");
    CHECK_CONTAINS(dmem_last_error(), "iouring");
}

Test(settings, the_advice_tells_an_ordinary_user_how_to_get_kernel_faults)
{
    CHECK(unsetenv("DMEM_DISABLE") == 0);
    SKIP_IF(has_feature(DMEM_CAP_KERNEL_FAULTS), "this user gets faults from kernel mode");
    CHECK_CONTAINS(capabilities().advice, "/dev/userfaultfd");
}

/* As a container's profile does. It applies to this thread and to those that it starts. */
static void forbid(unsigned number, unsigned error)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | error),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };

    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(rules), rules}) ==
          0);
}

Test(settings, a_sandbox_without_io_uring_gets_the_fallback)
{
    static const unsigned errors[] = {EPERM, ENOSYS};

    for (size_t i = 0; i < COUNT(errors); i++) {
        forbid(SYS_io_uring_setup, errors[i]);
        CHECK(!has_feature(DMEM_CAP_IO_URING));
        check_paging_works();
        CHECK_OK(dmem_shutdown());
    }
}

Test(settings, the_device_stands_in_for_a_forbidden_system_call)
{
    SKIP_IF(access("/dev/userfaultfd", R_OK | W_OK) != 0, "no access to /dev/userfaultfd");
    CHECK(unsetenv("DMEM_DISABLE") == 0);
    forbid(SYS_userfaultfd, EPERM);
    CHECK(has_feature(DMEM_CAP_KERNEL_FAULTS));
    check_paging_works();
}

Test(settings, without_any_way_to_find_pages_the_error_names_mincore)
{
    dmem_group group;

    forbid(SYS_pread64, EPERM);
    forbid(SYS_move_pages, EPERM);
    forbid(SYS_mincore, EPERM);
    CHECK_RESULT(try_group(0, &group, map_filled(SMALL, 1), SMALL), DMEM_ERR_UNSUPPORTED);
    CHECK_CONTAINS(dmem_last_error(), "mincore");
}

Test(settings, without_userfaultfd_the_error_names_the_remedy)
{
    char *memory = map_filled(SMALL, 1);
    dmem_group group;

    forbid(SYS_userfaultfd, EPERM);
    forbid(SYS_ioctl, EPERM);
    CHECK_RESULT(try_group(0, &group, memory, SMALL), DMEM_ERR_UNSUPPORTED);
    CHECK_CONTAINS(dmem_last_error(), "/dev/userfaultfd");
    AWAIT(runtime_threads() == 0);
    CHECK_BYTES(memory, SMALL, 1);
}
