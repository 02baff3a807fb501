/* The group allocator, on one thread. */
#include "os/sys.h"
#include "support/paging.h"

#include <criterion/criterion.h>
#include <errno.h>
#include <stdio.h>
#include <sys/resource.h>

#define WINDOW DM_WINDOW

#define CHECK_FAILS(call, code, cause)              \
    do {                                            \
        errno = 0;                                  \
        CHECK((call) == NULL);                      \
        CHECK_EQ((uint64_t)errno, code);            \
        CHECK_CONTAINS(dmem_last_error(), (cause)); \
    } while (0)

static char *allocate(dmem_group group, size_t size)
{
    char *object = dmem_group_alloc(group, size);

    if (object == NULL)
        FAIL("cannot allocate %zu bytes: %s", size, dmem_last_error());
    return object;
}

static char *filled(dmem_group group, size_t size, uint64_t seed)
{
    char *object = allocate(group, size);

    fill(object, size, seed);
    return object;
}

/* The list is touched, so that it does not count toward later growth of the process. */
static char **new_list(size_t count)
{
    return (char **)(void *)map_filled(dm_round_up(count * sizeof(char *), PAGE), 1);
}

static void shuffle(char **objects, size_t count)
{
    uint64_t random = 5;

    for (size_t i = count; i > 1; i--) {
        size_t j = random_below(&random, i);
        char *other = objects[j];
        objects[j] = objects[i - 1];
        objects[i - 1] = other;
    }
}

/* Enough calls for the thread to be served without a lock. */
static void warm_up(dmem_group group)
{
    for (int i = 0; i < 200; i++)
        dmem_group_free(allocate(group, 40));
}

Test(alloc, every_size_is_aligned_usable_and_apart)
{
    dmem_group group = new_group();
    char *objects[1024];
    size_t count = 0;

    for (size_t size = 0; size < 1200 * KIB; size += 1 + size / (size < 4 * KIB ? 40 : 6)) {
        char *object = objects[count++] = allocate(group, size);
        size_t usable = dmem_group_usable_size(object);
        CHECK_EQ((uintptr_t)object % 16, 0);
        CHECK_LE(dm_max(size, 1), usable);
        CHECK_LE(usable, size + size / 8 + 16);
        fill(object, usable, count);
    }
    for (size_t i = 0; i < count; i++)
        CHECK_BYTES(objects[i], dmem_group_usable_size(objects[i]), i + 1);
}

Test(alloc, a_small_group_stays_small)
{
    dmem_group group = new_group();
    size_t total = 0;

    for (size_t size = 16; size <= 256; size += 16)
        (void)filled(group, size, 1);
    CHECK_LE(group_stats(group).managed_bytes, dm_max(32 * KIB, PAGE));
    for (; total < 3 * MIB; total += 512) {
        (void)allocate(group, 512);
        if (total % (64 * KIB) == 0)
            CHECK_LE(group_stats(group).managed_bytes, 2 * total + 64 * KIB);
    }
}

Test(alloc, freed_memory_serves_other_sizes)
{
    dmem_group group = new_group();
    char **objects = new_list(MIB / 32);

    for (size_t i = 0; i < MIB / 32; i++)
        objects[i] = allocate(group, 32);
    /* A survivor in each chunk keeps it from simply going back. */
    for (size_t i = 0; i < MIB / 32; i++)
        if ((uintptr_t)objects[i] % (32 * KIB) != 0)
            dmem_group_free(objects[i]);
    for (size_t size = 48; size <= 4 * KIB; size *= 3) {
        size_t count = 384 * KIB / size;
        for (size_t i = 0; i < count; i++)
            objects[i] = allocate(group, size);
        CHECK_EQ(group_stats(group).managed_bytes, MIB);
        for (size_t i = 0; i < count; i++)
            dmem_group_free(objects[i]);
    }
}

