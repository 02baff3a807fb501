#include "observe.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <time.h>
#include <unistd.h>

/* The unit of getrusage's and stat's block counts. */
enum { SECTOR = 512 };

static uint64_t read_clock(clockid_t clock)
{
    struct timespec time = {0};

    clock_gettime(clock, &time);
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

uint64_t now(void)
{
    return read_clock(CLOCK_MONOTONIC);
}

uint64_t cpu_time(void)
{
    return read_clock(CLOCK_PROCESS_CPUTIME_ID);
}

void sleep_until(uint64_t time)
{
    struct timespec end = {(time_t)(time / SECOND), (long)(time % SECOND)};

    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &end, NULL) == EINTR)
        continue;
}

void sleep_for(uint64_t duration)
{
    if (duration > 0)
        sleep_until(now() + duration);
}

static struct rusage usage(int who)
{
    struct rusage result;

    MUST_SYS(getrusage(who, &result) == 0);
    return result;
}

size_t disk_bytes_read(void)
{
    return (size_t)usage(RUSAGE_SELF).ru_inblock * SECTOR;
}

size_t disk_bytes_written(void)
{
    return (size_t)usage(RUSAGE_SELF).ru_oublock * SECTOR;
}

uint64_t page_faults(void)
{
    struct rusage thread = usage(RUSAGE_THREAD);

    return (uint64_t)(thread.ru_minflt + thread.ru_majflt);
}

uint64_t sleeps(void)
{
    return (uint64_t)usage(RUSAGE_THREAD).ru_nvcsw;
}

/* Reads a line such as "VmRSS:  1024 kB". */
static size_t proc_number(const char *path, const char *key)
{
    FILE *file = fopen(path, "re");
    char line[256];
    bool found = false;

    MUST_SYS(file != NULL);
    while (!found && fgets(line, sizeof line, file))
        found = strncmp(line, key, strlen(key)) == 0;
    fclose(file);
    if (!found)
        fail("%s has no %s", path, key);
    return strtoul(line + strlen(key), NULL, 10);
}

static size_t proc_size(const char *path, const char *key)
{
    return proc_number(path, key) * KIB;
}

static bool is_named(int tasks, const char *task, const char *name)
{
    char path[NAME_MAX + sizeof "/comm"];
    char text[32] = "";
    ssize_t length;
    int fd;

    snprintf(path, sizeof path, "%s/comm", task);
    fd = openat(tasks, path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    length = read(fd, text, sizeof text - 1);
    close(fd);
    return length == (ssize_t)strlen(name) + 1 && strncmp(text, name, strlen(name)) == 0;
}

/* How the kernel numbers a thread's CPU clock. libc offers it only for a pthread_t. */
static clockid_t thread_clock(unsigned long thread)
{
    return (clockid_t)(~thread << 3 | 6);
}

uint64_t named_cpu_time(const char *name)
{
    DIR *tasks = opendir("/proc/self/task");
    uint64_t total = 0;

    MUST_SYS(tasks != NULL);
    for (const struct dirent *task; (task = readdir(tasks));)
        if (is_named(dirfd(tasks), task->d_name, name))
            total += read_clock(thread_clock(strtoul(task->d_name, NULL, 10)));
    closedir(tasks);
    return total;
}

/* The store is the one file in the scratch folder that has no name. */
static size_t store_size_seen_by(const char *task)
{
    char path[PATH_MAX];
    struct stat folder, file;
    DIR *open_files;
    size_t size = 0;

    MUST_SYS(stat(text_parameter("dir"), &folder) == 0);
    snprintf(path, sizeof path, "/proc/self/task/%s/fd", task);
    open_files = opendir(path);
    if (!open_files)
        return 0;
    for (const struct dirent *entry; (entry = readdir(open_files));)
        if (fstatat(dirfd(open_files), entry->d_name, &file, 0) == 0 && S_ISREG(file.st_mode) &&
            file.st_dev == folder.st_dev && file.st_nlink == 0)
            size = (size_t)file.st_blocks * SECTOR;
    closedir(open_files);
    return size;
}

/* The library's threads have a table of descriptors of their own. */
size_t store_size(void)
{
    DIR *tasks = opendir("/proc/self/task");
    size_t size = 0;

    MUST_SYS(tasks != NULL);
    for (const struct dirent *task; size == 0 && (task = readdir(tasks));)
        size = store_size_seen_by(task->d_name);
    closedir(tasks);
    return size;
}

struct traffic traffic_so_far(void)
{
    struct traffic traffic = {disk_bytes_read(), disk_bytes_written()};

    /* Writes to swap are charged to no process, so the machine's count has to do. */
    if (strncmp(text_parameter("method"), "swap", strlen("swap")) == 0)
        traffic.written += proc_number("/proc/vmstat", "pswpout ") * dmem_page_size();
    return traffic;
}

void traffic_report(struct traffic before, size_t operations)
{
    struct traffic after = traffic_so_far();

    sample("read", (double)(after.read - before.read) / (double)operations);
    sample("written", (double)(after.written - before.written) / (double)operations);
}

size_t rss(void)
{
    /* Unlike the figure in /proc/self/status, this one is exact. */
    return proc_size("/proc/self/smaps_rollup", "Rss:");
}

size_t peak_rss(void)
{
    return proc_size("/proc/self/status", "VmHWM:");
}

size_t resident_bytes(const void *start, size_t size)
{
    size_t page = dmem_page_size();
    unsigned char present[4096];
    size_t total = 0;

    for (size_t done = 0; done < size; done += sizeof present * page) {
        size_t step = least(size - done, sizeof present * page);

        MUST_SYS(mincore((char *)start + done, step, present) == 0);
        for (size_t i = 0; i * page < step; i++)
            total += (present[i] & 1U) * page;
    }
    return total;
}

static void need(size_t size, size_t available, const char *what)
{
    if (available < size)
        not_run("needs %zu MiB of %s, and there are %zu", size / MIB, what, available / MIB);
}

void need_memory(size_t size)
{
    size_t allowed = SIZE_MAX;

    /* Only the library knows the cgroup's limit, but asking it starts its threads. */
    if (size >= 1024 * MIB && parameter_is("method", "directmemory"))
        MUST(dmem_get_max_physical_memory(DMEM_MODE_EXCLUSIVE, &allowed));
    need(size + size / 2, least(allowed, proc_size("/proc/meminfo", "MemAvailable:")),
         "free memory");
}

void need_disk(size_t size)
{
    struct statvfs disk;

    MUST_SYS(statvfs(text_parameter("dir"), &disk) == 0);
    need(2 * size, disk.f_bavail * disk.f_frsize, "free disk");
}

void need_swap(size_t size)
{
    if (proc_size("/proc/meminfo", "SwapTotal:") == 0)
        not_run("no swap; see --with-swap");
    /* Once swap is half full, the kernel frees slots early and pages become hard to make cold. */
    need(2 * size, proc_size("/proc/meminfo", "SwapFree:"), "free swap");
}

struct stopwatch stopwatch_start(void)
{
    struct stopwatch watch = {.cpu = cpu_time()};

    watch.started = now();
    return watch;
}

void stopwatch_report(struct stopwatch watch, const char *measure, size_t operations)
{
    uint64_t elapsed = now() - watch.started;

    stopwatch_report_cpu(watch, operations);
    sample(measure, (double)elapsed / (double)operations);
}

void stopwatch_report_cpu(struct stopwatch watch, size_t operations)
{
    sample("CPU", (double)(cpu_time() - watch.cpu) / (double)operations);
}
