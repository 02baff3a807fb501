/* Tries what the library needs, through the library itself wherever it can. */
#include "common/text.h"
#include "dmemctl/findings.h"
#include "dmemctl/kernel.h"
#include "dmemctl/session.h"

#include <directmemory/directmemory.h>

#include <linux/magic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/statfs.h>

#define TRIAL_SIZE (64 * DM_MIB)
#define SLOW_BYTES_A_SECOND (200 * DM_MIB)
#define LITTLE_ROOM (2 * DM_GIB)
#define DEFAULT_MAP_COUNT 65530
#define DEFAULT_MEMLOCK (8 * DM_MIB)

#define MOVE_STORE "set DMEM_STORE_DIR to a folder on "

/* ---- The store ---- */

static const char *file_system_name(long type)
{
    static const struct {
        long type;
        const char *name;
    } names[] = {{EXT4_SUPER_MAGIC, "ext4"},
                 {XFS_SUPER_MAGIC, "XFS"},
                 {BTRFS_SUPER_MAGIC, "btrfs"},
                 {F2FS_SUPER_MAGIC, "F2FS"},
                 {OVERLAYFS_SUPER_MAGIC, "overlayfs"},
                 {NFS_SUPER_MAGIC, "NFS"},
                 {0x2fc12fc1, "ZFS"},
                 {0x65735546, "FUSE"}};

    for (size_t i = 0; i < DM_COUNT(names); i++) {
        if (names[i].type == type)
            return names[i].name;
    }
    return "a disk";
}

static void examine_room(const char *folder)
{
    struct statfs system = {0};

    statfs(folder, &system);
    size_t room = system.f_bavail * (size_t)system.f_bsize;
    dm_finding(room < LITTLE_ROOM ? DM_WEAK : DM_FINE, "store", "%s is on %s, with %s free.",
               folder, file_system_name(system.f_type), dm_size_label(room).text);
    if (room < LITTLE_ROOM)
        dm_remedy("Nothing leaves RAM once it is full. Make room, or " MOVE_STORE "a larger disk.");
}

static uint64_t word_at(size_t index)
{
    return (index + 1) * UINT64_C(0x9e3779b97f4a7c15);
}

/* Gives the times that the eviction and the load took. Returns the cause of a failure. */
static const char *make_round_trip(uint64_t *words, size_t size, uint64_t times[2])
{
    dmem_group group;

    for (size_t i = 0; i < size / sizeof *words; i++)
        words[i] = word_at(i);
    if (dmem_create_group(0, &group, 1, &(dmem_block){words, size}) != DMEM_OK)
        return dmem_last_error();
    uint64_t start = dm_now();
    if (dmem_evict_group(group) != DMEM_OK)
        return dmem_last_error();
    times[0] = dm_now() - start;
    if (dmem_load_group(group) != DMEM_OK)
        return dmem_last_error();
    times[1] = dm_now() - start - times[0];
    for (size_t i = 0; i < size / sizeof *words; i++) {
        if (words[i] != word_at(i))
            return "the data came back changed";
    }
    return NULL;
}