Test(alloc, groups_share_no_page)
{
    enum { OBJECTS = 600 };
    dmem_group groups[2] = {new_group(), new_group()};
    char *objects[OBJECTS];

    for (size_t i = 0; i < OBJECTS; i++)
        objects[i] = filled(groups[i % 2], 1 + i * 7, i + 1);
    CHECK_OK(dmem_evict_group(groups[0]));
    for (size_t i = 1; i < OBJECTS; i += 2) {
        CHECK(is_resident(objects[i], 1 + i * 7));
        dmem_group_free(objects[i]);
        objects[i] = filled(groups[1], 1 + i * 7, i + 1);
    }
    for (size_t i = 0; i < OBJECTS; i += 2)
        CHECK(is_absent(objects[i], 1 + i * 7));
    for (size_t i = 0; i < OBJECTS; i++)
        CHECK_BYTES(objects[i], 1 + i * 7, i + 1);
    CHECK_EQ(group_stats(groups[0]).loads, 1);
}

Test(alloc, an_evicted_group_goes_on_allocating_and_freeing)
{
    dmem_group group = new_group();
    char *first = filled(group, 100, 1);
    char *second = filled(group, 100, 2);

    CHECK_OK(dmem_evict_group(group));
    CHECK_LE(100, dmem_group_usable_size(first));
    CHECK(is_absent(first, 100));
    dmem_group_free(first);
    CHECK_OK(dmem_evict_group(group));
    CHECK(filled(group, 100, 3) == first);
    CHECK_OK(dmem_evict_group(group));
    char *third = filled(group, 300 * KIB, 4);
    CHECK_BYTES(first, 100, 3);
    CHECK_BYTES(second, 100, 2);
    CHECK_BYTES(third, 300 * KIB, 4);
}

/* What the kernel has in huge pages in the mapping that `address` is in. */
static size_t huge_bytes_around(const void *address)
{
    return strtoul(mapping_field(address, "AnonHugePages:"), NULL, 10) * KIB;
}

Test(alloc, a_group_that_grew_between_evictions_returns_as_one_huge_page, .init = pin_whole_loading)
{
    enum { OBJECTS = 2 * 1024 };
    SKIP_IF(!has_feature(DMEM_CAP_MOVE) || !has_feature(DMEM_CAP_HUGE_PAGES), "it needs both");
    dmem_group group = new_group();
    char **objects = new_list(OBJECTS);

    for (size_t i = 0; i < OBJECTS; i++) {
        objects[i] = filled(group, KIB, i + 1);
        if (i % 200 == 0)
            CHECK_OK(dmem_evict_group(group));
    }
    CHECK_OK(dmem_evict_group(group));
    CHECK_EQ(huge_bytes_around(objects[0]), 0);
    CHECK_BYTES(objects[0], KIB, 1);
    CHECK_EQ(huge_bytes_around(objects[0]), WINDOW);

    /* Its chunks can still go back one by one. */
    for (size_t i = OBJECTS / 4; i < OBJECTS; i++)
        dmem_group_free(objects[i]);
    CHECK_LE(resident_bytes(objects[0], WINDOW), WINDOW / 2);
    CHECK_OK(dmem_evict_group(group));
    for (size_t i = 0; i < OBJECTS / 4; i++)
        CHECK_BYTES(objects[i], KIB, i + 1);
}

Test(alloc, ram_goes_back_in_whatever_order_objects_are_freed)
{
    enum { OBJECTS = 16384 };
    dmem_group group = new_group();
    char **objects = new_list(OBJECTS);

    for (size_t i = 0; i < OBJECTS; i++)
        poke(objects[i] = allocate(group, 16 + i % 2000), 1);
    size_t full = rss();
    shuffle(objects, OBJECTS);
    for (size_t i = 0; i < OBJECTS; i++)
        dmem_group_free(objects[i]);
    CHECK_LE(group_stats(group).managed_bytes, 128 * KIB);
    CHECK_LE(rss() + 12 * MIB, full);
}

