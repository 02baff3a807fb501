/* No event announces a new mapping, so the watcher walks the address space. It has the gate. */
#include "preload/preload.h"

#include "os/maps.h"
#include "os/memory.h"
#include "preload/exclusions.h"

#include <string.h>

/* Ranges are compared with the pager's records this many at a time, under one lock. */
#define BATCH 256

static struct {
    dmem_group group;
    struct dm_maps maps;
    bool complete;
    size_t count;
    struct candidate {
        bool guarded; /* it is a whole mapping, with an inaccessible one just below */
        bool heap;
    } candidates[BATCH];
    struct dm_range pages[BATCH];
} scan;

/* One that is about to start may have a stack from the cache, or none of its own yet. */
static void forget_stale_stacks(void)
{
    for (size_t i = dm_excluded_stacks.count; i-- > 0;) {
        struct dm_exclusion stack = dm_excluded_stacks.all[i];
        if (!dm_descriptor_is_at(stack.descriptor) && dm_stacks_expected_bytes() == 0)
            dm_exclusions_remove(&dm_excluded_stacks, stack.bytes);
    }
}

static void add(struct dm_range pages, struct candidate candidate)
{
    struct dm_error error;

    if (dm_memory_is_ours(pages))
        return;
    if (!candidate.heap && pages.end - pages.start <= dm_stacks_expected_bytes()) {
        scan.complete = false;
        return;
    }

    /* The C library starts threads of its own, for timers and asynchronous I/O, past the wrapper.
     */
    uintptr_t descriptor = candidate.guarded ? dm_descriptor_below(pages.end) : 0;
    if (descriptor != 0)
        (void)dm_exclusions_add(&dm_excluded_stacks, (struct dm_exclusion){pages, descriptor});
    else
        (void)dm_pager_add_range(scan.group, pages, &error);
}

static void flush(void)
{
    bool paged[BATCH];

    dm_pager_find_ranges(scan.count, scan.pages, paged);
    for (size_t i = 0; i < scan.count; i++) {
        if (!paged[i])
            add(scan.pages[i], scan.candidates[i]);
    }
    scan.count = 0;
}

/* The first excluded pages that overlap `pages`, or the empty range at their end. */
static struct dm_range first_excluded(struct dm_range pages)
{
    const struct dm_exclusions *sets[] = {&dm_excluded_pages, &dm_excluded_stacks};
    struct dm_range first = {pages.end, pages.end};
    struct dm_exclusion found;

    for (size_t i = 0; i < DM_COUNT(sets); i++) {
        if (dm_exclusions_find(sets[i], pages, &found) && found.bytes.start < first.start)
            first = dm_pages_of(found.bytes.start, found.bytes.end - found.bytes.start);
    }
    return first;
}

static void consider(const struct dm_mapping *mapping, bool guarded)
{
    for (struct dm_range rest = mapping->range; rest.start < rest.end;) {
        struct dm_range excluded = first_excluded(rest);
        if (rest.start < excluded.start) {
            scan.pages[scan.count] = (struct dm_range){rest.start, excluded.start};
            scan.candidates[scan.count++] =
                (struct candidate){.guarded = guarded && excluded.start == rest.end,
                                   .heap = strcmp(mapping->name, "[heap]") == 0};
        }
        if (scan.count == BATCH)
            flush();
        rest.start = excluded.end;
        guarded = false;
    }
}

void dm_scan_init(bool query)
{
    (void)dm_maps_open(&scan.maps, query);
}

bool dm_scan(dmem_group group)
{
    const struct dm_mapping *mapping = &scan.maps.last;
    uintptr_t guard_end = 0;

    scan.group = group;
    scan.complete = true;
    forget_stale_stacks();
    scan.maps.passed = UINTPTR_MAX; /* what has been read of the text is stale */
    for (uintptr_t at = 0; dm_maps_find(&scan.maps, at) == 0; at = mapping->range.end) {
        if (dm_mapping_is_plain(mapping))
            consider(mapping, mapping->range.start == guard_end);
        guard_end = mapping->protection == PROT_NONE ? mapping->range.end : 0;
    }
    flush();
    return scan.complete;
}
