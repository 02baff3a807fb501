#include "dmemctl/trial.h"

#include "base/error.h"
#include "base/size.h"
#include "common/text.h"
#include "dmemctl/findings.h"
#include "os/sys.h"

#include <directmemory/directmemory.h>

#include <fcntl.h>
#include <glob.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define TRIAL_SIZE (64 * DM_MIB)
#define SLOW_BYTES_A_SECOND (200 * DM_MIB)
#define LITTLE_ROOM (2 * DM_GIB)

#define MOVE_STORE "set DMEM_STORE_DIR to a folder on "

/* ---- The disk ---- */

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

static bool is_on_ram_disk(const char *folder)
{
    struct stat status = {0};
    char path[64];
    char device[256];

    stat(folder, &status);
    snprintf(path, sizeof path, "/sys/dev/block/%u:%u/uevent", major(status.st_dev),
             minor(status.st_dev));
    dm_read_text(path, device, sizeof device);
    return strstr(device, "DEVNAME=zram") != NULL || strstr(device, "DEVNAME=ram") != NULL;
}

void dm_examine_room(const char *folder)
{
    struct statfs system = {0};

    if (folder[0] == '\0') {
        dm_finding(DM_FINE, "store", "There is no file: evicted pages stay in the RAM store.");
        return;
    }
    statfs(folder, &system);
    size_t room = system.f_bavail * (size_t)system.f_frsize;
    dm_finding(room < LITTLE_ROOM ? DM_WEAK : DM_FINE, "store", "%s is on %s, with %s free.",
               folder, file_system_name(system.f_type), dm_size_label(room).text);
    if (room < LITTLE_ROOM)
        dm_remedy("Nothing leaves RAM once it is full. Make room, or " MOVE_STORE "a larger disk.");
    if (is_on_ram_disk(folder)) {
        dm_finding(DM_WEAK, "store", "That disk is made of RAM.");
        dm_remedy("Use DMEM_RAM_STORE, which is counted, or " MOVE_STORE "a real disk.");
    }
}

/* ---- RAM ---- */

static size_t anonymous_bytes(void)
{
    static const char key[] = "\nAnonymous:";
    char text[2048];

    dm_read_text("/proc/self/smaps_rollup", text, sizeof text);
    const char *line = strstr(text, key);
    return line != NULL ? strtoul(line + strlen(key), NULL, 10) * DM_KIB : 0;
}

static size_t cached_bytes(const char *path, size_t size)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    void *view = mmap(NULL, size, PROT_READ, MAP_SHARED, fd, 0);
    size_t pages = dm_round_up(size, dm_page()) / dm_page();
    unsigned char *resident = malloc(pages);
    size_t bytes = 0;

    if (view != MAP_FAILED && resident != NULL && mincore(view, size, resident) == 0) {
        for (size_t i = 0; i < pages; i++)
            bytes += resident[i] & 1 ? dm_page() : 0;
    }
    free(resident);
    if (view != MAP_FAILED)
        munmap(view, size);
    dm_close(&fd);
    return bytes;
}

/* The store has no name, and is open only in the runtime's threads. */
static size_t cached_store_bytes(void)
{
    size_t bytes = 0;
    glob_t links;

    if (glob("/proc/self/task/*/fd/*", 0, NULL, &links) != 0)
        return 0;
    for (size_t i = 0; i < links.gl_pathc; i++) {
        struct stat file;
        struct stat inherited;
        int fd = (int)strtol(strrchr(links.gl_pathv[i], '/') + 1, NULL, 10);
        if (stat(links.gl_pathv[i], &file) == 0 && S_ISREG(file.st_mode) && file.st_nlink == 0 &&
            file.st_size > 0 && (fstat(fd, &inherited) < 0 || inherited.st_ino != file.st_ino)) {
            bytes = cached_bytes(links.gl_pathv[i], (size_t)file.st_size);
            break;
        }
    }
    globfree(&links);
    return bytes;
}

/* ---- The round trip ---- */

struct trip {
    size_t size;
    uint64_t eviction_time, load_time;
    size_t released;  /* of the process's own memory */
    size_t cached;    /* of the store, after the eviction or after the load */
    size_t ram_store; /* what the RAM store took */
};

/* The words repeat: some file systems cache only what they can compress. */
static uint64_t word_at(size_t index)
{
    return (index / 4 + 1) * UINT64_C(0x9e3779b97f4a7c15) >> 32;
}

