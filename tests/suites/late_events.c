/* An address is used again after an munmap has taken effect, but before the pager hears of it. */
#include "os/sys.h"
#include "support/files.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <linux/userfaultfd.h>
#include <stdatomic.h>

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
