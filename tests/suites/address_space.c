/* munmap, mremap, mprotect and madvise mean what they always mean, in every state. */
#include "os/memory.h"
#include "os/sys.h"
#include "support/paging.h"

#include <criterion/criterion.h>

#include <errno.h>

#define READ_WRITE (PROT_READ | PROT_WRITE)

static void map_at(char *address, size_t size)
{
    CHECK(mmap(address, size, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1,
               0) == address);
}

static char *move(char *from, size_t size, size_t new_size, int flags)
{
    char *to = map_memory(new_size);

    CHECK(mremap(from, size, new_size, MREMAP_MAYMOVE | MREMAP_FIXED | flags, to) == to);
    return to;
}

/* The second quarter holds the pattern of `seed`, and the rest is as it was. */
static void check_quarter(const struct sample *sample, uint64_t seed)
{
    size_t quarter = sample->size / 4;

    CHECK_PART(sample->memory, quarter, quarter, seed);
    CHECK_BYTES(sample->memory, quarter, sample->seed);
    CHECK_PART(sample->memory, 2 * quarter, 2 * quarter, sample->seed);
}

static void unmap_all(struct sample *sample)
{
    CHECK(munmap(sample->memory, sample->size) == 0);
    CHECK_EQ(group_stats(sample->group).managed_bytes, 0);
    CHECK_EQ(group_stats(sample->group).resident_bytes, 0);
    CHECK_RESULT(delete_block(sample->group, sample->memory), DMEM_ERR_BAD_BLOCKS);
    map_at(sample->memory, sample->size);
    CHECK_OK(dmem_load_group(sample->group));
    CHECK_OK(add_block(sample->group, sample->memory, sample->size));
    EVICT(*sample);
    CHECK_BYTES(sample->memory, sample->size, 0);
}

Test(address_space, munmap_drops_a_block)
{
    for_each_state(unmap_all);
}

static void unmap_part(struct sample *sample)
{
    size_t quarter = sample->size / 4;

    CHECK(munmap(sample->memory + quarter, quarter) == 0);
    map_at(sample->memory + quarter, quarter);
    fill_part(sample->memory, quarter, quarter, 7);
    CHECK_EQ(group_stats(sample->group).managed_bytes, 3 * quarter);
    CHECK_OK(dmem_evict_group(sample->group));
    CHECK(is_resident(sample->memory + quarter, quarter) && is_absent(sample->memory, quarter));
    check_quarter(sample, 7);
    CHECK_OK(dmem_evict_group(sample->group));
    CHECK_OK(dmem_destroy_group(sample->group));
    check_quarter(sample, 7);
}

Test(address_space, munmap_of_a_part_keeps_the_rest)
{
    for_each_state(unmap_part);
}

Test(address_space, munmap_drops_locks_and_holds)
{
    struct sample sample = resident_sample(SMALL, 1);

    CHECK_OK(dmem_hold(sample.memory, PAGE));
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, sample.memory, PAGE));
    CHECK(munmap(sample.memory, PAGE) == 0);
    map_at(sample.memory, PAGE);
    CHECK_RESULT(dmem_unlock(sample.memory), DMEM_ERR_NOT_LOCKED);
    CHECK_RESULT(dmem_unhold(sample.memory, PAGE), DMEM_ERR_NOT_LOCKED);
    CHECK_OK(dmem_evict_group(sample.group));
    CHECK_PART(sample.memory, PAGE, SMALL - PAGE, 1);
}

static void move_all(struct sample *sample)
{
    char *old = sample->memory;

    sample->memory = move(old, sample->size, sample->size, 0);
    CHECK_SAMPLE(*sample);
    CHECK_RESULT(dmem_touch(old), DMEM_ERR_BAD_ADDRESS);
    EVICT(*sample);
    CHECK_OK(delete_block(sample->group, sample->memory));
    CHECK_SAMPLE(*sample);
}

Test(address_space, mremap_carries_a_block_along)
{
    for_each_state(move_all);
}

static void move_off_the_window(struct sample *sample)
{
    char *to = map_memory(sample->size + 2 * MIB) + 2 * MIB - 3 * PAGE;

    CHECK(mremap(sample->memory, sample->size, sample->size, MREMAP_MAYMOVE | MREMAP_FIXED, to) ==
          to);
    sample->memory = to;
    CHECK_SAMPLE(*sample);
    EVICT(*sample);
    CHECK_SAMPLE(*sample);
    refill(sample, 7);
    EVICT(*sample);
    CHECK_SAMPLE(*sample);
}

Test(address_space, mremap_may_change_the_alignment)
{
    for_each_state(move_off_the_window);
}

static void move_part(struct sample *sample)
{
    size_t quarter = sample->size / 4;
    char *moved = move(sample->memory + quarter, quarter, quarter, 0);

    CHECK_PART(moved - quarter, quarter, quarter, sample->seed);
    CHECK_OK(dmem_evict_group(sample->group));
    map_at(sample->memory + quarter, quarter);
    check_quarter(sample, 0);
    CHECK_OK(dmem_destroy_group(sample->group));
    CHECK_PART(moved - quarter, quarter, quarter, sample->seed);
}