/* Frees nine runs in ten, each of `run` objects. */
static void thin_out(char **objects, size_t count, size_t run)
{
    for (size_t i = 0; i < count; i++)
        if (i / run % 10 != 0)
            dmem_group_free(objects[i]);
}

Test(alloc, free_runs_between_live_objects_lose_their_pages)
{
    enum { OBJECTS = 40000, SIZE = 320, RUN = 500 };
    dmem_group group = new_group();
    char **objects = new_list(OBJECTS);
    size_t resident = 0;

    for (size_t i = 0; i < OBJECTS; i++)
        objects[i] = filled(group, SIZE, i + 1);
    thin_out(objects, OBJECTS, RUN);
    for (size_t i = 0; i < OBJECTS; i += 10)
        resident += is_resident(objects[i], 1);
    CHECK_LE(resident, OBJECTS / 10 / 4);
    CHECK_OK(dmem_evict_group(group));
    for (size_t i = 0; i < OBJECTS; i++)
        if (i / RUN % 10 != 0)
            objects[i] = filled(group, SIZE, i + 1);
    CHECK_OK(dmem_evict_group(group));
    for (size_t i = 0; i < OBJECTS; i++)
        CHECK_BYTES(objects[i], SIZE, i + 1);
}

Test(alloc, purging_does_not_load_an_evicted_group)
{
    dmem_group group = new_group();
    char *objects[30];

    for (size_t i = 0; i < COUNT(objects); i++)
        objects[i] = filled(group, 128 * KIB, i + 1);
    CHECK_OK(dmem_evict_group(group));
    thin_out(objects, COUNT(objects), 1);
    CHECK_EQ(group_stats(group).bytes_read, 0);
    for (size_t i = 0; i < COUNT(objects); i += 10)
        CHECK_BYTES(objects[i], 128 * KIB, i + 1);
    CHECK_LE(group_stats(group).bytes_read, MIB);
}

static void allocate_under_a_limit(void *unused)
{
    (void)unused;
    dmem_group first = new_group();
    size_t before = proc_value("/proc/self/status", "VmSize:");

    (void)allocate(first, 40);
    CHECK_LE(proc_value("/proc/self/status", "VmSize:"), before + 24 * MIB);
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){before + 256 * MIB, RLIM_INFINITY}) == 0);
    for (size_t i = 0; i < 600; i++)
        (void)allocate(new_group(), 4 * KIB);
    (void)allocate(first, 64 * MIB);
}

Test(alloc, it_takes_few_addresses)
{
    SKIP_IF(DM_SANITIZED, "a sanitizer reserves terabytes");
    CHECK_CHILD(start_child(allocate_under_a_limit, NULL));
}

Test(alloc, a_loop_stops_giving_back_what_it_needs_again)
{
    dmem_group group = new_group();

    for (int i = 0; i < 5; i++)
        dmem_group_free(filled(group, 2 * MIB, 1));
    uint64_t faults = group_stats(group).faults;
    for (int i = 0; i < 20; i++) {
        char *object = allocate(group, 2 * MIB);
        poke(object, 1);
        dmem_group_free(object);
    }
    CHECK_EQ(group_stats(group).faults, faults);
    CHECK_EQ(group_stats(group).managed_bytes, 2 * MIB);
}

Test(alloc, a_large_object_has_whole_windows_and_is_freed_unread)
{
    dmem_group group = new_group();
    char *object = filled(group, 8 * MIB - 100, 1);

    CHECK_EQ((uintptr_t)object % WINDOW, 0);
    CHECK_EQ(dmem_group_usable_size(object), 8 * MIB);
    CHECK_EQ(group_stats(group).managed_bytes, 8 * MIB);
    CHECK_OK(dmem_evict_group(group));
    CHECK(is_absent(object, 8 * MIB));
    dmem_group_free(object);
    CHECK_EQ(group_stats(group).managed_bytes, 0);
    CHECK_EQ(group_stats(group).bytes_read, 0);

    object = filled(group, WINDOW + 1, 2);
    CHECK_LE(group_stats(group).managed_bytes, WINDOW + 64 * KIB);
    CHECK_OK(dmem_evict_group(group));
    CHECK_BYTES(object, WINDOW + 1, 2);
    CHECK_EQ(dmem_group_usable_size(allocate(group, 5 * MIB)), 5 * MIB);
}

