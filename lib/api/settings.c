#include "api/settings.h"

#include "base/features.h"
#include "base/size.h"
#include "os/machine.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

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

static unsigned feature_named(const char *name, size_t length)
{
    DM_FEATURES_EACH(feature) {
        if (strlen(feature->name) == length && strncasecmp(feature->name, name, length) == 0)
            return feature->bit;
    }
    return 0;
}

static dmem_result read_disabled(unsigned *disabled, struct dm_error *error)
{
    static const char separators[] = ", \t";
    const char *list = variable("DMEM_DISABLE");

    for (const char *name = list; name != NULL && *(name += strspn(name, separators)) != '\0';) {
        size_t length = strcspn(name, separators);
        if (length == strlen("userfaultfd") && strncasecmp(name, "userfaultfd", length) == 0)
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

    if (value == NULL || dm_parse_size(value, whole, bytes))
        return DMEM_OK;
    return dm_fail(error, DMEM_ERR_INVALID, "%s is \"%.64s\", which is not a size such as %s", name,
                   value, DM_SIZE_EXAMPLES);
}

static dmem_result read_path(const char *name, const char *otherwise, char path[PATH_MAX],
                             struct dm_error *error)
{
    const char *value = variable(name) != NULL ? variable(name) : otherwise;

    if (snprintf(path, PATH_MAX, "%s", value != NULL ? value : "") < PATH_MAX)
        return DMEM_OK;
    return dm_fail(error, DMEM_ERR_INVALID, "%s is longer than %d bytes", name, PATH_MAX - 1);
}

static dmem_result read_sizes(struct dm_settings *settings, struct dm_error *error)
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
    return result;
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
        result = read_sizes(settings, error);
    if (result == DMEM_OK)
        result = read_disabled(&settings->disabled, error);
    return result;
}