Test(address_space, mremap_may_take_a_part)
{
    for_each_state(move_part);
}

static void check_grown(struct sample *sample)
{
    char *added = sample->memory + sample->size;

    CHECK_BYTES(added, sample->size / 2, 0);
    fill(added, sample->size / 2, 7);
    EVICT(*sample);
    CHECK_SAMPLE(*sample);
    CHECK_OK(dmem_destroy_group(sample->group));
    CHECK_BYTES(added, sample->size / 2, 7);
    CHECK_BYTES(added + sample->size / 2, sample->size / 2, 0);
}

static void move_and_grow(struct sample *sample)
{
    sample->memory = move(sample->memory, sample->size, 2 * sample->size, 0);
    check_grown(sample);
}

Test(address_space, mremap_may_grow_as_it_moves)
{
    for_each_state(move_and_grow);
}

Test(address_space, mremap_may_grow_in_place)
{
    char *memory = map_memory(2 * SMALL);
    struct sample sample = {0, memory, SMALL, 1};

    fill(memory, SMALL, 1);
    sample.group = group_of(memory, SMALL);
    EVICT(sample);
    CHECK(munmap(memory + SMALL, SMALL) == 0);
    CHECK(mremap(memory, SMALL, 2 * SMALL, 0) == memory);
    check_grown(&sample);
}

static void shrink_and_grow(struct sample *sample)
{
    size_t half = sample->size / 2;

    CHECK(mremap(sample->memory, 2 * half, half, 0) == sample->memory);
    CHECK_EQ(group_stats(sample->group).managed_bytes, half);
    CHECK(mremap(sample->memory, half, 2 * half, 0) == sample->memory);
    CHECK_PART(sample->memory, half, half, 0);
    CHECK_BYTES(sample->memory, half, sample->seed);
}

Test(address_space, what_mremap_cut_off_does_not_come_back)
{
    for_each_state(shrink_and_grow);
}

static void move_and_keep_mapped(struct sample *sample)
{
    char *moved = move(sample->memory, sample->size, sample->size, MREMAP_DONTUNMAP);

    CHECK_BYTES(sample->memory, sample->size, 0);
    CHECK_BYTES(moved, sample->size, sample->seed);
}

Test(address_space, mremap_may_leave_zeros_behind)
{
    for_each_state(move_and_keep_mapped);
}

Test(address_space, mremap_may_land_on_another_group)
{
    struct sample from = evicted_sample(SMALL, 2);
    struct sample to = evicted_sample(SMALL, 4);

    CHECK(mremap(from.memory, SMALL, SMALL, MREMAP_MAYMOVE | MREMAP_FIXED, to.memory) == to.memory);
    CHECK_BYTES(to.memory, SMALL, from.seed);
    CHECK_EQ(group_stats(to.group).managed_bytes, 0);
    CHECK_EQ(group_stats(from.group).managed_bytes, SMALL);
}

Test(address_space, mremap_carries_locks_and_holds_along)
{
    struct sample sample = resident_sample(SMALL, 1);
    char *old = sample.memory;

    CHECK_OK(dmem_hold(old + PAGE, PAGE));
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, old + 5, PAGE));
    sample.memory = move(old, SMALL, SMALL, 0);
    CHECK_RESULT(dmem_unlock(old + 5), DMEM_ERR_NOT_LOCKED);
    CHECK_OK(dmem_unlock(sample.memory + 5));
    CHECK_RESULT(dmem_evict_group(sample.group), DMEM_ERR_BUSY);
    CHECK_OK(dmem_unhold(sample.memory + PAGE, PAGE));
    EVICT(sample);
    CHECK_SAMPLE(sample);
}

Test(address_space, mremap_of_a_partly_grouped_range_loses_nothing)
{
    char *memory = map_filled(SMALL, 1);
    char *moved;

    CHECK_OK(dmem_evict_group(group_of(memory + 16, SMALL - 16)));
    moved = mremap(memory, SMALL, 4 * SMALL, MREMAP_MAYMOVE);
    CHECK(moved != MAP_FAILED || errno == EFAULT);
    CHECK_BYTES(moved != MAP_FAILED ? moved : memory, SMALL, 1);
}

static void make_read_only(struct sample *sample)
{
    size_t quarter = sample->size / 4;

    CHECK(mprotect(sample->memory + quarter, quarter, PROT_READ) == 0);
    for (int round = 0; round < 2; round++) {
        CHECK_SAMPLE(*sample);
        CHECK(signal_from_write(sample->memory + quarter) == SIGSEGV);
        CHECK(signal_from_write(sample->memory + quarter - 1) == 0);
        EVICT(*sample);
    }
    CHECK(mprotect(sample->memory + quarter, quarter, READ_WRITE) == 0);
    fill_part(sample->memory, quarter, quarter, 7);
    EVICT(*sample);
    check_quarter(sample, 7);
}

Test(address_space, read_only_pages_are_paged_and_stay_read_only)
{
    for_each_state(make_read_only);
}