static void examine_speed(size_t memory)
{
    size_t size = dm_max(dm_round_down(dm_min(TRIAL_SIZE, memory / 4), DM_WINDOW), DM_WINDOW);
    void *mapped =
        mmap(NULL, size + DM_WINDOW, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    uint64_t times[2] = {0};
    const char *failure =
        mapped == MAP_FAILED
            ? dm_errno_text(errno)
            : make_round_trip((void *)dm_round_up((uintptr_t)mapped, DM_WINDOW), size, times);

    if (failure != NULL) {
        dm_finding(DM_BROKEN, "round trip", "%s could not be evicted and loaded: %s",
                   dm_size_label(size).text, failure);
        dm_remedy("Check the disk and your quota, or " MOVE_STORE "another disk.");
        return;
    }
    uint64_t rate = size * DM_SECOND / (times[1] + 1);
    dm_finding(rate < SLOW_BYTES_A_SECOND ? DM_WEAK : DM_FINE, "round trip",
               "%s left RAM in %.1f ms, and was back intact in %.1f ms (%s/s).",
               dm_size_label(size).text, (double)times[0] / DM_MILLISECOND,
               (double)times[1] / DM_MILLISECOND, dm_size_label(rate).text);
    if (rate < SLOW_BYTES_A_SECOND)
        dm_remedy("Faults will be slow. If the machine is idle, " MOVE_STORE "a local SSD.");
}

/* ---- The library ---- */

static void examine_library(void)
{
    dmem_capabilities capabilities;
    dmem_result result = dmem_get_capabilities(&capabilities, sizeof capabilities);
    size_t memory = 0;

    if (result != DMEM_OK) {
        dm_finding(DM_BROKEN, result == DMEM_ERR_UNSUPPORTED ? "userfaultfd" : "library", "%s",
                   dmem_last_error());
        if (result == DMEM_ERR_UNSUPPORTED)
            dm_prescribe_userfaultfd();
        else
            dm_remedy("Correct or unset what the message names.");
        return;
    }
    bool has_store = dmem_init(NULL, 0) == DMEM_OK;
    dm_finding(DM_FINE, "userfaultfd", "DirectMemory %s can serve page faults.", dmem_version());
    dm_examine_features(capabilities.features,
                        has_store ? 0 : DMEM_CAP_DIRECT_IO | DMEM_CAP_TMPFILE);
    if (has_store) {
        examine_room(capabilities.store_dir);
    } else {
        dm_finding(DM_BROKEN, "store", "%s", dmem_last_error());
        dm_remedy("Outside a container /var/tmp usually serves; inside, mount a volume:\n"
                  "  docker run --volume /store --env DMEM_STORE_DIR=/store ...");
    }
    dmem_get_max_physical_memory(DMEM_MODE_EXCLUSIVE, &memory);
    if (has_store)
        examine_speed(memory);
    dm_finding(DM_FINE, "memory", "RAM, the cgroup and DMEM_MAX_MEMORY allow a working set of %s.",
               dm_size_label(memory).text);
}

/* ---- Limits ---- */

static void examine_memlock(void)
{
    struct rlimit limit = {0};
    char swaps[1024];

    getrlimit(RLIMIT_MEMLOCK, &limit);
    dm_read_text("/proc/swaps", swaps, sizeof swaps);
    bool has_swap = strstr(swaps, "\n/") != NULL;
    bool weak = has_swap && limit.rlim_cur <= DEFAULT_MEMLOCK;
    dm_finding(weak ? DM_WEAK : DM_FINE, "memlock", "The limit is %s%s.",
               dm_size_label(limit.rlim_cur).text,
               weak       ? "; the kernel may swap out soft-locked memory beyond it"
               : has_swap ? ""
                          : ", and there is no swap to keep locked memory from");
    if (weak)
        dm_remedy("Raise it in /etc/security/limits.conf, or with LimitMEMLOCK= in a systemd unit, "
                  "or:\n"
                  "  docker run --ulimit memlock=-1 ...");
}

static void examine_limits(void)
{
    long mappings = dm_sysctl("/proc/sys/vm/max_map_count", DEFAULT_MAP_COUNT);
    struct rlimit file_size = {0};
    char text[256];

    examine_memlock();
    dm_finding(mappings < DEFAULT_MAP_COUNT ? DM_WEAK : DM_FINE, "mappings",
               "A process may have %ld, and each separate block takes up to two.", mappings);
    if (mappings < DEFAULT_MAP_COUNT)
        dm_remedy("Raise the limit:\n  sudo sysctl vm.max_map_count=1048576");

    if (getrlimit(RLIMIT_FSIZE, &file_size) == 0 && file_size.rlim_cur != RLIM_INFINITY) {
        dm_finding(DM_WEAK, "file size", "No file, and so no store, may grow beyond %s.",
                   dm_size_label(file_size.rlim_cur).text);
        dm_remedy("Lift the limit:\n  ulimit -f unlimited");
    }
    if (dm_read_text("/proc/pressure/memory", text, sizeof text) > 0) {
        dm_finding(DM_FINE, "pressure", "The kernel reports stalls for memory.");
    } else {
        dm_finding(DM_WEAK, "pressure",
                   "The kernel reports no stalls, so only available memory shows a shortage.");
        dm_remedy("Boot a kernel that was built with CONFIG_PSI, with psi=1.");
    }
}

/* ---- The daemon ---- */

static void examine_daemon(const char *socket)
{
    struct dm_session session;

    if (dm_session_open(&session, socket) != DM_EXIT_OK) {
        dm_finding(DM_WEAK, "daemon", "Programs will not trade memory by focus: %s.",
                   session.error.text);
        dm_remedy("It is optional. To run it now and at each login:\n"
                  "  systemctl --user enable --now dmemd\n"
                  "Without systemd, run dmemd, and give it and your programs one DMEM_SOCKET.");
    } else {
        dm_finding(DM_FINE, "daemon", "dmemd %s divides %s on %s.", session.version,
                   dm_size_label(session.summary.budget).text, socket);
        if (getenv("DISPLAY") != NULL && !session.summary.has_display) {
            dm_finding(DM_WEAK, "display", "dmemd has no DISPLAY, so it cannot follow windows.");
            dm_remedy("Pass it on when the desktop starts:\n"
                      "  systemctl --user import-environment DISPLAY XAUTHORITY\n"
                      "  systemctl --user restart dmemd");
        }
    }
    dm_session_close(&session);
}

enum dm_exit dm_command_doctor(const struct dm_invocation *invocation)
{
    /* As one of the daemon's programs, the trial would take memory and focus from the others. */
    setenv("DMEM_SOCKET", "/dev/null", 1);
    examine_library();
    examine_limits();
    examine_daemon(invocation->socket);

    size_t warnings = dm_finding_count(DM_WEAK);
    if (dm_finding_count(DM_BROKEN) != 0) {
        puts("\nDirectMemory cannot work here until what failed is mended.");
        return DM_EXIT_FAILED;
    }
    printf("\nDirectMemory works here, with %zu warning%s.\n", warnings, warnings == 1 ? "" : "s");
    return DM_EXIT_OK;
}
