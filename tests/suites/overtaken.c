/*
 * mmap_changing does not stop mincore, mremap or unregistering, so the program can move its
 * memory after the pager has chosen an address for one of those.
 */
#include "os/sys.h"
#include "os/tasks.h"
#include "support/files.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <limits.h>
#include <linux/userfaultfd.h>
#include <stdatomic.h>
#include <sys/ioctl.h>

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

/* ---- Moving pages aside ---- */

enum vacancy { COVERED, UNMAPPED, MOVED_OFF, VACANCIES };
enum state { RESIDENT, EVICTED, UNTOUCHED, STATES };

static struct {
    _Atomic uintptr_t target;
    atomic_bool deaf;
    bool program_is_late; /* its events are heard after the runtime's own */
    struct uffd_msg held[8];
    size_t count, given;
} aside;

static bool hear_the_program_late(int fd, struct uffd_msg *message, long *result)
{
    while (aside.program_is_late) {
        if (read(fd, message, sizeof *message) < 0)
            return true;
        if (message->event == UFFD_EVENT_REMAP && message->arg.remap.to == aside.target)
            break;
        CHECK(aside.count < COUNT(aside.held));
        aside.held[aside.count++] = *message;
    }
    if (!aside.program_is_late && aside.given == aside.count)
        return false;
    if (!aside.program_is_late)
        *message = aside.held[aside.given++];
    aside.program_is_late = false;
    *result = sizeof *message;
    return true;
}

static bool stop_at_the_move(long number, long arguments[6], long *result)
{
    if (number == SYS_mremap && (arguments[3] & MREMAP_DONTUNMAP) != 0 && armed) {
        aside.target = (uintptr_t)arguments[4];
        aside.deaf = true;
        stop_once();
    }
    if (number != SYS_read || (size_t)arguments[2] != sizeof(struct uffd_msg) || aside.target == 0)
        return false;
    *result = -EAGAIN;
    return aside.deaf ||
           hear_the_program_late((int)arguments[0], (struct uffd_msg *)arguments[1], result);
}

static void *evict_first(void *unused)
{
    TOLERATE(dmem_evict_group(first.group));
    return unused;
}

static bool is_asleep_in_the_kernel(int thread, void *count)
{
    *(size_t *)count += dm_task_state(thread) == 'D';
    return true;
}

static size_t sleepers(void)
{
    size_t count = 0;

    CHECK(dm_tasks_each(is_asleep_in_the_kernel, &count) >= 0);
    return count;
}

static void let_the_move_happen(size_t changes)
{
    released = true;
    AWAIT(is_absent(first.memory, SMALL) && sleepers() > changes);
}

static void check_twice(struct sample sample, char *memory)
{
    sample.memory = memory;
    CHECK_SAMPLE(sample);
    EVICT(sample);
    CHECK_SAMPLE(sample);
}

/* An untouched one is in place, as a part of a larger block, but has no pages. */
static struct sample second_sample(enum state state)
{
    struct sample sample = {.size = SMALL};

    if (state != UNTOUCHED)
        return (state == RESIDENT ? resident_sample : evicted_sample)(SMALL, 2);
    sample.memory = map_memory(SMALL + PAGE);
    fill(sample.memory + SMALL, PAGE, 2);
    sample.group = group_of(sample.memory, SMALL + PAGE);
    return sample;
}

/* A second group is moved to where the first was, just before or after that is moved aside. */
static void meet_the_move(enum vacancy vacancy, enum state state, bool before, bool late)
{
    struct sample second = second_sample(state);

    set_context("vacancy %d, state %d, before %d, late %d", vacancy, state, before, late);
    first = resident_sample(SMALL, 1);
    aside = (typeof(aside)){.program_is_late = late};
    stopped = released = false;
    armed = true;
    dm_sys_set_hook(stop_at_the_move);

    struct change leaving = {.from = first.memory,
                             .to = vacancy == MOVED_OFF ? map_memory(SMALL) : NULL};
    struct change arriving = {.from = second.memory, .to = first.memory};
    pthread_t evictor = start_thread(evict_first, NULL);
    AWAIT(stopped);
    if (!before)
        let_the_move_happen(0);
    if (vacancy != COVERED)
        begin_change(&leaving);
    begin_change(&arriving);
    if (before)
        let_the_move_happen(vacancy != COVERED ? 2 : 1);
    aside.deaf = false;
    if (vacancy != COVERED)
        finish_thread(leaving.thread);
    finish_thread(arriving.thread);
    finish_thread(evictor);

    check_twice(second, arriving.to);
    if (vacancy == MOVED_OFF)
        check_twice(first, leaving.to);
    CHECK_OK(dmem_destroy_group(first.group));
    CHECK_OK(dmem_destroy_group(second.group));
    CHECK_OK(dmem_shutdown());
}

