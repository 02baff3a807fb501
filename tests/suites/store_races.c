/* Puts that meet a move from the RAM store, a failing disk, or a fork that went wrong. */
#include "support/disk.h"
#include "support/files.h"
#include "support/paging.h"
#include "support/pins.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <sys/syscall.h>

static void evict_and_check(void *sample)
{
    fail_calls(SYS_sendmsg, 0);
    EVICT(*(struct sample *)sample);
    check_sample(sample);
}

Test(store_races, a_child_without_its_parents_file_writes_unchanged_pages_too)
{
    pin_disk();

    struct sample sample = evicted_sample(LARGE, 1);

    fail_calls(SYS_sendmsg, EPERM);
    CHECK_CHILD(start_child(evict_and_check, &sample));
    CHECK_SAMPLE(sample);
}

static void *evict(void *sample)
{
    EVICT(*(struct sample *)sample);
    return NULL;
}

static void use_a_small_ram_store(void)
{
    pin_defaults();
    pin_setting("DMEM_RAM_STORE", "3M");
    pin_setting("DMEM_DISABLE", "io_uring");
}

Test(store_races, a_put_does_not_wait_for_the_move_of_its_own_slot)
{
    struct sample first = {.memory = map_filled(2 * MIB, 1), .size = 2 * MIB, .seed = 1};

    use_a_small_ram_store();
    CHECK_OK(try_group(DMEM_GROUP_ADAPTIVE, &first.group, first.memory, first.size));

    struct sample second = resident_sample(2 * MIB, 2);

    EVICT(first);
    fill_part(first.memory, 0, PAGE, 3);
    watch_disk();
    disk_writes.delay_ms = 100;

    pthread_t thread = start_thread(evict, &second);

    AWAIT(disk_writes.calls != 0);
    EVICT(first);
    finish_thread(thread);
    CHECK_PART(first.memory, 0, PAGE, 3);
    CHECK_PART(first.memory, PAGE, first.size - PAGE, 1);
    CHECK_SAMPLE(second);
}

Test(store_races, a_full_ram_store_over_a_failing_disk_is_an_error)
{
    struct sample small[12];

    use_a_small_ram_store();
    for (size_t i = 0; i < COUNT(small); i++)
        small[i] = evicted_sample(192 * KIB, i + 1);

    struct sample last = resident_sample(2 * MIB, 20);

    watch_disk();
    disk_writes.delay_ms = 3;
    disk_writes.error = EIO;
    CHECK_RESULT(dmem_evict_group(last.group), DMEM_ERR_IO);
    CHECK_SAMPLE(last);
    for (size_t i = 0; i < COUNT(small); i++)
        CHECK_SAMPLE(small[i]);
}