Test(alloc, every_alignment_is_met)
{
    static const size_t sizes[] = {0, 100, 5000, 70000, 1100 * KIB};
    dmem_group group = new_group();

    for (size_t alignment = 1; alignment <= DM_GIB; alignment *= 2) {
        for (size_t i = 0; i < 2 * COUNT(sizes); i++) {
            void *object = dmem_group_aligned_alloc(group, alignment, sizes[i / 2]);
            set_context("%zu bytes aligned to %zu", sizes[i / 2], alignment);
            CHECK(object != NULL);
            CHECK_EQ((uintptr_t)object % dm_max(alignment, 16), 0);
            CHECK_LE(sizes[i / 2], dmem_group_usable_size(object));
            if (i % 2 == 0 || alignment > 64 * KIB)
                dmem_group_free(object);
        }
    }
}

Test(alloc, realloc_keeps_the_contents)
{
    static const size_t sizes[] = {1,       20,      17,      3000, 200 * KIB, 1100 * KIB,
                                   5 * MIB, 9 * MIB, 3 * MIB, 5000, 0,         64};
    dmem_group group = new_group();
    char *object = NULL;

    for (size_t i = 0; i < COUNT(sizes); i++) {
        CHECK((object = dmem_group_realloc(group, object, sizes[i])) != NULL);
        CHECK_LE(sizes[i], dmem_group_usable_size(object));
        CHECK_LE(dmem_group_usable_size(object), 2 * sizes[i] + 16);
        if (i > 0)
            CHECK_BYTES(object, dm_min(sizes[i - 1], sizes[i]), i);
        fill(object, sizes[i], i + 1);
        CHECK_OK(dmem_evict_group(group));
    }
}

Test(alloc, a_large_object_is_resized_where_it_lies)
{
    dmem_group group = new_group();
    char *object = filled(group, 3 * MIB, 1);

    CHECK_OK(dmem_evict_group(group));
    CHECK(dmem_group_realloc(group, object, 16 * MIB) == object);
    CHECK_EQ(group_stats(group).managed_bytes, 16 * MIB);
    CHECK(dmem_group_realloc(group, object, 4 * MIB) == object);
    CHECK_EQ(group_stats(group).managed_bytes, 4 * MIB);
    CHECK_EQ(group_stats(group).bytes_read, 0);

    char *neighbour = filled(new_group(), 2 * MIB, 2);
    CHECK(neighbour == object + 4 * MIB);
    CHECK((object = dmem_group_realloc(group, object, 6 * MIB)) != NULL);
    fill_part(object, 3 * MIB, 3 * MIB, 1);
    CHECK_BYTES(object, 6 * MIB, 1);
    CHECK_BYTES(neighbour, 2 * MIB, 2);
}

Test(alloc, realloc_moves_an_object_to_the_group_named)
{
    dmem_group from = new_group();
    dmem_group to = new_group();
    char *moved = dmem_group_realloc(to, filled(from, 100, 1), 100);

    CHECK(moved != NULL);
    CHECK_OK(dmem_destroy_group(from));
    CHECK_OK(dmem_evict_group(to));
    CHECK(is_absent(moved, 100));
    CHECK_BYTES(moved, 100, 1);
}

