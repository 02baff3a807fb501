#include "api/settings.h"

#include "base/features.h"
#include "base/size.h"
#include "os/machine.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void dm_settings_advise(unsigned present, unsigned disabled, char *text, size_t size)
{
    text[0] = '\0';
    DM_FEATURES_EACH(f) {
        size_t used = strlen(text);
        if ((present & f->bit) == 0)
            (void)snprintf(text + used, size - used, "%s: without it, %s. To get it, %s.\n",
                           f->name, f->cost,
                           disabled & f->bit ? "take it out of DMEM_DISABLE" : f->remedy);
    }
}

/* A variable that is empty counts as unset. Programs that run with privilege ignore them all. */
static const char *variable(const char *name)
{
    const char *value = secure_getenv(name);

    return value != NULL && value[0] != '\0' ? value : NULL;
}

/* Not by strncasecmp: in a Turkish locale, I is not the capital of i. */
static bool is_word(const char *text, size_t length, const char *word)
{
    for (size_t i = 0; i < length; i++) {
        if (word[i] != (text[i] >= 'A' && text[i] <= 'Z' ? text[i] - 'A' + 'a' : text[i]))
            return false;
    }
    return word[length] == '\0';
}

static unsigned feature_named(const char *name, size_t length)
{
    DM_FEATURES_EACH(feature) {
        if (is_word(name, length, feature->name))
            return feature->bit;
    }
    return 0;
}

static dmem_result read_disabled(unsigned *disabled, struct dm_error *error)
{
    static const char separators[] = ", \t\r\n\"'";
    const char *list = variable("DMEM_DISABLE");

    for (const char *name = list; name != NULL && *(name += strspn(name, separators)) != '\0';) {
        size_t length = strcspn(name, separators);
        if (is_word(name, length, "userfaultfd"))
            return dm_fail(error, DMEM_ERR_UNSUPPORTED,
                           "nothing can be paged without userfaultfd: take it out of DMEM_DISABLE");
        if (feature_named(name, length) == 0)
            return dm_fail(error, DMEM_ERR_INVALID,
                           "DMEM_DISABLE names \"%.*s\", which is none of kernel_faults, move, "
                           "write_protect, poison, io_uring, huge_pages, direct_io, tmpfile, "
                           "map_query and userfaultfd",
                           (int)dm_min(length, 64), name);
        *disabled |= feature_named(name, length);
        name += length;
    }
    return DMEM_OK;
}

static dmem_result read_size(const char *name, size_t whole, size_t *bytes, struct dm_error *error)
{
    const char *value = variable(name);

    if (value != NULL && dm_size_lacks_unit(value))
        return dm_fail(error, DMEM_ERR_INVALID,
                       "%s is \"%.64s\", which would be bytes; give a unit, as in 512M", name,
                       value);
    if (value == NULL || dm_parse_size(value, whole, bytes))
        return DMEM_OK;
    return dm_fail(error, DMEM_ERR_INVALID, "%s is \"%.64s\", which is not a size such as %s", name,
                   value, DM_SIZE_EXAMPLES);
}

/* A setting that is one of a few words. Its field in dmem_options counts them from 1. */
struct choice {
    const char *variable, *field;
    const char *words[4]; /* end with a null */
    const char *listed;
};

static const struct choice loadings = {
    "DMEM_LOADING", "loading", {"whole", "adaptive"}, "whole or adaptive"};
static const struct choice evictions = {
    "DMEM_EVICTION", "eviction", {"lru", "frequency"}, "lru or frequency"};
static const struct choice compressions = {
    "DMEM_COMPRESSION", "compression", {"none", "lz4", "zstd"}, "none, lz4 or zstd"};
static const struct choice encryptions = {
    "DMEM_ENCRYPTION", "encryption", {"off", "on"}, "on or off"};

/* `*chosen` comes in as the option. */
static dmem_result read_choice(const struct choice *choice, unsigned *chosen,
                               struct dm_error *error)
{
    const char *value = variable(choice->variable);
    size_t length;

    if (*chosen >= DM_COUNT(choice->words) || (*chosen != 0 && choice->words[*chosen - 1] == NULL))
        return dm_fail(error, DMEM_ERR_INVALID, "dmem_options.%s is %u, which is no %s_ value",
                       choice->field, *chosen, choice->variable);
    if (value == NULL)
        return DMEM_OK;

    const char *word = dm_unquote(value, &length);
    for (unsigned i = 0; choice->words[i] != NULL; i++) {
        if (is_word(word, length, choice->words[i])) {
            *chosen = i + 1;
            return DMEM_OK;
        }
    }
    return dm_fail(error, DMEM_ERR_INVALID, "%s is \"%.64s\", but it takes %s", choice->variable,
                   value, choice->listed);
}

/* After the sizes: a RAM store changes the default compression. */
static dmem_result read_choices(struct dm_settings *settings, const dmem_options *options,
                                struct dm_error *error)
{
    unsigned loading = options->loading;
    unsigned eviction = options->eviction;
    unsigned compression = options->compression;
    unsigned encryption = options->encryption;
    dmem_result result = read_choice(&loadings, &loading, error);