/* Returns the cause of a failure. */
static const char *make_round_trip(uint64_t *words, struct trip *trip)
{
    dmem_stats stats = {0};
    dmem_group group;

    for (size_t i = 0; i < trip->size / sizeof *words; i++)
        words[i] = word_at(i);
    if (dmem_create_group(0, &group, 1, &(dmem_block){words, trip->size}) != DMEM_OK)
        return dmem_last_error();
    size_t before = anonymous_bytes();
    uint64_t start = dm_now();
    if (dmem_evict_group(group) != DMEM_OK)
        return dmem_last_error();
    trip->eviction_time = dm_now() - start;
    trip->released = dm_min(dm_less(before, anonymous_bytes()), trip->size);
    trip->cached = cached_store_bytes();
    dmem_get_stats(&stats, sizeof stats);
    trip->ram_store = stats.ram_store_bytes;

    start = dm_now();
    if (dmem_load_group(group) != DMEM_OK)
        return dmem_last_error();
    trip->load_time = dm_now() - start;
    trip->cached = dm_max(trip->cached, cached_store_bytes());
    for (size_t i = 0; i < trip->size / sizeof *words; i++) {
        if (words[i] != word_at(i))
            return "the data came back changed";
    }
    return NULL;
}

static void report_speed(const struct trip *trip)
{
    uint64_t rate = trip->size * DM_SECOND / (trip->load_time + 1);

    dm_finding(rate < SLOW_BYTES_A_SECOND ? DM_WEAK : DM_FINE, "round trip",
               "%s left RAM in %.1f ms, and was back intact in %.1f ms (%s/s).",
               dm_size_label(trip->size).text, (double)trip->eviction_time / DM_MILLISECOND,
               (double)trip->load_time / DM_MILLISECOND, dm_size_label(rate).text);
    if (rate < SLOW_BYTES_A_SECOND)
        dm_remedy("Faults will be slow. If the machine is idle, " MOVE_STORE "a local SSD, or try "
                  "DMEM_COMPRESSION=lz4.");
}

static void report_ram(const struct trip *trip)
{
    size_t freed = dm_less(trip->released, trip->cached);
    bool weak = trip->cached > trip->size / 4 || freed + trip->ram_store < trip->size / 2;

    dm_finding(weak ? DM_WEAK : DM_FINE, "eviction",
               "It freed %s of RAM; the page cache kept %s, and the RAM store %s.",
               dm_size_label(freed).text, dm_size_label(trip->cached).text,
               dm_size_label(trip->ram_store).text);
    if (weak)
        dm_remedy("For eviction to free RAM at once, " MOVE_STORE "ext4 or XFS.");
}

static size_t size_in(const char *variable, size_t memory, size_t bytes)
{
    if (getenv(variable) != NULL)
        dm_parse_size(getenv(variable), memory, &bytes);
    return bytes;
}

static size_t trial_size(size_t memory)
{
    size_t room =
        dm_max(size_in("DMEM_DISK_STORE", memory, SIZE_MAX), size_in("DMEM_RAM_STORE", memory, 0));
    size_t size = dm_max(dm_round_down(dm_min(TRIAL_SIZE, memory / 4), DM_WINDOW), DM_WINDOW);

    return dm_min(size, dm_round_up(dm_max(room / 2, 1), dm_page()));
}

void dm_examine_round_trip(size_t memory)
{
    struct trip trip = {.size = trial_size(memory)};
    void *mapped = mmap(NULL, trip.size + DM_WINDOW, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    const char *failure =
        mapped == MAP_FAILED
            ? dm_errno_text(errno)
            : make_round_trip((void *)dm_round_up((uintptr_t)mapped, DM_WINDOW), &trip);

    if (failure != NULL) {
        dm_finding(DM_BROKEN, "round trip", "%s could not be evicted and loaded: %s",
                   dm_size_label(trip.size).text, failure);
        dm_remedy("Check the disk and your quota, or " MOVE_STORE "another disk.");
    } else {
        report_speed(&trip);
        report_ram(&trip);
    }
    if (mapped != MAP_FAILED)
        munmap(mapped, trip.size + DM_WINDOW);
}

/* ---- Libraries ---- */

void dm_examine_libraries(void)
{
    static const struct {
        const char *topic, *variable, *value;
    } settings[] = {{"lz4", "DMEM_COMPRESSION", "lz4"},
                    {"zstd", "DMEM_COMPRESSION", "zstd"},
                    {"encryption", "DMEM_ENCRYPTION", "on"}};
    dmem_stats stats;

    unsetenv("DMEM_TRACE");
    for (size_t i = 0; i < DM_COUNT(settings) && dmem_shutdown() == DMEM_OK; i++) {
        setenv("DMEM_COMPRESSION", "none", 1);
        setenv("DMEM_ENCRYPTION", "off", 1);
        setenv(settings[i].variable, settings[i].value, 1);
        if (dmem_get_stats(&stats, sizeof stats) == DMEM_OK) {
            dm_finding(DM_FINE, settings[i].topic, "%s=%s can be used.", settings[i].variable,
                       settings[i].value);
        } else {
            dm_finding(DM_WEAK, settings[i].topic, "%s.", dmem_last_error());
            dm_remedy("Provide what the message names, if you want this setting.");
        }
    }
}