Test(alloc, bad_arguments_are_explained_and_change_nothing)
{
    dmem_group group = new_group();
    char *object = filled(group, 100, 1);

    warm_up(group);
    uint64_t managed = group_stats(group).managed_bytes;
    CHECK_FAILS(dmem_group_alloc(0, 40), EINVAL, "group");
    CHECK_FAILS(dmem_group_alloc(group + 1, 40), EINVAL, "group");
    CHECK_FAILS(dmem_group_alloc(UINT64_MAX, 40), EINVAL, "group");
    CHECK_FAILS(dmem_group_realloc(group + 1, object, 100), EINVAL, "group");
    CHECK_FAILS(dmem_group_alloc(group, SIZE_MAX), ENOMEM, "1 TiB");
    CHECK_FAILS(dmem_group_alloc(group, 1024 * DM_GIB + 1), ENOMEM, "1 TiB");
    CHECK_FAILS(dmem_group_realloc(group, object, SIZE_MAX - 8), ENOMEM, "1 TiB");
    CHECK_FAILS(dmem_group_aligned_alloc(group, 4096, SIZE_MAX - 8), ENOMEM, "1 TiB");
    CHECK_FAILS(dmem_group_aligned_alloc(group, 0, 40), EINVAL, "alignment");
    CHECK_FAILS(dmem_group_aligned_alloc(group, 48, 40), EINVAL, "alignment");
    CHECK_FAILS(dmem_group_aligned_alloc(group, 2 * DM_GIB, 40), EINVAL, "alignment");
    CHECK_BYTES(object, 100, 1);
    CHECK_EQ(group_stats(group).managed_bytes, managed);
}

Test(alloc, a_destroyed_group_serves_nothing)
{
    dmem_group group = new_group();
    char *object = filled(group, 40, 1);

    warm_up(group);
    CHECK_OK(dmem_destroy_group(group));
    CHECK(is_absent(object, 40));
    CHECK_EQ(dmem_group_usable_size(object), 0);
    CHECK_FAILS(dmem_group_alloc(group, 40), EINVAL, "group");
    /* This one inherits the records. */
    warm_up(new_group());
    CHECK_FAILS(dmem_group_alloc(group, 40), EINVAL, "group");
}

Test(alloc, pointers_that_are_no_objects_are_left_alone)
{
    char local[32] = "local";

    dmem_group_free(NULL);
    CHECK_EQ(dmem_group_usable_size(NULL), 0);
    CHECK_EQ(strlen(dmem_last_error()), 0);

    dmem_group group = new_group();
    char *small = filled(group, 96, 1);
    char *large = filled(group, 4 * MIB, 2);
    char *strays[] = {local,      map_filled(PAGE, 3), small + 16, small + 1,
                      large + 16, large + WINDOW,      (char *)8,  (char *)UINTPTR_MAX};
    for (size_t i = 0; i < 2 * COUNT(strays); i++) {
        char *stray = strays[i % COUNT(strays)];
        CHECK_EQ(dmem_group_usable_size(stray), 0);
        CHECK_FAILS(dmem_group_realloc(group, stray, 10), EINVAL, "not an object");
        CHECK_FAILS(dmem_group_alloc(0, 1), EINVAL, "group 0");
        errno = EDOM;
        dmem_group_free(stray);
        CHECK(errno == EDOM);
        CHECK_CONTAINS(dmem_last_error(), "not an object");
        if (i == COUNT(strays) - 1)
            warm_up(group);
    }
    CHECK(filled(group, 96, 4) != small);
    CHECK_BYTES(small, 96, 1);
    CHECK_BYTES(large, 4 * MIB, 2);
}

