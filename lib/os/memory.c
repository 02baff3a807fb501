#include "os/memory.h"

#include "os/sys.h"

#include <stdatomic.h>

#define FLAGS (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)
#define MAPPINGS_MAX 32768
#define DISTANCE (4096 * DM_GIB)

/* A slot is free while its start is 0, and names a mapping while its end is not. */
static struct {
    _Atomic uintptr_t start, end;
} mappings[MAPPINGS_MAX];
static _Atomic size_t slots_used;
static _Atomic size_t hinted_bytes;

static bool remember(uintptr_t start, size_t size)
{
    for (size_t i = 0; i < MAPPINGS_MAX; i++) {
        uintptr_t vacant = 0;
        if (atomic_load(&mappings[i].start) != 0 ||
            !atomic_compare_exchange_strong(&mappings[i].start, &vacant, start))
            continue;
        atomic_store(&mappings[i].end, start + size);
        size_t used = atomic_load(&slots_used);
        while (used <= i && !atomic_compare_exchange_weak(&slots_used, &used, i + 1))
            ;
        return true;
    }
    return false;
}

static void forget(uintptr_t start)
{
    for (size_t i = 0; i < atomic_load(&slots_used); i++) {
        if (atomic_load(&mappings[i].start) == start) {
            atomic_store(&mappings[i].end, 0);
            atomic_store(&mappings[i].start, 0);
            return;
        }
    }
}

/* The kernel maps downward from the stack. Sanitizers lay the address space out themselves. */
static uintptr_t next_hint(size_t size)
{
    uintptr_t top = (uintptr_t)&errno;

    if (DM_SANITIZED || top < 4 * DISTANCE || size > DISTANCE)
        return 0;
    static _Atomic uintptr_t base;
    uintptr_t unset = 0;
    (void)atomic_compare_exchange_strong(&base, &unset, dm_round_down(top - 2 * DISTANCE, DM_GIB));
    return atomic_load(&base) + atomic_fetch_add(&hinted_bytes, size) % DISTANCE;
}

/* Through the C library, so that sanitizers learn of the mapping. */
static long map_inaccessible(uintptr_t address, size_t size, int flags)
{
    long result;

    if (dm_sys_hooked(SYS_mmap, (long[6]){(long)address, (long)size, PROT_NONE, flags}, &result))
        return result;
    void *mapped = mmap((void *)address, size, PROT_NONE, flags, -1, 0);
    return mapped == MAP_FAILED ? -errno : (long)mapped;
}

/* Under mlockall(MCL_FUTURE) a mapping that began accessible would be filled at once. */
static long open_up(uintptr_t address, size_t size)
{
    (void)dm_sys(munlock, address, size);
    (void)dm_sys(madvise, address, size, MADV_NOHUGEPAGE);
    return dm_sys(mprotect, address, size, PROT_READ | PROT_WRITE);
}

void *dm_memory_map(size_t size, size_t alignment)
{
    size_t slack = dm_less(alignment, dm_page());

    if (size == 0 || size > SIZE_MAX / 4 || slack > SIZE_MAX / 4)
        return NULL;
    size = dm_round_up(size, dm_page());
    long mapped = map_inaccessible(next_hint(size + slack), size + slack, FLAGS);
    if (mapped < 0)
        return NULL;

    uintptr_t start = dm_round_up((uintptr_t)mapped, slack + dm_page());
    size_t head = start - (uintptr_t)mapped;
    if (head != 0)
        (void)munmap((void *)mapped, head);
    if (head != slack)
        (void)munmap((void *)(start + size), slack - head);
    /* Listed before it is writable, or a scan for the program's memory could take it. */
    if (!remember(start, size) || open_up(start, size) < 0) {
        dm_memory_unmap((void *)start, size);
        return NULL;
    }
    return (void *)start;
}

void *dm_memory_share(size_t size)
{
    void *memory = dm_memory_map(size, 0);
    int flags = MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED;

    if (memory == NULL || (map_inaccessible((uintptr_t)memory, size, flags) >= 0 &&
                           open_up((uintptr_t)memory, size) == 0))
        return memory;
    dm_memory_unmap(memory, size);
    return NULL;
}

void dm_memory_unmap(void *address, size_t size)
{
    if (address == NULL)
        return;
    forget((uintptr_t)address);
    (void)munmap(address, size);
}

long dm_memory_renew(uintptr_t address, size_t size)
{
    long mapped = map_inaccessible(address, size, FLAGS | MAP_FIXED);

    return mapped < 0 ? mapped : open_up(address, size);
}

long dm_memory_drop(uintptr_t address, size_t size)
{
    long result = dm_sys(madvise, address, size, MADV_DONTNEED);

    if (result == -EINVAL)
        result = dm_sys(madvise, address, size, DM_MADV_DONTNEED_LOCKED);
    if (result == -EINVAL && dm_sys(munlock, address, size) == 0)
        result = dm_sys(madvise, address, size, MADV_DONTNEED);
    return result;
}

bool dm_memory_gather(uintptr_t window)
{
    bool gathered = dm_sys(madvise, window, DM_WINDOW, MADV_HUGEPAGE) == 0 &&
                    dm_sys(madvise, window, DM_WINDOW, DM_MADV_COLLAPSE) == 0;

    /* Or the kernel would later fill again what has been dropped. */
    (void)dm_sys(madvise, window, DM_WINDOW, MADV_NOHUGEPAGE);
    return gathered;
}

/* Advice for a part of a huge page splits it. Dropping a part would leave that for later. */
void dm_memory_scatter(uintptr_t page)
{
    (void)dm_sys(madvise, page, dm_page(), MADV_COLD);
}

bool dm_memory_is_ours(struct dm_range range)
{
    for (size_t i = 0; i < atomic_load(&slots_used); i++) {
        struct dm_range ours = {atomic_load(&mappings[i].start), atomic_load(&mappings[i].end)};
        if (ours.start != 0 && dm_overlap(range, ours))
            return true;
    }
    return false;
}

bool dm_memory_is_mapped(struct dm_range pages)
{
    return dm_sys(msync, pages.start, pages.end - pages.start, MS_ASYNC) != -ENOMEM;
}

bool dm_memory_is_locked(struct dm_range pages)
{
    long result = dm_sys(msync, pages.start, pages.end - pages.start, MS_ASYNC | MS_INVALIDATE);

    return result < 0 && result != -ENOMEM;
}
