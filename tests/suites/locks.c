/* Locks, focus and cooperative levels. */
#include "os/sys.h"
#include "pager/pager.h"
#include "support/disk.h"
#include "support/files.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <sys/resource.h>

#define UNIT (256 * KIB)

static void set_sizes(size_t with_focus, size_t without)
{
    CHECK_OK(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE, with_focus));
    CHECK_OK(dmem_set_working_set_size(DMEM_MODE_SHARED, without));
}

static struct sample locked_sample(unsigned kind, uint64_t seed)
{
    struct sample sample = resident_sample(UNIT, seed);

    CHECK_OK(dmem_lock(kind, sample.memory, UNIT));
    return sample;
}

static bool is_mapped_in(const struct sample *sample)
{
    return is_resident(sample->memory, sample->size);
}

Test(locks, are_named_by_their_address)
{
    struct sample sample = resident_sample(SMALL, 1);
    dmem_group_info info;

    CHECK_RESULT(dmem_unlock(sample.memory), DMEM_ERR_NOT_LOCKED);
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, sample.memory + 1, 1));
    CHECK_RESULT(dmem_lock(DMEM_LOCK_SHARED_SOFT, sample.memory + 1, PAGE), DMEM_ERR_BUSY);
    CHECK_OK(dmem_lock(DMEM_LOCK_MOST_RECENTLY_USED, sample.memory + 2, 1));
    CHECK_OK(dmem_next_group(0, &info, sizeof info));
    CHECK_EQ(info.locked, DMEM_LOCK_SOFT | DMEM_LOCK_MOST_RECENTLY_USED);
    CHECK_RESULT(dmem_unlock(sample.memory), DMEM_ERR_NOT_LOCKED);
    CHECK_OK(dmem_unlock(sample.memory + 2));
    CHECK_RESULT(dmem_unlock(sample.memory + 2), DMEM_ERR_NOT_LOCKED);
    CHECK_RESULT(dmem_evict_group(sample.group), DMEM_ERR_BUSY);
    CHECK_OK(dmem_unlock(sample.memory + 1));
    EVICT(sample);
}

Test(locks, on_one_byte_load_and_keep_the_whole_group)
{
    struct sample sample = resident_sample(UNIT, 1);
    char *far = map_filled(UNIT, 2);

    CHECK_OK(add_block(sample.group, far, UNIT));
    EVICT(sample);
    set_working_set(8 * UNIT);
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, sample.memory + PAGE, 1));
    CHECK_OK(dmem_set_idle_timeout(sample.group, 1));
    CHECK(is_mapped_in(&sample) && is_resident(far, UNIT));
    crowd_out(8 * UNIT);
    CHECK(is_mapped_in(&sample) && is_resident(far, UNIT));
    CHECK_OK(dmem_unlock(sample.memory + PAGE));
    AWAIT(left_ram(&sample));
    CHECK_BYTES(far, UNIT, 2);
}

Test(locks, are_rounded_outward_to_pages)
{
    char *memory = map_filled(3 * PAGE, 1);
    dmem_group groups[3];

    for (size_t i = 0; i < COUNT(groups); i++)
        groups[i] = group_of(memory + i * PAGE, PAGE);
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, memory + PAGE - 1, 2));
    CHECK_RESULT(dmem_evict_group(groups[0]), DMEM_ERR_BUSY);
    CHECK_RESULT(dmem_evict_group(groups[1]), DMEM_ERR_BUSY);
    CHECK_OK(dmem_evict_group(groups[2]));
}

Test(locks, apply_to_a_group_that_comes_later)
{
    char *memory = map_filled(SMALL, 1);
    dmem_group group;

    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, memory, PAGE));
    group = group_of(memory, SMALL);
    CHECK_RESULT(dmem_evict_group(group), DMEM_ERR_BUSY);
    CHECK_OK(dmem_unlock(memory));
    CHECK_OK(dmem_evict_group(group));
}