Test(alloc, an_object_freed_twice_is_given_out_once)
{
    static const size_t sizes[] = {16, 200, 16 * KIB, 2 * MIB};
    dmem_group group = new_group();

    for (size_t i = 0; i < COUNT(sizes); i++) {
        char *objects[3] = {allocate(group, sizes[i]), allocate(group, sizes[i]),
                            filled(group, sizes[i], 3)};
        dmem_group_free(objects[0]);
        dmem_group_free(objects[1]);
        CHECK_FAILS(dmem_group_alloc(0, 1), EINVAL, "group 0");
        dmem_group_free(objects[0]);
        CHECK_CONTAINS(dmem_last_error(), "already freed");
        objects[0] = filled(group, sizes[i], 1);
        objects[1] = filled(group, sizes[i], 2);
        (void)filled(group, sizes[i], 4);
        for (size_t j = 0; j < 3; j++)
            CHECK_BYTES(objects[j], sizes[i], j + 1);
    }
}

Test(alloc, a_write_after_free_does_not_mislead_the_allocator)
{
    dmem_group group = new_group();
    char *kept = filled(group, 64, 1);
    char *freed = allocate(group, 64);

    dmem_group_free(freed);
    memset(freed, 0, 8);
    for (uint64_t seed = 2; seed < 50; seed++)
        CHECK_EQ(dmem_group_usable_size(filled(group, 64, seed)), 64);
    CHECK_BYTES(kept, 64, 1);
}

Test(alloc, discard_and_destroy_free_everything_unread)
{
    dmem_group group = new_group();

    for (int round = 0; round < 2; round++) {
        for (size_t i = 0; i < 200; i++)
            (void)filled(group, 20000, 1);
        (void)filled(group, 3 * MIB, 1);
        CHECK_OK(dmem_evict_group(group));
        CHECK_OK(round == 0 ? dmem_discard_group(group) : dmem_destroy_group(group));
        CHECK_EQ(process_stats().managed_bytes, 0);
        CHECK_EQ(process_stats().bytes_read, 0);
    }
}

Test(alloc, a_new_group_sees_nothing_of_an_old_one)
{
    dmem_group old = new_group();
    char *secret = filled(old, 32 * KIB, 1);

    CHECK_OK(dmem_evict_group(old));
    CHECK_OK(dmem_destroy_group(old));
    CHECK(allocate(new_group(), 32 * KIB) == secret);
    CHECK_BYTES(secret, 32 * KIB, 0);
}

Test(alloc, it_works_again_after_a_shutdown, .init = pin_disk)
{
    size_t mappings = 0;

    for (uint64_t round = 1; round <= 4; round++) {
        dmem_group group = new_group();
        char *small = filled(group, 40, round);
        char *large = filled(group, 2 * MIB, round);
        warm_up(group);
        CHECK_OK(dmem_evict_group(group));
        CHECK_BYTES(small, 40, round);
        CHECK_BYTES(large, 2 * MIB, round);
        CHECK_OK(dmem_shutdown());
        CHECK_EQ(dmem_group_usable_size(small), 0);
        if (round > 2 && !DM_SANITIZED)
            CHECK_LE(mapping_count(), mappings);
        mappings = mapping_count();
        CHECK_FAILS(dmem_group_alloc(group, 40), EINVAL, "group");
    }
}

static _Atomic long mappings_allowed;

static bool ration_mappings(long number, long arguments[6], long *result)
{
    (void)arguments;
    *result = -ENOMEM;
    return number == SYS_mmap && mappings_allowed-- <= 0;
}

static void allocate_on_rations(void *allowed)
{
    dmem_group group = new_group();

    mappings_allowed = *(long *)allowed;
    dm_sys_set_hook(ration_mappings);
    bool served = dmem_group_alloc(group, 40) != NULL && dmem_group_alloc(group, 4 * MIB) != NULL;
    CHECK(served || errno == ENOMEM);
    dm_sys_set_hook(NULL);
    char *small = filled(group, 40, 1);
    char *large = filled(group, 2 * MIB, 2);
    CHECK_BYTES(small, 40, 1);
    CHECK_BYTES(large, 2 * MIB, 2);
    CHECK_OK(dmem_shutdown());
    _exit(served ? 0 : 2);
}

