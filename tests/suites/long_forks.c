/* A large process takes long to fork, and its other threads go on faulting meanwhile. */
#include "support/files.h"

#include <criterion/criterion.h>

#include <stdatomic.h>

static struct {
    void (*during)(void);
    void (*after)(void);
    atomic_bool begun, done;
} other;

static struct sample *sample;
static struct mapped file;

static void *be_the_other_thread(void *unused)
{
    AWAIT(other.begun);
    other.during();
    other.done = true;
    if (other.after != NULL)
        other.after();
    return unused;
}

static void wait_for_the_other_thread(void)
{
    other.begun = true;
    AWAIT(other.done);
    sleep_ms(5);
}

/* Another thread runs `during` while the fork is under way, and goes straight on to `after`. */
static void fork_slowly(void (*during)(void), void (*after)(void), void (*in_child)(void *))
{
    other.during = during;
    other.after = after;
    other.begun = other.done = false;

    pthread_t thread = start_thread(be_the_other_thread, NULL);
    during_forks(wait_for_the_other_thread);
    pid_t child = start_child(in_child, NULL);
    during_forks(NULL);
    finish_thread(thread);
    CHECK_CHILD(child);
}

static void change_a_page_of_the_group(void)
{
    CHECK_PART(sample->memory, 0, 2 * PAGE, sample->seed);
    fill_part(sample->memory, PAGE, PAGE, 9);
}

static void check_the_group(void *unused)
{
    (void)unused;
    for (int round = 0; round < 2; round++) {
        CHECK_OK(dmem_evict_group(sample->group));
        CHECK_BYTES(sample->memory, PAGE, sample->seed);
        CHECK_PART(sample->memory, PAGE, PAGE, 9);
        CHECK_PART(sample->memory, 2 * PAGE, sample->size - 2 * PAGE, sample->seed);
    }
}

static void change_the_group(struct sample *group)
{
    sample = group;
    fork_slowly(change_a_page_of_the_group, NULL, check_the_group);
    check_the_group(NULL);
}

Test(long_forks, keep_what_is_written_to_a_group)
{
    for_each_state(change_the_group);
}

static void change_a_page_of_the_map(void)
{
    fill_part(file.memory, PAGE, PAGE, 2);
}

static void check_the_change(const char *bytes)
{
    CHECK_BYTES(bytes, PAGE, 1);
    CHECK_PART(bytes, PAGE, PAGE, 2);
    CHECK_PART(bytes, 2 * PAGE, file.size - 2 * PAGE, 1);
}

static void check_the_map(void *unused)
{
    (void)unused;
    check_the_change(file.memory);
}

static void sync_the_map(void)
{
    CHECK_OK(dmem_map_sync(file.map, 0, file.size));
    check_the_change(file_bytes(file.fd));
}

static void destroy_the_map(void)
{
    unmap_file(&file);
    check_the_change(file_bytes(file.fd));
}

static void do_nothing(void *unused)
{
    (void)unused;
}

Test(long_forks, sync_writes_what_was_written_to_a_map)
{
    file = map_file(make_file(SMALL, 1), READ_WRITE);
    fork_slowly(change_a_page_of_the_map, sync_the_map, check_the_map);
}

Test(long_forks, destroy_writes_what_was_written_to_a_map)
{
    file = map_file(make_file(SMALL, 1), READ_WRITE);
    fork_slowly(change_a_page_of_the_map, destroy_the_map, do_nothing);
}

Test(long_forks, sync_writes_what_was_written_to_a_cooling_map)
{
    file = map_file(make_file(SMALL, 1), READ_WRITE);
    dmem_group group = group_of(file.memory, SMALL);

    CHECK_OK(dmem_load_group(group));
    (void)resident_sample(2 * SMALL, 3);
    set_working_set(SMALL * 15 / 4);
    AWAIT(is_absent(file.memory, SMALL));
    CHECK_EQ(group_stats(group).resident_bytes, SMALL);
    fork_slowly(change_a_page_of_the_map, sync_the_map, check_the_map);
}

static void read_and_sync(void *unused)
{
    uint64_t before = pool_stats(DMEM_POOL_FILE).bytes_written;

    check_the_map(unused);
    CHECK_OK(dmem_map_sync(file.map, 0, file.size));
    sleep_ms(50); /* nor may the changed page go to the store, with nothing short */
    CHECK(is_resident(file.memory, file.size));
    CHECK_EQ(pool_stats(DMEM_POOL_FILE).bytes_written, before);
}

Test(long_forks, the_child_leaves_what_was_written_to_a_map_to_its_parent)
{
    file = map_file(make_file(SMALL, 1), READ_WRITE);
    fork_slowly(change_a_page_of_the_map, NULL, read_and_sync);
    sync_the_map();
}

static void read_the_map(void)
{
    CHECK_BYTES(file.memory, file.size, 1);
}

Test(long_forks, what_was_only_read_of_a_map_is_not_written)
{
    file = map_file(make_file(SMALL, 1), READ_WRITE);
    fork_slowly(read_the_map, NULL, do_nothing);
    unmap_file(&file);
    CHECK_EQ(pool_stats(DMEM_POOL_FILE).bytes_written, 0);
}

static void write_to_the_read_only_map(void)
{
    CHECK_EQ((uint64_t)signal_from_write(file.memory), SIGSEGV);
}

Test(long_forks, a_read_only_map_cannot_be_written)
{
    file = map_file(make_file(SMALL, 1), DMEM_MAP_READ);
    fork_slowly(write_to_the_read_only_map, NULL, do_nothing);
    read_the_map();
}