Test(locks, a_group_can_be_locked_from_the_start)
{
    char *memory = map_filled(UNIT, 1);
    dmem_group group;

    set_working_set(8 * UNIT);
    CHECK_RESULT(try_group(DMEM_GROUP_SOFTLOCK, &group, map_filled(9 * UNIT, 2), 9 * UNIT),
                 DMEM_ERR_OUT_OF_MEMORY);
    CHECK_OK(try_group(DMEM_GROUP_SOFTLOCK, &group, memory, UNIT));
    crowd_out(8 * UNIT);
    CHECK(is_resident(memory, UNIT));
    CHECK_RESULT(dmem_evict_group(group), DMEM_ERR_BUSY);
    CHECK_OK(dmem_destroy_group(group));
    CHECK_BYTES(memory, UNIT, 1);
}

Test(locks, past_the_allowance_are_refused)
{
    struct sample samples[5];

    for (size_t i = 0; i < COUNT(samples); i++)
        samples[i] = evicted_sample(UNIT, i + 1);
    set_sizes(4 * UNIT, 4 * UNIT);
    CHECK_OK(dmem_lock(DMEM_LOCK_SHARED_SOFT, samples[0].memory, 1));
    CHECK_RESULT(dmem_lock(DMEM_LOCK_SHARED_SOFT, samples[1].memory, 1), DMEM_ERR_OUT_OF_MEMORY);
    for (size_t i = 1; i < 4; i++)
        CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, samples[i].memory, 1));
    CHECK_RESULT(dmem_lock(DMEM_LOCK_SOFT, samples[4].memory, 1), DMEM_ERR_OUT_OF_MEMORY);
    CHECK(is_absent(samples[4].memory, UNIT));
    CHECK_RESULT(dmem_unlock(samples[4].memory), DMEM_ERR_NOT_LOCKED);

    /* A group that is locked already costs nothing more, and unlocking frees its share. */
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, samples[1].memory + PAGE, 1));
    CHECK_OK(dmem_unlock(samples[0].memory));
    CHECK_OK(dmem_lock(DMEM_LOCK_SHARED_SOFT, samples[4].memory, 1));
}

Test(locks, that_fill_the_working_set_do_not_stall_other_faults)
{
    struct sample other = evicted_sample(UNIT, 1);

    set_working_set(UNIT);
    struct sample locked = locked_sample(DMEM_LOCK_SOFT, 2);
    CHECK_SAMPLE(other);
    CHECK(is_mapped_in(&locked));
}

static size_t locked_by_kernel(void)
{
    return proc_value("/proc/self/status", "VmLck:");
}

static void skip_unless_the_kernel_locks(size_t bytes)
{
    struct rlimit limit;

    SKIP_IF(getrlimit(RLIMIT_MEMLOCK, &limit) != 0 || limit.rlim_cur < locked_by_kernel() + bytes,
            "the memlock limit is too low");
}

static atomic_bool writing, may_write;

static bool hold_up_writes(long number, long arguments[6], long *result)
{
    (void)arguments;
    (void)result;
    if (number == SYS_pwrite64) {
        writing = true;
        AWAIT(may_write);
    }
    return false;
}

static void *sync_map(void *map)
{
    CHECK_OK(dmem_map_sync(map, 0, 0));
    return NULL;
}

/* Or madvise would fail on the range for as long as the disk takes. */
Test(locks, end_for_the_kernel_at_once_even_during_a_write_back)
{
    struct mapped file = map_file(make_file(2 * PAGE, 1), READ_WRITE);
    size_t before = locked_by_kernel();

    skip_unless_the_kernel_locks(file.size);
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, file.memory, file.size));
    CHECK_EQ(locked_by_kernel(), before + file.size);
    fill(file.memory, file.size, 2);
    dm_sys_set_hook(hold_up_writes);
    pthread_t thread = start_thread(sync_map, file.map);
    AWAIT(writing);
    CHECK_OK(dmem_unlock(file.memory));
    CHECK_EQ(locked_by_kernel(), before);
    may_write = true;
    finish_thread(thread);
    CHECK_FILE(file.fd, file.size, 2);
}

