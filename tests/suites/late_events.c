/* An address is used again after an munmap has taken effect, but before the pager hears of it. */
#include "os/sys.h"
#include "os/tasks.h"
#include "support/files.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <linux/userfaultfd.h>
#include <stdatomic.h>
#include <sys/ioctl.h>

static pid_t parent;
static _Atomic uint64_t deaf_until;
static struct sample gone, kept;

static bool hide_messages(long number, long arguments[6], long *result)
{
    *result = -EAGAIN;
    return number == SYS_read && (size_t)arguments[2] == sizeof(struct uffd_msg) &&
           getpid() == parent && now_ms() < deaf_until;
}

static void *unmap(void *unused)
{
    /* A sanitizer would take the mapping that is there when this returns for the one that went. */
    CHECK(syscall(SYS_munmap, gone.memory, gone.size) == 0);
    return unused;
}

static void check_both(void *unused)
{
    (void)unused;
    CHECK_SAMPLE(gone);
    CHECK_SAMPLE(kept);
    EVICT(kept);
    CHECK_SAMPLE(kept);
}

static void fork_after_reuse(int fd, uint64_t seed, uint64_t deaf_ms)
{
    int flags = MAP_PRIVATE | MAP_FIXED_NOREPLACE | (fd < 0 ? MAP_ANONYMOUS : 0);

    gone = evicted_sample(SMALL, 1);
    kept = evicted_sample(SMALL, 2);
    parent = getpid();
    deaf_until = UINT64_MAX;
    dm_sys_set_hook(hide_messages);

    pthread_t thread = start_thread(unmap, NULL);
    AWAIT(mmap(gone.memory, gone.size, PROT_READ | PROT_WRITE, flags, fd, 0) == gone.memory);
    gone.seed = seed;
    deaf_until = now_ms() + deaf_ms;
    pid_t child = start_child(check_both, NULL);
    deaf_until = 0;
    CHECK_CHILD(child);
    finish_thread(thread);
    check_both(NULL);
}

Test(fork, waits_to_hear_that_an_address_has_been_used_again)
{
    fork_after_reuse(-1, 0, 20);
}

Test(fork, leaves_a_file_alone_that_it_never_heard_was_mapped_in_place_of_a_group)
{
    fork_after_reuse(make_file(SMALL, 3), 3, scaled(60000));
}

static atomic_bool mapping;

static void *unmap_when_mapping(void *unused)
{
    AWAIT(mapping);
    return unmap(unused);
}

static bool map_where_it_was(long number, long arguments[6], long *result)
{
    size_t size = (size_t)arguments[1];

    if (number != SYS_mmap || size < gone.size / 2 || size > gone.size ||
        atomic_exchange(&mapping, true))
        return false;
    AWAIT((*result = syscall(SYS_mmap, gone.memory, size, PROT_NONE,
                             arguments[3] | MAP_FIXED_NOREPLACE, -1, 0)) != -1);
    return true;
}

Test(maps, may_be_made_where_a_group_has_just_been_unmapped)
{
    int fd = make_file(4 * MIB, 1);

    gone = (struct sample){.memory = map_memory(8 * MIB), .size = 8 * MIB};
    gone.group = group_of(gone.memory, gone.size);
    dm_sys_set_hook(map_where_it_was);
    pthread_t thread = start_thread(unmap_when_mapping, NULL);
    struct mapped file = map_file(fd, READ_WRITE);
    finish_thread(thread);

    CHECK(file.memory == gone.memory);
    CHECK_BYTES(file.memory, file.size, 1);
    fill(file.memory, file.size, 2);
    unmap_file(&file);
    CHECK_FILE(fd, file.size, 2);
}

/*
 * An munmap of what mremap has just moved may be such a late event. To find out, the pager
 * registers the range elsewhere for a moment, when the program is already using it again.
 */
static struct {
    char *to;
    _Atomic pid_t mover;
    atomic_bool replaced, asking, touched;
    uint64_t delay;
    void (*touch)(void);
} probe;

static bool meet_the_probe(long number, long arguments[6], long *result)
{
    if (number != SYS_ioctl || (unsigned long)arguments[1] != UFFDIO_UNREGISTER ||
        ((const struct uffdio_range *)arguments[2])->start != (uintptr_t)probe.to)
        return hide_messages(number, arguments, result);
    AWAIT(probe.replaced);
    probe.asking = true;
    for (uint64_t until = dm_now() + probe.delay; !probe.touched && dm_now() < until;)
        ;
    return false;
}

static void *move_away(void *unused)
{
    probe.mover = gettid();
    CHECK(syscall(SYS_mremap, gone.memory, gone.size, gone.size, MREMAP_MAYMOVE | MREMAP_FIXED,
                  probe.to) == (long)probe.to);
    return unused;
}

static void *replace_and_touch(void *unused)
{
    CHECK(syscall(SYS_mmap, probe.to, gone.size, PROT_READ | PROT_WRITE,
                  MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == (long)probe.to);
    probe.replaced = true;
    while (!probe.asking)
        ;
    probe.touch();
    probe.touched = true;
    return unused;
}

/* The probe goes on when `touch` has returned, or `delay` nanoseconds after it was called. */
static void touch_during_the_probe(void (*touch)(void), uint64_t delay)
{
    gone = resident_sample(SMALL, 1);
    probe = (typeof(probe)){.to = map_memory(SMALL), .delay = delay, .touch = touch};
    parent = getpid();
    deaf_until = UINT64_MAX;
    dm_sys_set_hook(meet_the_probe);

    pthread_t mover = start_thread(move_away, NULL);
    AWAIT(is_resident(probe.to, SMALL) &&
          dm_task_state(probe.mover) == 'D'); /* its event is first */
    pthread_t replacer = start_thread(replace_and_touch, NULL);
    AWAIT(is_absent(probe.to, SMALL));
    deaf_until = 0;
    finish_thread(mover);
    finish_thread(replacer);
    CHECK_OK(dmem_destroy_group(gone.group));
    dm_sys_set_hook(NULL);
    CHECK_BYTES(probe.to, SMALL, 2);
    CHECK(munmap(probe.to, SMALL) == 0);
}

static void write_the_new_memory(void)
{
    fill(probe.to, SMALL, 2);
}

Test(address_space, a_fault_just_as_a_replaced_range_is_probed_is_not_forgotten)
{
    for (uint64_t delay = 0; delay < 2 * DM_MICROSECOND; delay += 20)
        touch_during_the_probe(write_the_new_memory, delay);
}

static void read_into_the_new_memory(void)
{
    CHECK(pread(make_file(SMALL, 2), probe.to, SMALL, 0) == (ssize_t)SMALL);
}

Test(address_space, system_calls_may_use_a_replaced_range_while_it_is_probed)
{
    CHECK(setenv("DMEM_DISABLE", "kernel_faults", 1) == 0);
    SKIP_IF(!has_feature(DMEM_CAP_WRITE_PROTECT), "only write protection makes a harmless probe");
    touch_during_the_probe(read_into_the_new_memory, scaled(10) * DM_SECOND);
}
