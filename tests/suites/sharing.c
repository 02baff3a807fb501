/* Blocks that are in several groups. */
#include "support/paging.h"

#include <criterion/criterion.h>

/* A chain: A and B share `ab`, B and C share `bc`, and each has a block of its own. */
static struct sample a, b, c;
static char *ab, *bc;

static char *share(const struct sample *one, const struct sample *other, uint64_t seed)
{
    char *memory = map_filled(SMALL, seed);

    CHECK_OK(add_block(one->group, memory, SMALL));
    CHECK_OK(add_block(other->group, memory, SMALL));
    return memory;
}

static void make_chain(void)
{
    pin_whole_loading();
    a = resident_sample(SMALL, 1);
    b = resident_sample(SMALL, 2);
    c = resident_sample(SMALL, 3);
    ab = share(&a, &b, 4);
    bc = share(&b, &c, 5);
}

static void evict_chain(void)
{
    EVICT(a);
    EVICT(b);
    EVICT(c);
    CHECK(is_absent(ab, SMALL) && is_absent(bc, SMALL));
}

static uint64_t references(const void *address)
{
    uint64_t count;

    CHECK_OK(dmem_get_reference_count(address, &count));
    return count;
}

TestSuite(sharing, .init = make_chain);

Test(sharing, a_shared_block_is_counted_once)
{
    CHECK_EQ(group_stats(b.group).managed_bytes, 3 * SMALL);
    CHECK_EQ(process_stats().managed_bytes, 5 * SMALL);
    CHECK_EQ(process_stats().resident_bytes, 5 * SMALL);
}

Test(sharing, a_block_stays_while_one_of_its_groups_is_resident)
{
    EVICT(a);
    CHECK(is_resident(ab, SMALL));
    EVICT(b);
    CHECK(is_absent(ab, SMALL) && is_resident(bc, SMALL));
    CHECK_BYTES(ab, SMALL, 4);
}

Test(sharing, a_fault_on_a_shared_block_loads_its_groups_and_no_others)
{
    evict_chain();
    (void)peek(ab);
    CHECK(is_resident(a.memory, SMALL) && is_resident(b.memory, SMALL) && is_resident(bc, SMALL));
    CHECK(is_absent(c.memory, SMALL));
    CHECK_BYTES(bc, SMALL, 5);
    CHECK_SAMPLE(c);
}

Test(sharing, a_fault_elsewhere_does_not_spread_through_a_shared_block)
{
    evict_chain();
    (void)peek(a.memory);
    CHECK(is_resident(ab, SMALL));
    CHECK(is_absent(b.memory, SMALL) && is_absent(bc, SMALL) && is_absent(c.memory, SMALL));
    CHECK_BYTES(ab, SMALL, 4);
    CHECK_SAMPLE(b);
}

static void check_references(const uint64_t expected[5])
{
    const char *blocks[] = {a.memory, ab, b.memory, bc, c.memory};

    for (size_t i = 0; i < COUNT(blocks); i++) {
        set_context("block %zu", i);
        CHECK_EQ(references(blocks[i] + PAGE), expected[i]);
    }
}

Test(sharing, reported_accesses_count_for_every_block_of_every_group)
{
    check_references((uint64_t[]){0, 0, 0, 0, 0});
    CHECK_OK(dmem_touch(ab + 5));
    check_references((uint64_t[]){1, 2, 1, 1, 0});
    CHECK_OK(dmem_touch(a.memory));
    check_references((uint64_t[]){2, 3, 1, 1, 0});
}

Test(sharing, faults_count_the_same_way)
{
    evict_chain();
    (void)peek(ab);
    check_references((uint64_t[]){1, 2, 1, 1, 0});
    (void)peek(c.memory);
    check_references((uint64_t[]){1, 2, 1, 2, 1});
}

Test(sharing, a_late_block_has_no_earlier_references)
{
    char *late = map_filled(SMALL, 6);

    CHECK_OK(dmem_touch(a.memory));
    CHECK_OK(add_block(a.group, late, SMALL));
    CHECK_EQ(references(late), 0);
    CHECK_OK(dmem_touch(a.memory));
    CHECK_EQ(references(late), 1);
}

Test(sharing, leaving_one_group_does_not_load_a_block)
{
    evict_chain();
    CHECK_OK(delete_block(a.group, ab));
    CHECK_OK(dmem_destroy_group(c.group));
    CHECK(is_absent(ab, SMALL) && is_absent(bc, SMALL));
    CHECK_BYTES(ab, SMALL, 4);
    CHECK_BYTES(bc, SMALL, 5);
    CHECK(is_absent(a.memory, SMALL));
    CHECK_SAMPLE(c);
}

Test(sharing, discard_leaves_shared_blocks_alone)
{
    EVICT(a);
    EVICT(b);
    CHECK_OK(dmem_discard_group(b.group));
    CHECK_BYTES(b.memory, SMALL, 0);
    CHECK_BYTES(ab, SMALL, 4);
    CHECK_BYTES(bc, SMALL, 5);
}

Test(sharing, discard_leaves_another_groups_small_block_alone)
{
    CHECK_OK(add_block(c.group, a.memory + PAGE + 100, 200));
    CHECK_OK(dmem_discard_group(a.group));
    CHECK_BYTES(a.memory, PAGE, 0);
    CHECK_PART(a.memory, PAGE + 100, 200, a.seed);
}

static void overlap_in_part(struct sample *sample)
{
    size_t quarter = sample->size / 4;
    dmem_group inner = group_of(sample->memory + quarter, 2 * quarter);

    CHECK_EQ(group_stats(inner).managed_bytes, 2 * quarter);
    CHECK_OK(dmem_load_group(inner));
    CHECK_OK(dmem_evict_group(sample->group));
    CHECK(is_absent(sample->memory, quarter));
    CHECK_PART(sample->memory, quarter, 2 * quarter, sample->seed);
    CHECK_OK(dmem_evict_group(inner));
    CHECK_OK(dmem_destroy_group(sample->group));
    CHECK_SAMPLE(*sample);
}

Test(sharing, groups_may_overlap_in_part)
{
    CHECK_OK(dmem_shutdown());
    for_each_state(overlap_in_part);
}

Test(sharing, a_block_can_be_in_hundreds_of_groups)
{
    dmem_group groups[300];

    for (size_t i = 0; i < COUNT(groups); i++)
        groups[i] = group_of(a.memory, SMALL);
    CHECK_OK(dmem_touch(a.memory));
    CHECK_EQ(references(a.memory), COUNT(groups) + 1);
    for (size_t i = 0; i < COUNT(groups); i++) {
        CHECK_OK(dmem_evict_group(groups[i]));
        CHECK(is_resident(a.memory, SMALL));
    }
    EVICT(a);
    CHECK_SAMPLE(a);
}