Test(locks, keep_memory_from_kernel_swap_while_they_hold)
{
    struct sample grouped = resident_sample(2 * PAGE, 1);
    char *plain = map_filled(2 * PAGE, 2);
    size_t before = locked_by_kernel();

    skip_unless_the_kernel_locks(4 * PAGE);
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, grouped.memory, 1));
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, plain + PAGE - 1, 2));
    CHECK_EQ(locked_by_kernel(), before + 4 * PAGE);
    CHECK_OK(dmem_set_focus(false));
    CHECK_EQ(locked_by_kernel(), before);
    CHECK_OK(dmem_set_focus(true));
    CHECK_EQ(locked_by_kernel(), before + 4 * PAGE);
    CHECK_OK(dmem_unlock(grouped.memory));
    CHECK_OK(dmem_unlock(plain + PAGE - 1));
    CHECK_EQ(locked_by_kernel(), before);
}

Test(locks, leave_madvise_its_meaning)
{
    struct sample sample = locked_sample(DMEM_LOCK_SOFT, 1);

    /* As on any locked memory, the kernel may refuse. */
    CHECK_BYTES(sample.memory, PAGE, madvise(sample.memory, PAGE, MADV_DONTNEED) == 0 ? 0 : 1);
    CHECK_PART(sample.memory, PAGE, UNIT - PAGE, 1);
    CHECK_OK(dmem_discard_group(sample.group));
    CHECK_BYTES(sample.memory, UNIT, 0);
}

Test(locks, give_way_to_pressure_last_and_are_restored)
{
    struct sample held = resident_sample(UNIT, 1);
    struct sample soft = locked_sample(DMEM_LOCK_SOFT, 2);
    struct sample recent = locked_sample(DMEM_LOCK_MOST_RECENTLY_USED, 3);
    struct sample plain = resident_sample(UNIT, 4);

    CHECK_OK(dmem_hold(held.memory, UNIT));
    dm_pager_set_ceiling(DM_CEILING_PRESSURE, 3 * UNIT + UNIT / 2);
    AWAIT(left_ram(&plain));
    CHECK(in_ram(&recent) && is_mapped_in(&soft));
    dm_pager_set_ceiling(DM_CEILING_PRESSURE, 2 * UNIT + UNIT / 2);
    AWAIT(left_ram(&recent));
    CHECK(is_mapped_in(&soft));
    dm_pager_set_ceiling(DM_CEILING_PRESSURE, PAGE);
    AWAIT(left_ram(&soft));
    CHECK(is_mapped_in(&held));

    dm_pager_set_ceiling(DM_CEILING_PRESSURE, SIZE_MAX);
    AWAIT(is_mapped_in(&soft));
    CHECK(left_ram(&plain));
    CHECK_SAMPLE(soft);
    CHECK_SAMPLE(recent);
    CHECK_RESULT(dmem_evict_group(soft.group), DMEM_ERR_BUSY);
}

Test(focus, chooses_the_working_set)
{
    set_sizes(32 * UNIT, 4 * UNIT);
    struct sample oldest = resident_sample(UNIT, 1);
    crowd_out(8 * UNIT);
    CHECK(is_mapped_in(&oldest));
    CHECK_OK(dmem_set_focus(false));
    AWAIT(left_ram(&oldest) && process_stats().resident_bytes <= 4 * UNIT);
    CHECK_OK(dmem_set_focus(true));
    CHECK(left_ram(&oldest));
    CHECK_SAMPLE(oldest);
}

Test(focus, losing_it_keeps_only_shared_soft_locks)
{
    set_sizes(32 * UNIT, 8 * UNIT);
    struct sample shared = locked_sample(DMEM_LOCK_SHARED_SOFT, 1);
    struct sample soft = locked_sample(DMEM_LOCK_SOFT, 2);
    struct sample recent = locked_sample(DMEM_LOCK_MOST_RECENTLY_USED, 3);
    struct sample plain = resident_sample(UNIT, 4);

    CHECK_OK(dmem_set_focus(false));
    crowd_out(8 * UNIT);
    CHECK(is_mapped_in(&shared));
    CHECK(left_ram(&soft) && left_ram(&plain));

    CHECK_OK(dmem_set_focus(true));
    CHECK(is_mapped_in(&soft) && is_mapped_in(&recent));
    CHECK(left_ram(&plain));
    crowd_out(32 * UNIT);
    CHECK(is_mapped_in(&soft));
    CHECK_SAMPLE(soft);
    CHECK_SAMPLE(recent);
}

