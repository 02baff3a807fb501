#include "preload/exclusions.h"

#include "os/sys.h"

#include <string.h>

struct dm_exclusions dm_excluded_pages, dm_excluded_stacks;

struct dm_range dm_pages_of(uintptr_t address, size_t size)
{
    if (size == 0 || address > INTPTR_MAX || size > INTPTR_MAX - address)
        return (struct dm_range){0, 0};
    return (struct dm_range){dm_round_down(address, dm_page()),
                             dm_round_up(address + size, dm_page())};
}

static size_t first_ending_above(const struct dm_exclusions *set, uintptr_t address)
{
    size_t low = 0;

    for (size_t high = set->count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (set->all[middle].bytes.end <= address)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Appends a range to `parts`. Pages that adjoin become one range; stacks never do. */
static void append(struct dm_exclusion *parts, size_t *count, struct dm_exclusion part, bool merge)
{
    if (part.bytes.start >= part.bytes.end)
        return;
    if (merge && *count != 0 && parts[*count - 1].bytes.end == part.bytes.start)
        parts[*count - 1].bytes.end = part.bytes.end;
    else
        parts[(*count)++] = part;
}

/* Puts `middle`, which may be empty, in place of all that the set has in `bytes`. */
static bool replace(struct dm_exclusions *set, struct dm_range bytes, struct dm_exclusion middle)
{
    size_t first = first_ending_above(set, dm_less(bytes.start, 1));
    size_t end = first;
    struct dm_exclusion head = {0}, tail = {0}, parts[3];
    size_t count = 0;

    while (end < set->count && set->all[end].bytes.start <= bytes.end)
        end++;
    if (first < end) {
        head = set->all[first];
        head.bytes.end = bytes.start;
        tail = set->all[end - 1];
        tail.bytes.start = bytes.end;
    }
    append(parts, &count, head, false);
    append(parts, &count, middle, set == &dm_excluded_pages);
    append(parts, &count, tail, set == &dm_excluded_pages);
    if (set->count - (end - first) + count > DM_EXCLUSIONS_MAX)
        return false;

    for (size_t i = first; i < end; i++)
        set->size -= set->all[i].bytes.end - set->all[i].bytes.start;
    for (size_t i = 0; i < count; i++)
        set->size += parts[i].bytes.end - parts[i].bytes.start;
    atomic_fetch_add(&set->version, 1);
    atomic_thread_fence(memory_order_release);
    memmove(&set->all[first + count], &set->all[end], (set->count - end) * sizeof *set->all);
    memcpy(&set->all[first], parts, count * sizeof *parts);
    set->count = set->count - (end - first) + count;
    atomic_fetch_add(&set->version, 1);
    return true;
}

bool dm_exclusions_add(struct dm_exclusions *set, struct dm_exclusion exclusion)
{
    return replace(set, exclusion.bytes, exclusion);
}

void dm_exclusions_remove(struct dm_exclusions *set, struct dm_range bytes)
{
    (void)replace(set, bytes, (struct dm_exclusion){0});
}

/* Returns false if the set changed meanwhile. `*found` is empty if nothing overlaps. */
static bool look_up(const struct dm_exclusions *set, struct dm_range bytes,
                    struct dm_exclusion *found)
{
    uint32_t version = atomic_load(&set->version);
    size_t index = first_ending_above(set, bytes.start);

    *found = (struct dm_exclusion){0};
    if (index < set->count && set->all[index].bytes.start < bytes.end)
        *found = set->all[index];
    atomic_thread_fence(memory_order_acquire);
    return version % 2 == 0 && version == atomic_load(&set->version);
}

bool dm_exclusions_find(const struct dm_exclusions *set, struct dm_range bytes,
                        struct dm_exclusion *found)
{
    return look_up(set, bytes, found) && found->bytes.end != 0;
}

bool dm_exclusions_cover(const struct dm_exclusions *set, struct dm_range bytes)
{
    struct dm_exclusion found;

    return dm_exclusions_find(set, bytes, &found) && found.bytes.start <= bytes.start &&
           bytes.end <= found.bytes.end;
}

bool dm_exclusions_may_overlap(const struct dm_exclusions *set, struct dm_range bytes)
{
    struct dm_exclusion found;

    return !look_up(set, bytes, &found) || found.bytes.end != 0;
}
