/* A seeded sequence of calls and accesses agrees with a plain model of the manual. */
#include "support/paging.h"

#include <criterion/criterion.h>

enum { GROUPS = 6, BLOCKS = 6, PINS = 3, PAGES = 160 };

/* Offsets into the arena. An empty span is a free slot. */
typedef struct dm_range span;

struct group {
    dmem_group handle;
    span blocks[BLOCKS];
};

/* The arena straddles a 2 MiB boundary. `shadow` holds what it should. */
static char *arena, *shadow;
static struct group groups[GROUPS];
static span holds[PINS], locks[PINS];
static size_t limit;
static uint64_t random_state;

static size_t pick(size_t bound)
{
    return random_below(&random_state, bound);
}

static size_t length(span range)
{
    return range.end - range.start;
}

static span pick_pages(size_t most)
{
    size_t first = pick(PAGES);

    return (span){first * PAGE, dm_min(first + 1 + pick(most), PAGES) * PAGE};
}

/* Ragged ends are such that two blocks never cover one page between them. */
static span pick_block(void)
{
    span block = pick_pages(40);

    if (length(block) > PAGE && pick(3) == 0)
        block.start += PAGE - 1 - pick(PAGE / 4);
    if (length(block) > PAGE && pick(3) == 0)
        block.end -= PAGE - 1 - pick(PAGE / 4);
    return block;
}

static bool any_overlaps(const span *spans, size_t count, span range)
{
    for (size_t i = 0; i < count; i++)
        if (dm_overlap(spans[i], range))
            return true;
    return false;
}

static span page_span(size_t page)
{
    return (span){page * PAGE, (page + 1) * PAGE};
}

static bool has_page(const struct group *group, size_t page)
{
    for (size_t i = 0; i < BLOCKS; i++)
        if (group->blocks[i].start <= page * PAGE && (page + 1) * PAGE <= group->blocks[i].end)
            return true;
    return false;
}

static size_t groups_on(size_t page, bool in_part)
{
    size_t count = 0;

    for (size_t i = 0; i < GROUPS; i++)
        count += in_part ? any_overlaps(groups[i].blocks, BLOCKS, page_span(page))
                         : has_page(&groups[i], page);
    return count;
}

static bool is_pinned(const struct group *group, bool in_part)
{
    for (size_t page = 0; page < PAGES; page++) {
        span range = page_span(page);
        if ((in_part ? any_overlaps(group->blocks, BLOCKS, range) : has_page(group, page)) &&
            (any_overlaps(holds, PINS, range) || any_overlaps(locks, PINS, range)))
            return true;
    }
    return false;
}

static void check_bytes(span range)
{
    for (size_t at = range.start; at < range.end; at += PAGE)
        if (memcmp(arena + at, shadow + at, PAGE) != 0)
            FAIL("page %zu is wrong", at / PAGE);
}

static void read_some(struct group *group)
{
    (void)group;
    check_bytes(pick_pages(8));
}

static void write_some(struct group *group)
{
    span range = pick_pages(4);
    size_t start = range.start + pick(PAGE);
    size_t size = pick(2) == 0 ? 1 : range.end - start;
    uint64_t seed = pick(8) == 0 ? 0 : random_next(&random_state);

    (void)group;
    fill_part(arena, start, size, seed);
    fill_part(shadow, start, size, seed);
}

static void drop_some(struct group *group)
{
    span range = pick_pages(12);

    (void)group;
    /* The kernel refuses it for locked pages, perhaps after it has dropped those before them. */
    for (size_t i = 0; i < PINS; i++)
        if (length(locks[i]) != 0)
            return;
    CHECK(madvise(arena + range.start, length(range), MADV_DONTNEED) == 0);
    memset(shadow + range.start, 0, length(range));
}

static void add_or_delete(struct group *group)
{
    span *slot = &group->blocks[pick(BLOCKS)];
    span block = pick_block();
    dmem_result result;

    if (length(*slot) != 0) {
        CHECK_OK(delete_block(group->handle, arena + slot->start));
        CHECK_RESULT(delete_block(group->handle, arena + slot->start), DMEM_ERR_BAD_BLOCKS);
        *slot = (span){0, 0};
        return;
    }
    result = add_block(group->handle, arena + block.start, length(block));
    if (any_overlaps(group->blocks, BLOCKS, block))
        CHECK_RESULT(result, DMEM_ERR_INVALID);
    else if (result == DMEM_OK)
        *slot = block;
    else
        CHECK(result == DMEM_ERR_OUT_OF_MEMORY && limit != 0);
}

static void renew(struct group *group)
{
    static const unsigned flags[] = {
        0, 0, DMEM_GROUP_PRELOAD, DMEM_GROUP_STREAM, DMEM_GROUP_ADAPTIVE, DMEM_GROUP_ADAPTIVE};

    if (group->handle != 0)
        CHECK_OK(dmem_destroy_group(group->handle));
    *group = (struct group){0};
    CHECK_OK(dmem_create_group(flags[pick(COUNT(flags))], &group->handle, 0, NULL));
}

