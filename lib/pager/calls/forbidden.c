#include "pager/calls/calls.h"

#include "os/library.h"
#include "os/memory.h"
#include "os/sys.h"
#include "os/tasks.h"
#include "os/thread.h"

#include <gnu/libc-version.h>
#include <liburing.h>
#include <link.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

/* How far the C library's control block of a thread reaches to each side of its robust list. */
#define CONTROL_BLOCK 1024

#define THREADS_OWN "it is a thread's stack or thread-local storage"

/* From lib/join.ld. */
#define BOUND __attribute__((visibility("hidden"))) extern const char
BOUND dm_text_start[], dm_text_end[], dm_rodata_start[], dm_rodata_end[];
BOUND dm_data_start[], dm_data_end[], dm_bss_start[], dm_bss_end[];

dmem_result dm_forbid(struct dm_error *error, uintptr_t address, const char *reason)
{
    return dm_fail(error, DMEM_ERR_BAD_ADDRESS, "the memory at %p cannot be paged: %s",
                   (void *)address, reason);
}

static void forbid(struct dm_forbidden *search, uintptr_t start, size_t size, const char *reason)
{
    const struct dm_range *block =
        dm_validated_find(search->validated, (struct dm_range){start, start + size});

    if (block != NULL && size != 0 && search->reason == NULL) {
        search->found = dm_max(start, block->start);
        search->reason = reason;
    }
}

static void forbid_runtime(struct dm_forbidden *search)
{
    const char *bounds[][2] = {{dm_text_start, dm_text_end},
                               {dm_rodata_start, dm_rodata_end},
                               {dm_data_start, dm_data_end},
                               {dm_bss_start, dm_bss_end}};

    for (size_t i = 0; i < DM_COUNT(bounds); i++)
        forbid(search, (uintptr_t)bounds[i][0], (uintptr_t)bounds[i][1] - (uintptr_t)bounds[i][0],
               "it is part of the DirectMemory runtime");
    forbid(search, (uintptr_t)__builtin_frame_address(0), 1, "it is on a stack");
}

static bool contains(const struct dl_phdr_info *object, uintptr_t address)
{
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
        if (segment->p_type == PT_LOAD &&
            address - (object->dlpi_addr + segment->p_vaddr) < segment->p_memsz)
            return true;
    }
    return false;
}

static bool is_vital(const struct dl_phdr_info *object)
{
    for (size_t i = 0; dm_library_address(i) != 0; i++) {
        if (contains(object, dm_library_address(i)))
            return true;
    }
    return contains(object, (uintptr_t)gnu_get_libc_version()) ||
           contains(object, (uintptr_t)io_uring_queue_init) || contains(object, getauxval(AT_BASE));
}

/* The part for lazy binding lies outside the segment that is made read-only. */
static void forbid_got(struct dm_forbidden *search, uintptr_t base, const ElfW(Dyn) * dynamic)
{
    uintptr_t got = 0;
    size_t entries = 3;

    for (; dynamic->d_tag != DT_NULL; dynamic++) {
        if (dynamic->d_tag == DT_PLTGOT)
            got = dynamic->d_un.d_ptr + (dynamic->d_un.d_ptr < base ? base : 0);
        if (dynamic->d_tag == DT_PLTRELSZ)
            entries += dynamic->d_un.d_val / sizeof(ElfW(Rela));
    }
    if (got != 0)
        forbid(search, got, entries * sizeof(void *), "it is part of the GOT");
}

/* Static storage lies beside the control block, in the order of the objects, in every thread. */
static void forbid_storage(struct dm_forbidden *search, uintptr_t storage,
                           const ElfW(Phdr) * segment)
{
    size_t below = dm_less(search->control_block, storage);
    size_t above = dm_less(storage + segment->p_memsz, search->control_block);

    search->storage_size += segment->p_memsz + segment->p_align;
    if (storage == 0)
        return;
    forbid(search, storage, segment->p_memsz, "it is thread-local storage");
    if (dm_max(below, above) <= search->storage_size + 4 * CONTROL_BLOCK) {
        search->below = dm_max(search->below, below);
        search->above = dm_max(search->above, above);
    }
}

static int visit_object(struct dl_phdr_info *object, size_t size, void *context)
{
    struct dm_forbidden *search = context;
    bool vital = is_vital(object);

    (void)size;
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
        uintptr_t start = object->dlpi_addr + segment->p_vaddr;
        if (segment->p_type == PT_LOAD && vital)
            forbid(search, start, segment->p_memsz, "it is in a library that the runtime runs on");
        else if (segment->p_type == PT_GNU_RELRO)
            forbid(search, start, segment->p_memsz,
                   "it is part of the GOT or other relocated data");
        else if (segment->p_type == PT_DYNAMIC)
            forbid_got(search, object->dlpi_addr, (const ElfW(Dyn) *)start);
        else if (segment->p_type == PT_TLS)
            forbid_storage(search, (uintptr_t)object->dlpi_tls_data, segment);
    }
    return 0;
}

/* A thread's control block tops its stack, which ends a mapping or has a guard below. */
static void forbid_stack(struct dm_forbidden *search, uintptr_t control_block)
{
    const struct dm_mapping *mapping = &search->maps->last;

    if (dm_maps_find(search->maps, control_block) < 0)
        return;
    struct dm_range stack = {mapping->range.start, control_block};
    bool at_top = mapping->range.end - control_block <= search->above + 2 * dm_page();
    if (dm_validated_find(search->validated, stack) == NULL)
        return;
    if (at_top || (dm_maps_find(search->maps, stack.start - 1) == 0 &&
                   mapping->range.end == stack.start && mapping->protection == PROT_NONE))
        forbid(search, stack.start, stack.end - stack.start, THREADS_OWN);
}

static bool visit_thread(int thread, void *context)
{
    struct dm_forbidden *search = context;
    uintptr_t block = dm_thread_is_surely_ours(thread) ? 0 : dm_task_control_block(thread);

    search->threads++;
    if (block == 0 || dm_memory_is_ours(dm_point(block)))
        return true;
    if (thread != getpid())
        forbid_stack(search, block);
    forbid(search, block - search->below, search->below + search->above, THREADS_OWN);
    return search->reason == NULL;
}

void dm_forbidden_begin(struct dm_forbidden *search, const struct dm_validated *validated)
{
    *search = (struct dm_forbidden){.validated = validated,
                                    .control_block = dm_task_control_block(0),
                                    .below = CONTROL_BLOCK / 2,
                                    .above = CONTROL_BLOCK};
    forbid_runtime(search);
    (void)dl_iterate_phdr(visit_object, search);
}

dmem_result dm_forbidden_finish(struct dm_forbidden *search, struct dm_maps *maps, int tasks,
                                struct dm_error *error)
{
    search->maps = maps;
    search->threads = 0;

    long result = tasks < 0 ? tasks : dm_tasks_each_in(tasks, visit_thread, search);
    if (search->reason != NULL)
        return dm_forbid(error, search->found, search->reason);
    if (result < 0)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot list the threads in /proc: %s",
                       dm_errno_text(result));
    return DMEM_OK;
}