Test(focus, the_exclusive_level_releases_every_lock)
{
    set_sizes(32 * UNIT, 8 * UNIT);
    CHECK_OK(dmem_set_cooperative_level(0, DMEM_COOP_EXCLUSIVE));
    struct sample shared = locked_sample(DMEM_LOCK_SHARED_SOFT, 1);
    struct sample recent = locked_sample(DMEM_LOCK_MOST_RECENTLY_USED, 2);

    CHECK_OK(dmem_set_focus(false));
    crowd_out(8 * UNIT);
    CHECK(left_ram(&shared) && left_ram(&recent));
    CHECK_OK(dmem_set_focus(true));
    CHECK(is_mapped_in(&shared) && is_mapped_in(&recent));
    CHECK_SAMPLE(shared);
    CHECK_SAMPLE(recent);
}

Test(focus, a_soft_lock_taken_without_it_holds_when_it_returns)
{
    struct sample sample = evicted_sample(UNIT, 1);

    set_sizes(32 * UNIT, 8 * UNIT);
    CHECK_OK(dmem_set_focus(false));
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, sample.memory, 1));
    crowd_out(8 * UNIT);
    CHECK(left_ram(&sample));
    CHECK_OK(dmem_set_focus(true));
    CHECK(is_mapped_in(&sample));
}

static void check_state_is_preserved(unsigned level)
{
    struct sample absent = evicted_sample(UNIT, 99);
    struct sample samples[12];

    set_sizes(32 * UNIT, 2 * UNIT);
    CHECK_OK(dmem_set_cooperative_level(0, level | DMEM_COOP_PRESERVE_STATE));
    for (size_t i = 0; i < COUNT(samples); i++)
        samples[i] = resident_sample(UNIT, i + 1);
    CHECK_OK(dmem_set_focus(false));
    AWAIT(process_stats().resident_bytes <= 2 * UNIT);
    CHECK_OK(dmem_set_focus(false));
    CHECK_OK(dmem_destroy_group(samples[0].group));

    CHECK_OK(dmem_set_focus(true));
    uint64_t faults = process_stats().faults;
    for (size_t i = 0; i < COUNT(samples); i++)
        CHECK(is_mapped_in(&samples[i]));
    for (size_t i = 0; i < COUNT(samples); i++)
        CHECK_SAMPLE(samples[i]);
    CHECK_EQ(process_stats().faults, faults);
    CHECK(left_ram(&absent));
}

Test(focus, brings_back_preserved_state_at_the_exclusive_level)
{
    check_state_is_preserved(DMEM_COOP_EXCLUSIVE);
}

Test(focus, brings_back_preserved_state_at_the_shared_level)
{
    check_state_is_preserved(DMEM_COOP_SHARED);
}

Test(focus, reports_preserved_state_that_cannot_be_read, .init = pin_disk)
{
    struct sample sample = resident_sample(4 * UNIT, 1);

    set_sizes(32 * UNIT, PAGE);
    CHECK_OK(dmem_set_cooperative_level(0, DMEM_COOP_SHARED | DMEM_COOP_PRESERVE_STATE));
    CHECK_OK(dmem_set_focus(false));
    AWAIT(left_ram(&sample));
    watch_disk();
    disk_reads.error = EIO;
    CHECK_RESULT(dmem_set_focus(true), DMEM_ERR_IO);
    disk_reads.error = 0;
    CHECK_OK(dmem_load_group(sample.group));
    CHECK_SAMPLE(sample);
}

Test(focus, a_window_needs_something_to_track_it)
{
    CHECK_RESULT(dmem_set_cooperative_level(0x400001, DMEM_COOP_SHARED), DMEM_ERR_BAD_WINDOW);
    CHECK_CONTAINS(dmem_last_error(), "daemon");
}
