/* The constructor. It is all that a small process pays for. */
#include "preload/preload.h"

#include "api/settings.h"
#include "base/size.h"
#include "os/maps.h"
#include "os/sys.h"
#include "os/tasks.h"
#include "preload/exclusions.h"
#include "preload/next.h"
#include "preload/run.h"
#include "store/cipher.h"
#include "store/codec.h"

#include <link.h>
#include <string.h>
#include <sys/auxv.h>

/* Mappings up to this size that exist at the start are the dynamic linker's, or libraries' data. */
#define SMALL (256 * DM_KIB)

/* How far a thread's descriptor, and the C library's own variables, reach from its robust list. */
#define DESCRIPTOR_REACH (4 * DM_KIB)

DM_THREAD_LOCAL struct dm_self dm_self;
struct dm_run dm_run;

bool dm_run_is_possible(unsigned features)
{
    return (features & DMEM_CAP_KERNEL_FAULTS) != 0 && (features & DMEM_CAP_MOVE) != 0;
}

dmem_result dm_run_read_settings(struct dm_settings *settings, struct dm_error *error)
{
    dmem_options defaults = {.encryption = DMEM_ENCRYPTION_ON};
    dmem_result result = dm_settings_read(settings, &defaults, error);

    settings->unmodified = true;
    if (dm_run.working_set != 0)
        settings->working_set = dm_min(dm_run.working_set, settings->max_memory);
    return result;
}

dmem_result dm_run_open_libraries(const struct dm_store_settings *store, struct dm_error *error)
{
    dmem_result result = dm_codec_open(store->compression, error);

    if (result == DMEM_OK && store->encryption)
        result = dm_cipher_open(error);
    /* Children that are forked before paging starts must not share a key. */
    dm_cipher_close();
    return result;
}

static size_t number_in(const char *variable)
{
    const char *text = secure_getenv(variable);
    size_t number;

    return text != NULL && dm_parse_size(text, 0, &number) ? number : 0;
}

static void exclude_bytes(uintptr_t start, size_t size)
{
    dm_exclude(dm_pages_of(start, size));
}

/*
 * The runtime's threads run on the data of this library and of those below it. Any library may be
 * among those, and an executable's data begins with copies of their variables.
 */
static int exclude_data(struct dl_phdr_info *object, size_t size, void *unused)
{
    (void)size;
    (void)unused;
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
        uintptr_t start = object->dlpi_addr + segment->p_vaddr;
        if (segment->p_type != PT_LOAD)
            continue;
        if (object->dlpi_addr == _r_debug.r_ldbase && (segment->p_flags & PF_X) != 0)
            dm_run.linker = (struct dm_range){start, start + segment->p_memsz};
        if ((uintptr_t)&dm_run - start < segment->p_memsz)
            exclude_bytes(start, segment->p_memsz);
        else if ((segment->p_flags & PF_W) != 0)
            exclude_bytes(start, dm_min(segment->p_memsz, segment->p_filesz + SMALL));
    }
    return 0;
}

static void exclude_small_mappings(void)
{
    static struct dm_maps maps;
    const struct dm_mapping *mapping = &maps.last;

    if (dm_maps_open(&maps, true) < 0)
        return;
    for (uintptr_t at = 0; dm_maps_find(&maps, at) == 0; at = mapping->range.end) {
        if (dm_mapping_is_plain(mapping) && mapping->name[0] == '\0' &&
            mapping->range.end - mapping->range.start <= SMALL)
            dm_exclude(mapping->range);
    }
    dm_maps_close(&maps);
}

static void exclude_vital_memory(void)
{
    uintptr_t descriptor = dm_task_control_block(0);

    (void)dl_iterate_phdr(exclude_data, NULL);
    exclude_small_mappings();
    if (descriptor != 0)
        exclude_bytes(descriptor - DESCRIPTOR_REACH, 2 * DESCRIPTOR_REACH);
    /* A forked child uses these before its memory is paged again. */
    exclude_bytes((uintptr_t)&errno, sizeof errno);
    exclude_bytes((uintptr_t)&dm_self, sizeof dm_self);
}

/* Comparing addresses would not tell: an executable that takes malloc's has one of its own for it.
 */
static bool has_own_malloc(void)
{
    void *(*volatile allocate)(size_t) = malloc;
    void (*volatile release)(void *) = free;
    void *block = allocate(1);
    bool own = !dm_arena_has(block);

    release(block);
    return own;
}

/* Threads start inside malloc, where dlopen is not safe. */
static bool open_libraries(void)
{
    static struct dm_settings settings;
    struct dm_error error;

    return dm_run_read_settings(&settings, &error) == DMEM_OK &&
           dm_run_open_libraries(&settings.store, &error) == DMEM_OK;
}

__attribute__((constructor)) static void initialize(void)
{
    int error = errno;

    (void)dm_next();
    dm_environment_save(environ);
    dm_run.idle = number_in(DM_RUN_IDLE);
    dm_run.working_set = number_in(DM_RUN_WORKING_SET);
    if (dm_run.idle == 0 && dm_run.working_set == 0)
        return;

    bool own = dm_act_for_runtime();
    dm_run.own_malloc = has_own_malloc();
    bool opened = open_libraries();
    dm_self.own = own;

    dm_gate_adopt();
    dm_follow_forks();
    dm_threads_count_main(false);
    exclude_vital_memory();
    if (opened)
        dm_runtime_init();
    errno = error;
}