static void make_inaccessible(struct sample *sample)
{
    size_t quarter = sample->size / 4;
    char *closed = sample->memory + quarter;

    CHECK(mprotect(closed, quarter, PROT_NONE) == 0);
    CHECK_BYTES(sample->memory, quarter, sample->seed);
    CHECK(signal_from_read(closed) == SIGSEGV);
    EVICT(*sample);
    CHECK(signal_from_read(closed) == SIGSEGV);
    CHECK_OK(dmem_destroy_group(sample->group));
    CHECK(signal_from_read(closed) == SIGSEGV);
    CHECK(mprotect(closed, quarter, READ_WRITE) == 0);
    CHECK_SAMPLE(*sample);
}

Test(address_space, inaccessible_pages_keep_their_bytes)
{
    for_each_state(make_inaccessible);
}

static int splits_left;

/* Read-only pages leave by mremap, which cannot cross from one mapping to the next. */
static bool split_during_the_move(long number, long arguments[6], long *result)
{
    void *page = (void *)arguments[0];

    if (number != SYS_mremap || splits_left == 0)
        return false;
    splits_left--;
    CHECK(mprotect(page, PAGE, PROT_NONE) == 0);
    CHECK(syscall(number, page, arguments[1], arguments[2], arguments[3], arguments[4]) == -1);
    *result = -errno;
    CHECK(mprotect(page, PAGE, PROT_READ) == 0);
    return true;
}

Test(address_space, an_mprotect_that_is_undone_at_once_does_not_fail_an_eviction)
{
    struct sample sample = resident_sample(SMALL, 1);

    CHECK(mprotect(sample.memory, SMALL, PROT_READ) == 0);
    splits_left = 3;
    dm_sys_set_hook(split_during_the_move);
    EVICT(sample);
    CHECK(splits_left == 0);
    CHECK_SAMPLE(sample);
}

static void drop_and_read(struct sample *sample)
{
    CHECK(madvise(sample->memory + sample->size / 4, sample->size / 4, MADV_DONTNEED) == 0);
    check_quarter(sample, 0);
    EVICT(*sample);
    check_quarter(sample, 0);
}

Test(address_space, dontneed_gives_zeros)
{
    for_each_state(drop_and_read);
}

static void drop_and_evict(struct sample *sample)
{
    CHECK(madvise(sample->memory + sample->size / 4, sample->size / 4, MADV_DONTNEED) == 0);
    EVICT(*sample);
    check_quarter(sample, 0);
    EVICT(*sample);
    CHECK(madvise(sample->memory, sample->size, MADV_DONTNEED) == 0);
    CHECK_OK(dmem_destroy_group(sample->group));
    CHECK_BYTES(sample->memory, sample->size, 0);
}

Test(address_space, dontneed_outlasts_eviction)
{
    for_each_state(drop_and_evict);
}

/* A page that was freed lazily holds its old bytes or zeros, until it is written. */
static void free_and_write(struct sample *sample)
{
    size_t quarter = sample->size / 4;

    CHECK(madvise(sample->memory + quarter, quarter, MADV_FREE) == 0);
    for (size_t at = quarter; at < 2 * quarter; at += PAGE) {
        fill_part(sample->memory, at, 8, 7);
        CHECK(wrong_bytes(sample->memory, at + 8, PAGE - 8, sample->seed) == 0 ||
              wrong_bytes(sample->memory, at + 8, PAGE - 8, 0) == 0);
    }
    EVICT(*sample);
    for (size_t at = quarter; at < 2 * quarter; at += PAGE) {
        CHECK_PART(sample->memory, at, 8, 7);
        fill_part(sample->memory, at, PAGE, 8);
    }
    EVICT(*sample);
    check_quarter(sample, 8);
}

Test(address_space, writes_after_a_lazy_free_survive)
{
    for_each_state(free_and_write);
}

static void give_hints(struct sample *sample)
{
    static const int hints[] = {MADV_WILLNEED,   MADV_HUGEPAGE, DM_MADV_COLLAPSE,
                                MADV_NOHUGEPAGE, MADV_DONTDUMP, MADV_COLD,
                                MADV_PAGEOUT,    MADV_RANDOM,   DM_MADV_POPULATE_WRITE};

    /* The kernel may refuse any of them. */
    for (size_t i = 0; i < COUNT(hints); i++)
        (void)madvise(sample->memory, sample->size - (i % 2) * PAGE, hints[i]);
    CHECK_SAMPLE(*sample);
    refill(sample, 7);
    EVICT(*sample);
    CHECK_SAMPLE(*sample);
}

Test(address_space, hints_change_no_byte)
{
    for_each_state(give_hints);
}

Test(address_space, mlock_changes_no_byte)
{
    struct sample sample = resident_sample(SMALL, 1);
    dmem_result result;

    SKIP_IF(mlock(sample.memory + PAGE, PAGE) != 0, "the memlock limit is too low");
    result = dmem_evict_group(sample.group);
    CHECK(result == DMEM_OK || result == DMEM_ERR_BUSY);
    CHECK_SAMPLE(sample);
    CHECK(munlock(sample.memory + PAGE, PAGE) == 0);
    EVICT(sample);
    CHECK_SAMPLE(sample);
}
