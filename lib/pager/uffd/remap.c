/*
 * Unlike UFFDIO_MOVE, mremap does not look at mmap_changing. It is checked just before, and no
 * event is read until the move has happened, so a thread that is unmapping the range cannot go on
 * to map it again. Another thread can, in the microseconds between; then the pages are put back,
 * here if they are in no group, and by remap_race.c if they are.
 */
#include "pager/uffd/uffd.h"

#include "os/memory.h"
#include "os/pagemap.h"
#include "os/sys.h"
#include "os/thread.h"
#include "pager/core/core.h"

#include <sched.h>

#define DONTUNMAP 4
#define SPIN (50 * DM_MICROSECOND)
#define EXIT_PATIENCE DM_SECOND

enum { IDLE, ASKED, STOPPING };

static struct {
    struct dm_thread thread;
    _Atomic uint32_t state;
    struct dm_range pages;
    uintptr_t to;
    long result;
    atomic_bool taking_table, exiting;
} assistant;

static long remap(struct dm_range pages, uintptr_t to, int flags)
{
    size_t size = pages.end - pages.start;
    long result =
        dm_sys(mremap, pages.start, size, size, MREMAP_MAYMOVE | MREMAP_FIXED | flags, to);

    return result < 0 ? result : 0;
}

static void set_state(uint32_t state)
{
    atomic_store(&assistant.state, state);
    dm_futex_wake(&assistant.state, 2);
}

static void assist(void *unused)
{
    (void)unused;
    for (;;) {
        dm_await_change(&assistant.state, IDLE, 0);
        if (atomic_load(&assistant.state) == STOPPING)
            return;
        assistant.result = -EAGAIN;
        if (!dm_uffd_mmap_changing())
            assistant.result = remap(assistant.pages, assistant.to, DONTUNMAP);
        set_state(IDLE);
    }
}

void dm_remap_init(void)
{
    dm_thread_forget(&assistant.thread);
    atomic_store(&assistant.state, IDLE);
    atomic_store(&assistant.taking_table, false);
}

int dm_remap_start(void)
{
    if (assistant.thread.stack != NULL)
        return 0;
    return dm_thread_start(&assistant.thread, "dmem-remap", assist, NULL);
}

void dm_remap_stop(void)
{
    set_state(STOPPING);
    dm_thread_join(&assistant.thread);
}

static bool is_busy(void)
{
    return atomic_load(&assistant.state) == ASKED;
}

/* Returns whether the move raised its event, which shows that the pages were registered. */
static bool await_move(struct dm_range target, struct dm_remap_race *race)
{
    struct dm_message message;

    for (dm_uffd_await_message(); is_busy() && !dm_uffd_is_registered(target, false);
         dm_uffd_await_message())
        (void)sched_yield();
    while (is_busy()) {
        if (!dm_uffd_read(&message)) {
            dm_uffd_await_message();
        } else if (message.kind == DM_MESSAGE_REMAP && message.to == target.start) {
            dm_await_change(&assistant.state, ASKED, SPIN);
            return true;
        } else {
            dm_remap_race_hear(race, &message);
        }
    }
    return false;
}

/*
 * There is no way on without these, and nothing but a lack of memory makes them fail. Writable is
 * only better (see store/put.c), and RLIMIT_DATA may not allow it.
 */
static void make_ordinary(struct dm_range pages)
{
    size_t size = pages.end - pages.start;

    while (dm_uffd_unregister(pages) < 0 ||
           (dm_sys(mprotect, pages.start, size, PROT_READ | PROT_WRITE) < 0 &&
            dm_sys(mprotect, pages.start, size, PROT_READ) < 0))
        dm_sleep(DM_MILLISECOND);
}

long dm_remap_aside(struct dm_range pages, struct dm_ram *to)
{
    struct dm_range target = dm_shifted(pages, to->address);

    if (dm_uffd_mmap_changing())
        return -EAGAIN;
    /* The move would unlock the whole of the mapping. */
    if (dm_memory_is_locked(pages))
        return -EBUSY;

    struct dm_remap_race race = dm_remap_race_expect(pages);
    assistant.pages = pages;
    assistant.to = target.start;
    set_state(ASKED);
    bool registered = await_move(target, &race);
    if (assistant.result < 0)
        return assistant.result;
    if (!registered) {
        if (dm_pages_mapped_end(target) != 0)
            (void)remap(target, pages.start, 0);
        return -EAGAIN;
    }
    dm_remap_race_hear_out(&race);
    /* A mapping that is moved whole loses its anon_vma. */
    dm_uffd_anchor(pages.start);
    make_ordinary(target);
    return dm_remap_race_mend(&race, to) ? -EAGAIN : 0;
}

static bool is_anonymous(const struct dm_mapping *mapping)
{
    return mapping != NULL && mapping->inode == 0 && mapping->protection != PROT_NONE;
}

/* Such a window would never merge again with the rest of the mapping that it was cut from. */
static bool is_cut_out(struct dm_range window)
{
    const struct dm_mapping *mapping = dm_mapping_at(window.start);

    if (mapping != NULL && mapping->range.end - mapping->range.start > DM_WINDOW)
        return false;
    return is_anonymous(dm_mapping_at(window.start - 1)) || is_anonymous(dm_mapping_at(window.end));
}

bool dm_remap_page_table(struct dm_range window)
{
    if (dm_need_threads(DM_THREAD_REMAP) < 0 || is_cut_out(window))
        return false;

    struct dm_ram ram = dm_ram_take_empty(DM_FRAME_REMAPPED, DM_WINDOW);

    atomic_store(&assistant.taking_table, true);
    bool taken =
        ram.frame != NULL && !atomic_load(&assistant.exiting) && dm_remap_aside(window, &ram) == 0;
    atomic_store(&assistant.taking_table, false);
    dm_ram_release(&ram, DM_WINDOW, false);
    return taken;
}

/*
 * At exit, LeakSanitizer stops one thread after another. With the fault thread stopped, it would
 * wait for ever for the one whose mremap is still to be heard.
 */
__attribute__((destructor)) static void leave_page_tables_at_exit(void)
{
    uint64_t deadline = dm_now() + EXIT_PATIENCE;

    atomic_store(&assistant.exiting, true);
    while (atomic_load(&assistant.taking_table) && dm_now() < deadline)
        dm_sleep(SPIN);
}
