/* Reading /proc and /sys, and giving memory back for what they say, under a made-up root. */
#include "support/support.h"

#include "client/pressure.h"

#include <directmemory/directmemory.h>

#include <criterion/criterion.h>

#include <stdarg.h>
#include <stdio.h>
#include <sys/stat.h>

#define GIB DM_GIB
#define V2_MOUNT "30 20 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"

/* Replaces a file in one step, since the monitor may be reading it. */
__attribute__((format(printf, 2, 3))) static void put(const char *name, const char *format, ...)
{
    char path[PATH_MAX];
    va_list arguments;

    (void)snprintf(path, sizeof path, "%s", test_path(name));
    for (char *slash = path + strlen(test_folder()); (slash = strchr(slash + 1, '/')) != NULL;) {
        *slash = '\0';
        (void)mkdir(path, 0700);
        *slash = '/';
    }
    FILE *file = fopen(test_path("draft"), "w");
    CHECK(file != NULL);
    va_start(arguments, format);
    (void)vfprintf(file, format, arguments);
    va_end(arguments);
    CHECK(fclose(file) == 0 && rename(test_path("draft"), path) == 0);
}

static void put_meminfo(size_t available)
{
    put("proc/meminfo", "MemTotal:  %zu kB\nMemFree:  %zu kB\nMemAvailable:   %zu kB\n",
        8 * GIB / KIB, available / 2 / KIB, available / KIB);
}

static struct dm_reading take_reading(void)
{
    struct dm_machine machine;
    struct dm_reading reading;

    dm_machine_locate(&machine, test_folder());
    dm_machine_read(&machine, &reading);
    return reading;
}

Test(machine, without_cgroups_or_proc)
{
    struct dm_reading reading = take_reading();

    CHECK_EQ(reading.system.available, SIZE_MAX);
    CHECK_EQ(reading.anonymous, SIZE_MAX);
    CHECK_EQ(reading.limit, proc_value("/proc/meminfo", "MemTotal:"));
    CHECK_LE(dm_machine_memory(), reading.limit);

    put_meminfo(2 * GIB);
    put("proc/thread-self/statm", "9000 700 200 5 0 800 0\n");
    put("proc/pressure/memory", "some avg10=1.00 avg60=0.00 avg300=0.00 total=1500\n"
                                "full avg10=0.00 avg60=0.00 avg300=0.00 total=7\n");
    reading = take_reading();
    CHECK_EQ(reading.limit, 8 * GIB);
    CHECK_EQ(reading.system.free, GIB);
    CHECK_EQ(reading.system.available, 2 * GIB);
    CHECK_EQ(reading.system.stalled, 1500 * DM_MICROSECOND);
    CHECK_EQ(reading.anonymous, 500 * PAGE);
    CHECK_EQ(reading.cgroup.available, SIZE_MAX);
}

Test(machine, cgroup2_with_ancestors)
{
    put_meminfo(4 * GIB);
    put("proc/thread-self/mountinfo", "20 1 0:1 / / rw - overlay overlay rw,%09000d\n" V2_MOUNT, 0);
    put("proc/thread-self/cgroup", "0::/slice/app/leaf\n");
    put("sys/fs/cgroup/slice/app/leaf/memory.max", "max\n");
    put("sys/fs/cgroup/slice/app/memory.max", "max\n");
    put("sys/fs/cgroup/slice/app/memory.high", "%zu\n", 500 * MIB);
    put("sys/fs/cgroup/slice/app/memory.current", "%zu\n", 100 * MIB);
    put("sys/fs/cgroup/slice/memory.max", "%zu\n", 1000 * MIB);
    put("sys/fs/cgroup/slice/memory.current", "%zu\n", 990 * MIB);
    put("sys/fs/cgroup/slice/memory.stat", "anon 5\ninactive_file %zu\nactive_file %zu\n", 30 * MIB,
        5 * MIB);
    put("sys/fs/cgroup/slice/memory.pressure", "some avg10=0.00 total=9\n");

    struct dm_reading reading = take_reading();
    CHECK_EQ(reading.limit, 500 * MIB);
    CHECK_EQ(reading.cgroup.size, 1000 * MIB);
    CHECK_EQ(reading.cgroup.free, 10 * MIB);
    CHECK_EQ(reading.cgroup.available, 45 * MIB);
    CHECK_EQ(reading.cgroup.stalled, 9 * DM_MICROSECOND);

    /* In a container, the limit is on the top of the mount. */
    put("proc/thread-self/cgroup", "0::/\n");
    put("sys/fs/cgroup/memory.max", "%zu\n", 300 * MIB);
    CHECK_EQ(take_reading().limit, 300 * MIB);
}

