/*
 * The kernel's guard covers neither mincore nor mremap, so the program can move its memory after
 * the pager has chosen an address for one of those.
 */
#include "os/sys.h"
#include "os/tasks.h"
#include "support/files.h"

#include <criterion/criterion.h>

#include <stdatomic.h>

static struct sample first;
static atomic_bool armed, stopped, released;

static void stop_once(void)
{
    if (!atomic_exchange(&armed, false))
        return;
    stopped = true;
    AWAIT(released);
}

/* An mremap, or an munmap if `to` is null, by a thread of its own. */
struct change {
    char *from, *to;
    pthread_t thread;
    _Atomic pid_t id;
};

/* A sanitizer would take the mapping that is there when these return for the one that went. */
static void *make_change(void *argument)
{
    struct change *change = argument;

    change->id = gettid();
    if (change->to == NULL)
        CHECK(syscall(SYS_munmap, change->from, SMALL) == 0);
    else
        CHECK(syscall(SYS_mremap, change->from, SMALL, SMALL, MREMAP_MAYMOVE | MREMAP_FIXED,
                      change->to) == (long)change->to);
    return NULL;
}

/* Returns once it has taken effect, and its thread waits for the pager. */
static void begin_change(struct change *change)
{
    change->thread = start_thread(make_change, change);
    AWAIT(msync(change->from, SMALL, MS_ASYNC) != 0 && dm_task_state(change->id) == 'D');
}

/* ---- Looking for the pages that madvise has dropped ---- */

static bool stop_at_the_survey(long number, long arguments[6], long *result)
{
    (void)result;
    if (number == SYS_mincore && (char *)arguments[0] == first.memory)
        stop_once();
    return false;
}

static void move_during_the_survey(bool use_again)
{
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE | MAP_POPULATE;

    first = (struct sample){.memory = map_memory(SMALL), .size = SMALL, .seed = 1};
    CHECK(mmap(first.memory, SMALL, READ_WRITE, MAP_PRIVATE | MAP_FIXED, make_file(SMALL, 1), 0) ==
          first.memory);
    first.group = group_of(first.memory, SMALL);
    CHECK_OK(dmem_load_group(first.group));
    fill_part(first.memory, PAGE, PAGE, 2);

    struct change move = {.from = first.memory, .to = map_memory(SMALL)};
    armed = true;
    dm_sys_set_hook(stop_at_the_survey);
    CHECK(madvise(first.memory + PAGE, PAGE, MADV_DONTNEED) == 0);
    AWAIT(stopped);
    begin_change(&move);
    CHECK(!use_again || mmap(move.from, SMALL, READ_WRITE, flags, -1, 0) == move.from);
    released = true;
    finish_thread(move.thread);

    struct sample moved = {first.group, move.to, SMALL, first.seed};
    AWAIT(dmem_evict_group(moved.group) == DMEM_OK);
    CHECK(is_absent(moved.memory, SMALL));
    CHECK_SAMPLE(moved);
}

Test(address_space, a_dropped_page_is_its_files_again_though_it_is_moved_at_once)
{
    move_during_the_survey(false);
}

Test(address_space, a_dropped_page_is_not_looked_for_in_what_has_taken_its_place)
{
    move_during_the_survey(true);
}