Test(alloc, it_recovers_from_each_failure_to_map)
{
    long allowed = 0;
    int ending;

    while ((ending = finish_child(start_child(allocate_on_rations, &allowed))) == 2)
        allowed++;
    CHECK(ending == 0 && allowed > 0);
}

Test(alloc, random_calls_agree_with_a_model)
{
    enum { SLOTS = 400, GROUPS = 3 };
    static struct {
        char *object;
        size_t size, group;
        uint64_t seed;
    } slots[SLOTS];
    dmem_group groups[GROUPS] = {new_group(), new_group(), new_group()};
    uint64_t random = number_from_environment("DMEM_TEST_SEED", 1);

    for (uint64_t step = 1; step <= 8000; step++) {
        __auto_type slot = &slots[random_below(&random, SLOTS)];
        size_t group = random_below(&random, GROUPS);
        size_t size =
            random_below(&random, (size_t)2 << random_below(&random, step % 64 ? 14 : 22));
        set_context("step %ju", (uintmax_t)step);
        CHECK_BYTES(slot->object, slot->size, slot->seed);
        if (step % 3 == 0) {
            CHECK((slot->object = dmem_group_realloc(groups[group], slot->object, size)) != NULL);
            CHECK_BYTES(slot->object, dm_min(size, slot->size), slot->seed);
        } else {
            dmem_group_free(slot->object);
            slot->object = dmem_group_aligned_alloc(groups[group], (size_t)1 << step % 11, size);
            CHECK(slot->object != NULL);
        }
        fill(slot->object, slot->size = size, slot->seed = step);
        slot->group = group;
        if (step % 1000 == 0)
            CHECK_OK(dmem_evict_group(groups[group]));
        if (step % 2500 == 0) {
            CHECK_OK(dmem_discard_group(groups[group]));
            for (size_t i = 0; i < SLOTS; i++)
                if (slots[i].group == group)
                    memset(&slots[i], 0, sizeof slots[i]);
        }
    }
}

Test(heavy_alloc, small_objects_fill_whole_windows_with_few_records)
{
    enum { SIZE = 256 };
    const size_t total = 512 * MIB;
    dmem_group group = new_group();
    size_t changes = 0;
    uintptr_t window = 0;

    SKIP_IF(DM_SANITIZED, "a sanitizer's own memory would count");
    for (size_t done = 0; done < 8 * MIB; done += SIZE)
        poke(allocate(group, SIZE), 1);
    size_t before = rss() - group_stats(group).resident_bytes;
    for (size_t done = 0; done < total; done += SIZE) {
        char *object = allocate(group, SIZE);
        poke(object, 1);
        changes += (uintptr_t)object / WINDOW != window;
        window = (uintptr_t)object / WINDOW;
    }
    CHECK_LE(changes, total / WINDOW + 1);
    CHECK_LE(group_stats(group).managed_bytes, total + 8 * MIB + WINDOW);
    CHECK_LE(rss() - group_stats(group).resident_bytes, before + total / 200);
}

Test(heavy_alloc, a_hundred_thousand_groups_take_few_mappings)
{
    enum { GROUPS = 100000 };
    static dmem_group groups[GROUPS];
    static char *objects[GROUPS];
    size_t mappings = mapping_count();

    set_time_out(300);
    /* An object with a span to itself is not touched, which spares the machine 3 GiB. */
    for (size_t i = 0; i < GROUPS; i++) {
        objects[i] = allocate(groups[i] = new_group(), 4 * KIB);
        if (i % 100 == 0)
            fill(objects[i], 4 * KIB, i + 1);
    }
    CHECK_LE(mapping_count(), mappings + 200);
    for (size_t i = 0; i < GROUPS; i += 1000)
        CHECK_OK(dmem_evict_group(groups[i]));
    for (size_t i = 0; i < GROUPS; i += 100)
        CHECK_BYTES(objects[i], 4 * KIB, i + 1);
}