Test(machine, cgroup1_in_a_container)
{
    put_meminfo(4 * GIB);
    put("proc/thread-self/mountinfo",
        V2_MOUNT "31 20 0:27 /box /cpu rw - cgroup cgroup rw,cpu\n"
                 "32 20 0:28 /box /my\\040groups rw - cgroup cgroup rw,blkio,memory\n");
    put("proc/thread-self/cgroup", "5:cpu:/other\n4:blkio,memory:/box/job\n0::/\n");
    put("my groups/job/memory.limit_in_bytes", "9223372036854771712\n");
    put("my groups/job/memory.usage_in_bytes", "%zu\n", 200 * MIB);
    put("my groups/job/memory.stat",
        "inactive_file 1\nhierarchical_memory_limit %zu\ntotal_inactive_file %zu\n", 600 * MIB,
        50 * MIB);

    struct dm_reading reading = take_reading();
    CHECK_EQ(reading.limit, 600 * MIB);
    CHECK_EQ(reading.cgroup.available, 450 * MIB);

    put("my groups/memory.limit_in_bytes", "%zu\n", 700 * MIB);
    put("my groups/memory.usage_in_bytes", "%zu\n", 680 * MIB);
    CHECK_EQ(take_reading().cgroup.available, 20 * MIB);
}

/* With no anonymous memory on record, the ceiling does not depend on what is resident. */
static void leave_room_for(size_t bytes)
{
    put("proc/thread-self/statm", "0 0 0\n");
    put_meminfo(bytes + dm_shortage_reserve(8 * GIB));
}

static char *make_group(size_t size, uint64_t seed)
{
    dmem_block block = {map_filled(size, seed), size};
    dmem_group group;

    CHECK_OK(dmem_create_group(0, &group, 1, &block));
    return block.addr;
}

Test(heavy_pressure, unused_groups_go_first_then_locks_and_never_holds, .init = pin_disk)
{
    const size_t size = 32 * MIB;

    leave_room_for(6 * GIB);
    dm_pressure_set_root(test_folder());
    char *held = make_group(size, 1);
    char *soft = make_group(size, 2);
    char *recent = make_group(size, 3);
    char *unused = make_group(size, 4);
    CHECK_OK(dmem_hold(held, size));
    CHECK_OK(dmem_lock(DMEM_LOCK_SOFT, soft, size));
    CHECK_OK(dmem_lock(DMEM_LOCK_MOST_RECENTLY_USED, recent, size));
    size_t full = rss();

    leave_room_for(3 * size + size / 2);
    AWAIT(rss() < full - size / 2 && is_absent(unused, size));
    CHECK(is_resident(held, size) && is_resident(soft, size));

    leave_room_for(2 * size + size / 2);
    AWAIT(rss() < full - size - size / 2 && is_absent(recent, size));
    CHECK(is_resident(soft, size));

    leave_room_for(0);
    AWAIT(rss() < full - 2 * size - size / 2 && is_absent(soft, size));
    CHECK(is_resident(held, size));

    leave_room_for(6 * GIB);
    AWAIT(is_resident(soft, size));
    CHECK(is_absent(unused, size));
    CHECK_BYTES(held, size, 1);
    CHECK_BYTES(soft, size, 2);
    CHECK_BYTES(recent, size, 3);
    CHECK_BYTES(unused, size, 4);
}

static void grow_past_the_ceiling(void *unused)
{
    char *groups[16];
    /* A sanitizer keeps memory of its own for each of the runtime's threads and mappings. */
    size_t before = rss() + DM_SANITIZED * 12 * MIB;

    (void)unused;
    for (size_t i = 0; i < COUNT(groups); i++) {
        groups[i] = make_group(8 * MIB, i + 1);
        CHECK_LE(rss(), before + (32 + 8 + 24) * MIB);
    }
    for (size_t i = 0; i < COUNT(groups); i++)
        CHECK_BYTES(groups[i], 8 * MIB, i + 1);
}

Test(heavy_pressure, growth_is_bounded_from_the_first_call_and_in_a_child, .init = pin_disk)
{
    leave_room_for(32 * MIB);
    dm_pressure_set_root(test_folder());
    grow_past_the_ceiling(NULL);
    CHECK_CHILD(start_child(grow_past_the_ceiling, NULL));
}
