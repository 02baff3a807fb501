/* A fork while another thread's munmap has taken effect, but the pager has not heard of it. */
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