static void evict(struct group *group)
{
    dmem_result result = dmem_evict_group(group->handle);

    if (is_pinned(group, false) || (result != DMEM_OK && is_pinned(group, true))) {
        CHECK_RESULT(result, DMEM_ERR_BUSY);
        return;
    }
    CHECK_OK(result);
    for (size_t page = 0; page < PAGES; page++)
        if (has_page(group, page) && groups_on(page, true) == 1 &&
            !is_absent(arena + page * PAGE, PAGE))
            FAIL("page %zu was not evicted", page);
}

static void load(struct group *group)
{
    dmem_result result = dmem_load_group(group->handle);

    if (limit != 0) {
        CHECK(result == DMEM_OK || result == DMEM_ERR_OUT_OF_MEMORY);
        return;
    }
    CHECK_OK(result);
    /* A page of zeros needs no RAM. */
    for (size_t page = 0; page < PAGES; page++)
        if (has_page(group, page) && wrong_bytes(shadow, page * PAGE, PAGE, 0) != 0 &&
            !is_resident(arena + page * PAGE, PAGE))
            FAIL("page %zu was not loaded", page);
}

static void prefetch(struct group *group)
{
    CHECK_OK(dmem_prefetch_group(group->handle));
}

static void discard(struct group *group)
{
    CHECK_OK(dmem_discard_group(group->handle));
    for (size_t page = 0; page < PAGES; page++)
        if (has_page(group, page) && groups_on(page, true) == 1)
            memset(shadow + page * PAGE, 0, PAGE);
}

static void touch(struct group *group)
{
    size_t at = pick(PAGES * PAGE);
    bool grouped = false;

    for (group = groups; group < groups + GROUPS; group++)
        grouped |= any_overlaps(group->blocks, BLOCKS, (span){at, at + 1});
    CHECK_RESULT(dmem_touch(arena + at), grouped ? DMEM_OK : DMEM_ERR_BAD_ADDRESS);
}

static void hold_or_unhold(struct group *group)
{
    span *hold = &holds[pick(PINS)];

    (void)group;
    if (length(*hold) != 0) {
        CHECK_OK(dmem_unhold(arena + hold->start, length(*hold)));
        *hold = (span){0, 0};
    } else if (pick(3) == 0) {
        *hold = pick_pages(4);
        CHECK_OK(dmem_hold(arena + hold->start, length(*hold)));
    }
}

static void lock_or_unlock(struct group *group)
{
    size_t index = pick(PINS);
    span *lock = &locks[index];

    (void)group;
    if (length(*lock) != 0) {
        CHECK_OK(dmem_unlock(arena + lock->start + index));
        *lock = (span){0, 0};
    } else if (pick(4) == 0) {
        span range = pick_pages(3);
        dmem_result result =
            dmem_lock(1U << index, arena + range.start + index, length(range) - index);
        if (result == DMEM_OK)
            *lock = range;
        else
            CHECK(result == DMEM_ERR_OUT_OF_MEMORY && limit != 0);
    }
}

static void resize(struct group *group)
{
    (void)group;
    limit = pick(2) == 0 ? 0 : (8 + pick(PAGES)) * PAGE;
    set_working_set(limit);
}

static void check_counts(const struct group *group)
{
    size_t own = 0;
    size_t all = 0;

    for (size_t page = 0; page < PAGES; page++) {
        own += has_page(group, page);
        all += groups_on(page, false) > 0;
    }
    CHECK_EQ(group_stats(group->handle).managed_bytes, own * PAGE);
    CHECK_EQ(process_stats().managed_bytes, all * PAGE);
}

static void run_model(uint64_t seed)
{
    static void (*const steps[])(struct group *) = {
        read_some,     read_some,     read_some,      write_some,    write_some, write_some,
        add_or_delete, add_or_delete, add_or_delete,  add_or_delete, evict,      evict,
        evict,         evict,         load,           prefetch,      discard,    touch,
        drop_some,     resize,        hold_or_unhold, lock_or_unlock};

    seed += number_from_environment("DMEM_TEST_SEED", 0);
    random_state = seed;
    arena = map_memory(2 * MIB + PAGES * PAGE) + 2 * MIB - dm_min(PAGES / 2 * PAGE, 2 * MIB);
    shadow = map_memory(PAGES * PAGE);
    fill(arena, PAGES * PAGE / 4 * 3, 1);
    fill(shadow, PAGES * PAGE / 4 * 3, 1);
    for (size_t i = 0; i < GROUPS; i++)
        renew(&groups[i]);
    for (int step = 0; step < 1500; step++) {
        struct group *group = &groups[pick(GROUPS)];
        size_t choice = pick(COUNT(steps));

        set_context("seed %ju, step %d, choice %zu", (uintmax_t)seed, step, choice);
        (step % 100 == 99 ? renew : steps[choice])(group);
        check_counts(group);
    }
    CHECK(process_stats().loads > 0);
    CHECK_OK(dmem_shutdown());
    check_bytes((span){0, PAGES * PAGE});
}

Test(model, first_seed)
{
    run_model(1);
}

Test(model, second_seed)
{
    run_model(1000001);
}
