/* Loads that take many reads, in which workers clear pages and make copies. */
#include "support/paging.h"

#include <criterion/criterion.h>

enum { BLOCKS = 128 };

Test(heavy_loads, their_spare_pages_are_freed_but_for_one)
{
    pin_whole_loading();
    pin_plain_store();
    SKIP_IF(DM_SANITIZED, "a sanitizer's own memory counts too");
    struct sample sample = resident_sample(256 * MIB, 1);
    /* The records of stored pages take half a percent. */
    size_t full = rss() + sample.size / 200;

    reset_peak_rss();
    size_t full_of_all_kinds = peak_rss();

    for (int round = 0; round < 2; round++) {
        EVICT(sample);
        CHECK_LE(rss() + sample.size, full + 3 * MIB);
        reset_peak_rss();
        if (round == 1)
            CHECK_OK(dmem_prefetch_group(sample.group));
        CHECK_SAMPLE(sample);
        CHECK_LE(peak_rss(), full_of_all_kinds + 20 * MIB);
        AWAIT(rss() <= full + 3 * MIB);
    }
}

Test(loads, a_child_forked_in_their_midst_has_every_byte)
{
    struct sample sample = resident_sample(16 * MIB, 1);

    for (uint64_t delay = 0; delay < 3; delay++) {
        EVICT(sample);
        CHECK_OK(dmem_prefetch_group(sample.group));
        sleep_ms(delay);
        CHECK_CHILD(start_child(check_sample, &sample));
        CHECK_SAMPLE(sample);
    }
}

Test(loads, the_runtime_may_stop_in_their_midst)
{
    for (uint64_t delay = 0; delay < 2; delay++) {
        struct sample sample = evicted_sample(16 * MIB, 1 + delay);

        CHECK_OK(dmem_prefetch_group(sample.group));
        sleep_ms(delay);
        CHECK_OK(dmem_discard_group(sample.group));
        CHECK_OK(dmem_shutdown());
        CHECK_BYTES(sample.memory, sample.size, 0);
    }
}

Test(threads_loads, madvise_wins_against_copies_on_either_thread)
{
    char *memory = map_memory(2 * BLOCKS * SMALL);
    dmem_block blocks[BLOCKS];
    uint64_t random = 1;
    dmem_group group;

    for (size_t i = 0; i < BLOCKS; i++)
        blocks[i] = (dmem_block){memory + 2 * i * SMALL, SMALL};
    CHECK_OK(dmem_create_group(0, &group, BLOCKS, blocks));
    for (uint64_t round = 0; round < 4; round++) {
        uint64_t seeds[BLOCKS];

        for (size_t i = 0; i < BLOCKS; i++)
            fill(blocks[i].addr, SMALL, seeds[i] = 1 + round * BLOCKS + i);
        CHECK_OK(dmem_evict_group(group));
        CHECK_OK(dmem_prefetch_group(group));
        AWAIT(resident_bytes(memory, 2 * BLOCKS * SMALL) != 0);
        for (int drops = 0; drops < BLOCKS / 2; drops++) {
            size_t i = random_below(&random, BLOCKS);
            CHECK(madvise(blocks[i].addr, SMALL, MADV_DONTNEED) == 0);
            seeds[i] = 0;
        }
        for (size_t i = 0; i < BLOCKS; i++)
            CHECK_BYTES(blocks[i].addr, SMALL, seeds[i]);
    }
}
