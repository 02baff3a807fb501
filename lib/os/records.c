#include "os/records.h"

#include "os/memory.h"
#include "os/sys.h"

#include <signal.h>
#include <string.h>

#define GRAIN 16
#define MARGIN (3 * DM_MIB)

struct slab {
    struct slab *older;
    size_t size;
};

struct vacancy {
    struct vacancy *next;
    bool trimmed;
};

static struct {
    struct slab *slab;
    size_t used; /* of the newest slab */
    size_t total;
    struct vacancy *vacant[DM_RECORD_MAX / GRAIN + 1];
} records;

static size_t room(void)
{
    return records.slab != NULL ? records.slab->size - records.used : 0;
}

bool dm_records_reserve(size_t bytes)
{
    if (room() >= bytes + MARGIN)
        return true;

    size_t size = dm_round_up(bytes + dm_max(2 * MARGIN, records.total / 2), DM_MIB);
    struct slab *slab = dm_memory_map(size, 0);
    if (slab == NULL)
        return false;
    *slab = (struct slab){records.slab, size};
    records.slab = slab;
    records.total += size;
    records.used = sizeof *slab;
    return true;
}

void *dm_record_take(size_t size)
{
    size = dm_round_up(size, GRAIN);
    DM_ASSERT(size <= DM_RECORD_MAX);

    struct vacancy *vacancy = records.vacant[size / GRAIN];
    if (vacancy != NULL) {
        ASAN_UNPOISON_MEMORY_REGION(vacancy, size);
        records.vacant[size / GRAIN] = vacancy->next;
        return memset(vacancy, 0, size);
    }
    if (room() < MARGIN / 2 && !dm_records_reserve(0) && room() < size)
        dm_die(SIGABRT, "out of address space for the records of evicted memory");
    records.used += size;
    return (char *)records.slab + records.used - size;
}

void dm_record_give(void *record, size_t size)
{
    struct vacancy *vacancy = record;

    size = dm_round_up(size, GRAIN);
    if (DM_CHECKED)
        memset(record, 0xdd, size);
    *vacancy = (struct vacancy){.next = records.vacant[size / GRAIN]};
    records.vacant[size / GRAIN] = vacancy;
    ASAN_POISON_MEMORY_REGION(record, size);
}

static void drop_within(uintptr_t start, uintptr_t end)
{
    start = dm_round_up(start, dm_page());
    end = dm_round_down(end, dm_page());
    if (start < end)
        (void)dm_memory_drop(start, end - start);
}

/* Those that were freed since the last time are at the head of each list. The first is used next.
 */
__attribute__((no_sanitize("address"))) void dm_records_trim(bool unused_too)
{
    for (size_t size = 2 * dm_page(); size <= DM_RECORD_MAX; size += GRAIN) {
        struct vacancy *first = records.vacant[size / GRAIN];

        for (struct vacancy *vacancy = first != NULL ? first->next : NULL;
             vacancy != NULL && !vacancy->trimmed; vacancy = vacancy->next) {
            vacancy->trimmed = true;
            drop_within((uintptr_t)(vacancy + 1), (uintptr_t)vacancy + size);
        }
    }
    if (unused_too)
        drop_within((uintptr_t)records.slab + records.used,
                    (uintptr_t)records.slab + records.slab->size);
}

void dm_records_clear(void)
{
    while (records.slab != NULL) {
        struct slab *slab = records.slab;
        records.slab = slab->older;
        ASAN_UNPOISON_MEMORY_REGION(slab, slab->size);
        dm_memory_unmap(slab, slab->size);
    }
    memset(&records, 0, sizeof records);
}
