/* The kernel may swap out any page that is in place, and mincore then takes it for a hole. */
#include "support/files.h"

#include <criterion/criterion.h>

#include <sched.h>

enum { NOBODY = 65534 };

static void need_swap(void)
{
    SKIP_IF(!IN_GUEST, "runs only in the guest: tests/run --vm");
    CHECK(proc_value("/proc/meminfo", "SwapTotal:") != 0);
}

/* A page stays in the swap cache unless it is mapped, and written already, when the advice comes.
 * It is also passed over while it waits in another processor's batch. */
static bool swap_out_some(char *memory, size_t size)
{
    cpu_set_t all;

    CHECK(sched_getaffinity(0, sizeof all, &all) == 0);
    for (size_t cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        cpu_set_t one;

        if (!CPU_ISSET(cpu, &all))
            continue;
        CPU_ZERO(&one);
        CPU_SET(cpu, &one);
        CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
        for (char *page = memory; page < memory + size; page += PAGE) {
            if (is_resident(page, PAGE))
                (void)peek(page);
        }
        CHECK(madvise(memory, size, MADV_PAGEOUT) == 0);
    }
    CHECK(sched_setaffinity(0, sizeof all, &all) == 0);
    return is_absent(memory, size);
}

static void swap_out(char *memory, size_t size)
{
    AWAIT(swap_out_some(memory, size));
}

/* This walks the page tables. The count in /proc/self/status lags behind other threads. */
static size_t swapped_bytes(void)
{
    return proc_value("/proc/self/smaps_rollup", "\nSwap:");
}

/* The process's pagemap is closed to it afterwards, as to any daemon that does this. */
static void drop_privileges(void)
{
    CHECK(chown(test_folder(), NOBODY, NOBODY) == 0 && setuid(NOBODY) == 0);
    CHECK(access("/proc/self/pagemap", R_OK) != 0);
}

static void page_what_is_swapped(struct sample *sample)
{
    CHECK_SAMPLE(*sample);
    swap_out(sample->memory, sample->size);
    CHECK_CHILD(start_child(check_sample, sample));
    CHECK_OK(dmem_evict_group(sample->group));
    CHECK_EQ(swapped_bytes(), 0);
    CHECK_SAMPLE(*sample);

    swap_out(sample->memory, sample->size);
    refill(sample, 7);
    EVICT(*sample);
    CHECK_SAMPLE(*sample);
}

Test(swap, groups_leave_it_with_their_bytes, .init = need_swap)
{
    for_each_state(page_what_is_swapped);
}

Test(swap, memory_that_is_in_it_joins_a_group_like_any_other, .init = need_swap)
{
    struct sample sample = {0, map_filled(SMALL, 1), SMALL, 1};

    swap_out(sample.memory, SMALL);
    sample.group = group_of(sample.memory, SMALL);
    CHECK_SAMPLE(sample);
    EVICT(sample);
    CHECK_SAMPLE(sample);
}

static void drop_pages_beside_changes(void)
{
    struct mapped file = map_file(make_file(SMALL, 1), READ_WRITE);

    fill(file.memory, SMALL, 2);
    swap_out(file.memory, SMALL);
    CHECK(madvise(file.memory, PAGE, MADV_DONTNEED) == 0);
    CHECK(madvise(file.memory + SMALL - PAGE, PAGE, MADV_DONTNEED) == 0);
    AWAIT(pool_stats(DMEM_POOL_FILE).resident_bytes <= SMALL - 2 * PAGE);
    unmap_file(&file);
    CHECK_BYTES(file_bytes(file.fd), PAGE, 1);
    CHECK_PART(file_bytes(file.fd), PAGE, SMALL - 2 * PAGE, 2);
    CHECK_PART(file_bytes(file.fd), SMALL - PAGE, PAGE, 1);
}

Test(swap, a_maps_changes_in_it_reach_the_file, .init = need_swap)
{
    drop_pages_beside_changes();
}

Test(swap, a_maps_changes_in_it_reach_the_file_without_privileges, .init = need_swap)
{
    drop_privileges();
    drop_pages_beside_changes();
}

Test(swap, a_maps_page_that_is_written_after_madv_free_reaches_the_file, .init = need_swap)
{
    struct mapped file = map_file(make_file(SMALL, 1), READ_WRITE);

    CHECK_BYTES(file.memory, SMALL, 1);
    CHECK(madvise(file.memory, SMALL, MADV_FREE) == 0);
    fill(file.memory, SMALL, 2);
    swap_out(file.memory, SMALL);
    CHECK_OK(dmem_discard_group(new_group()));
    unmap_file(&file);
    CHECK_FILE(file.fd, SMALL, 2);
}
