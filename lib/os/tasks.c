#include "os/tasks.h"

#include "os/memory.h"
#include "os/sys.h"

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

/* Fields of a thread's stat file, counted from its state, and a bit of its flags. */
enum { FIELD_FLAGS = 6, FIELD_THREADS = 17 };
#define FLAG_IO_WORKER 0x10

static int id_of(const char *name)
{
    int id = 0;

    for (; *name >= '0' && *name <= '9'; name++)
        id = id * 10 + (*name - '0');
    return id;
}

int dm_tasks_open(void)
{
    return dm_proc_open("self/task", O_RDONLY | O_DIRECTORY);
}

long dm_tasks_each_in(int folder, bool (*visit)(int thread, void *context), void *context)
{
    _Alignas(struct dirent64) char entries[4096];
    long size = dm_sys(lseek, folder, 0, SEEK_SET);
    bool more = size == 0;

    while (more && (size = dm_sys(getdents64, folder, entries, sizeof entries)) > 0) {
        for (long at = 0; more && at < size;) {
            unsigned short length;
            int thread = id_of(entries + at + offsetof(struct dirent64, d_name));
            memcpy(&length, entries + at + offsetof(struct dirent64, d_reclen), sizeof length);
            more = thread == 0 || visit(thread, context);
            at += length;
        }
    }
    return size < 0 ? size : 0;
}

long dm_tasks_each(bool (*visit)(int thread, void *context), void *context)
{
    int folder = dm_tasks_open();
    long result = folder < 0 ? folder : dm_tasks_each_in(folder, visit, context);

    dm_close(&folder);
    return result;
}

/* The C library keeps each thread's list of robust mutexes in its control block. */
uintptr_t dm_task_control_block(int thread)
{
    uintptr_t head = 0;
    size_t size;

    (void)dm_sys(get_robust_list, thread, &head, &size);
    return head;
}

static long read_about(int thread, const char *file, char *text, size_t size)
{
    char path[64];

    (void)snprintf(path, sizeof path, "/proc/self/task/%d/%s", thread, file);
    return dm_read_text(path, text, size);
}

char dm_task_state(int thread)
{
    char text[128];
    long result = read_about(thread, "stat", text, sizeof text);
    const char *name_end = strrchr(text, ')');

    if (result == -ENOENT || result == -ESRCH)
        return 0;
    return (char)(name_end != NULL && name_end[1] != '\0' ? name_end[2] : 'R');
}

/* The low bits of a number in the thread's stat file, or 0. */
static unsigned stat_field(int thread, int field)
{
    char text[512];
    unsigned value = 0;

    (void)read_about(thread, "stat", text, sizeof text);
    const char *at = strrchr(text, ')');
    for (int i = 0; at != NULL && i <= field; i++)
        at = strchr(at + 1, ' ');
    while (at != NULL && *++at >= '0' && *at <= '9')
        value = value * 10 + (unsigned)(*at - '0');
    return value;
}

struct census {
    bool foreign;
    unsigned count;
    uint64_t digest;
};

static bool count_if_ours(int thread, void *context)
{
    struct census *census = context;
    uintptr_t block = dm_task_control_block(thread);

    /* A main thread that has left stays in the list. io_uring's workers keep no process alive. */
    if (block != 0)
        census->foreign = !dm_memory_is_ours((struct dm_range){block, block + 1});
    else
        census->foreign = (thread != getpid() || dm_task_state(thread) != 'Z') &&
                          (stat_field(thread, FIELD_FLAGS) & FLAG_IO_WORKER) == 0;
    census->count++;
    census->digest = census->digest * UINT64_C(0x100000001b3) + (uint64_t)thread;
    return !census->foreign;
}

/*
 * A listing can miss threads while others start and end. But if the same ones are listed before and
 * after the kernel has counted just as many, then there was no other at that moment.
 */
long dm_tasks_are_all_ours(void)
{
    struct census before = {0};
    struct census after = {0};
    long result = dm_tasks_each(count_if_ours, &before);

    if (result < 0 || before.foreign || stat_field(getpid(), FIELD_THREADS) != before.count)
        return result;
    result = dm_tasks_each(count_if_ours, &after);
    return result < 0
               ? result
               : !after.foreign && after.count == before.count && after.digest == before.digest;
}

/* A thread's clocks are numbered as pthread_getcpuclockid does it. */
static uint64_t read_clock(int thread, unsigned which)
{
    struct timespec time;

    if (clock_gettime((clockid_t)(~(unsigned)thread << 3 | 4 | which), &time) != 0)
        return DM_NEVER;
    return (uint64_t)time.tv_sec * DM_SECOND + (uint64_t)time.tv_nsec;
}

struct dm_task_times dm_task_times(int thread)
{
    return (struct dm_task_times){.user = read_clock(thread, 1), .all = read_clock(thread, 2)};
}

/* SIGBUS is signal 7: bit 2 of a mask's second hexadecimal digit from the right. */
static bool has_sigbus(const char *status, const char *field)
{
    const char *line = strstr(status, field);
    const char *end = line != NULL ? strchr(line + 1, '\n') : NULL;

    return end != NULL && strchr("4567cdef", end[-2]) != NULL;
}

bool dm_task_send_sigbus(int thread, uintptr_t address)
{
    /* Only the kernel may send BUS_ADRERR to another thread. */
    siginfo_t info = {.si_signo = SIGBUS, .si_code = SI_QUEUE};
    char status[4096];

    /* One that is still pending shows a fault inside a system call, which no signal ends. */
    (void)read_about(thread, "status", status, sizeof status);
    if (has_sigbus(status, "\nSigPnd:") || has_sigbus(status, "\nSigBlk:") ||
        has_sigbus(status, "\nSigIgn:"))
        return false;
    info.si_addr = (void *)address;
    long result = dm_sys(rt_tgsigqueueinfo, getpid(), thread, SIGBUS, &info);
    /* After any other failure the thread has ended, or faults again. */
    return result != -EPERM && result != -ENOSYS;
}