Test(address_space, pages_that_are_moved_aside_stay_their_owners_whatever_takes_their_place)
{
    CHECK(setenv("DMEM_DISABLE", "move", 1) == 0);
    for (unsigned choices = 0; choices < 4 * STATES * VACANCIES; choices++) {
        enum vacancy vacancy = choices / 4 / STATES;
        enum state state = choices / 4 % STATES;
        bool before = (choices & 2) != 0;

        /* That one case cannot be told from its opposite: see docs/guarantees.md. */
        if (state != UNTOUCHED || before || vacancy == MOVED_OFF)
            meet_the_move(vacancy, state, before, (choices & 1) != 0);
    }
}

static struct {
    _Atomic pid_t id;
    atomic_bool touching;
} reader;

/* A third fault in a row at one address is taken for a stall, which keeps the pages in RAM. */
static void *fault_three_times(void *evictor)
{
    reader.id = gettid();
    for (int faults = 0; faults < 2; faults++) {
        EVICT(first);
        (void)peek(first.memory);
    }
    armed = true;
    *(pthread_t *)evictor = start_thread(evict_first, NULL);
    AWAIT(stopped);
    let_the_move_happen(0);
    reader.touching = true;
    (void)peek(first.memory);
    return NULL;
}

Test(address_space, a_stall_that_is_heard_of_during_the_move_ends_the_eviction)
{
    CHECK(setenv("DMEM_DISABLE", "move", 1) == 0);
    dm_sys_set_hook(stop_at_the_move);
    for (int round = 0; round < 10; round++) {
        pthread_t evictor;

        first = resident_sample(SMALL, 1);
        stopped = released = reader.touching = false;

        pthread_t thread = start_thread(fault_three_times, &evictor);
        AWAIT(reader.touching && dm_task_state(reader.id) == 'S');
        aside.deaf = false;
        finish_thread(thread);
        finish_thread(evictor);
        CHECK_SAMPLE(first);
        CHECK_OK(dmem_destroy_group(first.group));
        CHECK_OK(dmem_shutdown());
    }
}

/* ---- Unregistering what has left its last group ---- */

static atomic_uint refusals; /* how often registering its range is to fail afterwards */

static bool stop_at_unregistering(long number, long arguments[6], long *result)
{
    const struct uffdio_register *request = (const struct uffdio_register *)arguments[2];

    if (number != SYS_ioctl)
        return false;
    if ((unsigned long)arguments[1] == UFFDIO_UNREGISTER)
        stop_once();
    if ((unsigned long)arguments[1] != UFFDIO_REGISTER || refusals == 0 ||
        request->range.start != (uintptr_t)first.memory)
        return false;
    refusals--;
    *result = -ENOMEM;
    return true;
}

static void *destroy_first(void *unused)
{
    CHECK_OK(dmem_destroy_group(first.group));
    return unused;
}

static void move_onto_a_dying_group(void *unused)
{
    (void)unused;

    struct sample second = evicted_sample(SMALL, 2);

    first = resident_sample(SMALL, 1);
    armed = true;
    dm_sys_set_hook(stop_at_unregistering);

    struct change arriving = {.from = second.memory, .to = first.memory};
    pthread_t destroyer = start_thread(destroy_first, NULL);
    AWAIT(stopped);
    begin_change(&arriving);
    released = true;
    finish_thread(arriving.thread);
    finish_thread(destroyer);
    check_twice(second, arriving.to);
}

Test(address_space, evicted_memory_may_be_moved_onto_a_group_that_is_being_destroyed)
{
    move_onto_a_dying_group(NULL);
}

Test(address_space, memory_that_was_unregistered_by_mistake_outlasts_a_short_lack_of_memory)
{
    refusals = 3;
    move_onto_a_dying_group(NULL);
    CHECK_EQ(refusals, 0);
}

Test(address_space, memory_that_cannot_be_registered_again_ends_the_process_and_gives_no_zeros)
{
    refusals = UINT_MAX;
    CHECK_ENDING(start_child(move_onto_a_dying_group, NULL), KILLED_BY(SIGBUS));
}