    if (result == DMEM_OK)
        result = read_choice(&evictions, &eviction, error);
    if (result == DMEM_OK)
        result = read_choice(&compressions, &compression, error);
    if (result == DMEM_OK)
        result = read_choice(&encryptions, &encryption, error);
    if (compression == DMEM_COMPRESSION_DEFAULT && settings->store.ram_size != 0)
        compression = DMEM_COMPRESSION_LZ4;

    settings->adaptive = loading == DMEM_LOADING_ADAPTIVE;
    settings->eviction =
        eviction == DMEM_EVICTION_FREQUENCY ? DM_EVICTION_FREQUENCY : DM_EVICTION_LRU;
    settings->store.compression = compression == DMEM_COMPRESSION_LZ4    ? DM_COMPRESSION_LZ4
                                  : compression == DMEM_COMPRESSION_ZSTD ? DM_COMPRESSION_ZSTD
                                                                         : DM_COMPRESSION_NONE;
    settings->store.encryption = encryption == DMEM_ENCRYPTION_ON;
    return result;
}

static dmem_result read_path(const char *name, const char *otherwise, char path[PATH_MAX],
                             struct dm_error *error)
{
    const char *value = variable(name) != NULL ? variable(name) : otherwise;

    if (snprintf(path, PATH_MAX, "%s", value != NULL ? value : "") < PATH_MAX)
        return DMEM_OK;
    return dm_fail(error, DMEM_ERR_INVALID, "%s is longer than %d bytes", name, PATH_MAX - 1);
}

static dmem_result read_store_sizes(struct dm_settings *settings, const dmem_options *options,
                                    size_t machine, struct dm_error *error)
{
    struct dm_store_settings *store = &settings->store;
    size_t disk = options->disk_store == 0                      ? SIZE_MAX
                  : options->disk_store == DMEM_DISK_STORE_NONE ? 0
                                                                : options->disk_store;

    store->ram_size = options->ram_store;
    dmem_result result = read_size("DMEM_RAM_STORE", machine, &store->ram_size, error);
    if (result == DMEM_OK)
        result = read_size("DMEM_DISK_STORE", machine, &disk, error);
    if (result != DMEM_OK)
        return result;
    store->no_disk = disk == 0;
    store->disk_size = disk != SIZE_MAX ? disk : 0;
    if (store->no_disk && store->ram_size == 0)
        return dm_fail(
            error, DMEM_ERR_INVALID,
            "with DMEM_DISK_STORE=0, evicted pages have nowhere to go: set DMEM_RAM_STORE "
            "to a size such as 256M");
    if (store->ram_size >= settings->max_memory)
        return dm_fail(error, DMEM_ERR_INVALID,
                       "the RAM store (DMEM_RAM_STORE) of %zu bytes leaves nothing of the %zu that "
                       "RAM, the cgroup and DMEM_MAX_MEMORY allow",
                       store->ram_size, settings->max_memory);
    return DMEM_OK;
}

static dmem_result read_sizes(struct dm_settings *settings, const dmem_options *options,
                              struct dm_error *error)
{
    struct dm_machine located;
    struct dm_reading reading;

    dm_machine_locate(&located, "");
    dm_machine_read(&located, &reading);

    size_t machine = reading.limit;
    size_t available = dm_min(reading.system.available, reading.cgroup.available);
    dmem_result result = read_size("DMEM_MAX_MEMORY", machine, &settings->max_memory, error);

    settings->max_memory =
        dm_min(machine, settings->max_memory != 0 ? settings->max_memory : SIZE_MAX);
    settings->cache_size = dm_min(available, settings->max_memory) / 10;
    if (result == DMEM_OK)
        result = read_size("DMEM_WORKING_SET", machine, &settings->working_set, error);
    if (result == DMEM_OK)
        result = read_size("DMEM_CACHE_SIZE", machine, &settings->cache_size, error);
    if (result == DMEM_OK && settings->working_set > settings->max_memory)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY,
                       "the working set (DMEM_WORKING_SET) of %zu bytes is more than the %zu that "
                       "RAM, the cgroup and DMEM_MAX_MEMORY allow",
                       settings->working_set, settings->max_memory);
    return result == DMEM_OK ? read_store_sizes(settings, options, machine, error) : result;
}

dmem_result dm_settings_read(struct dm_settings *settings, const dmem_options *options,
                             struct dm_error *error)
{
    memset(settings, 0, sizeof *settings);
    settings->working_set = options->working_set;

    dmem_result result =
        read_path("DMEM_STORE_DIR", options->store_dir, settings->store_dir, error);
    if (result == DMEM_OK)
        result = read_path("DMEM_SOCKET", NULL, settings->socket, error);
    if (result == DMEM_OK)
        result = read_path("DMEM_TRACE", NULL, settings->trace, error);
    if (result == DMEM_OK)
        result = read_sizes(settings, options, error);
    if (result == DMEM_OK)
        result = read_choices(settings, options, error);
    if (result == DMEM_OK)
        result = read_disabled(&settings->disabled, error);
    return result;
}
