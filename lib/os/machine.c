#include "os/machine.h"

#include "os/sys.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/sysinfo.h>

#define PATH_SIZE 1024
#define TEXT_SIZE 4096

static const struct dm_supply unlimited = {SIZE_MAX, SIZE_MAX, SIZE_MAX, 0};

static bool join(char path[PATH_SIZE], const char *first, const char *second)
{
    return (size_t)snprintf(path, PATH_SIZE, "%s%s", first, second) < PATH_SIZE;
}

/* A file that cannot be read is empty. */
static const char *read_file(const char *folder, const char *name, char text[TEXT_SIZE])
{
    char path[PATH_SIZE];

    return join(path, folder, name) && dm_read_text(path, text, TEXT_SIZE) > 0 ? text : "";
}

static size_t number_in(const char *text, size_t otherwise)
{
    size_t value = 0;

    text += strspn(text, " \t");
    if (*text < '0' || *text > '9')
        return otherwise;
    for (; *text >= '0' && *text <= '9'; text++) {
        if (__builtin_mul_overflow(value, 10, &value) ||
            __builtin_add_overflow(value, *text - '0', &value))
            return otherwise;
    }
    return value;
}

/* The number that follows `key` at the start of a line. */
static size_t field_in(const char *text, const char *key, size_t otherwise)
{
    for (const char *at = strstr(text, key); at != NULL; at = strstr(at + 1, key)) {
        if (at == text || at[-1] == '\n')
            return number_in(at + strlen(key), otherwise);
    }
    return otherwise;
}

/* The first line of a PSI file is about "some" tasks, and ends with their total in microseconds. */
static uint64_t stall_in(const char *text)
{
    static const char key[] = "total=";
    const char *at = strstr(text, key);

    return at != NULL ? number_in(at + strlen(key), 0) * DM_MICROSECOND : 0;
}

static bool lists_memory(const char *list)
{
    const char *at = strstr(list, "memory");

    return at != NULL && (at == list || at[-1] == ',') && (at[6] == '\0' || at[6] == ',');
}

/* The kernel writes a blank or a backslash in a mount's path as three octal digits. */
static bool unescape(char *to, size_t size, const char *from)
{
    for (size_t i = 0; i < size; i++) {
        if (from[0] == '\\' && strspn(from + 1, "01234567") >= 3) {
            to[i] = (char)((from[1] - '0') << 6 | (from[2] - '0') << 3 | (from[3] - '0'));
            from += 4;
        } else if ((to[i] = *from++) == '\0') {
            return true;
        }
    }
    return false;
}

/* A line is "id parent device top mount options... - type source options". */
static void consider_mount(struct dm_machine *machine, char *line)
{
    char *tail = strstr(line, " - cgroup");
    char *fields[5];

    /* A controller is in one hierarchy only, and version 2 gets those that nobody else took. */
    if (tail == NULL || machine->cgroup_version == 1)
        return;
    int version = tail[strlen(" - cgroup")] == '2' ? 2 : 1;
    if (version == 1 ? !lists_memory(strrchr(tail, ' ') + 1) : machine->cgroup_version == 2)
        return;
    for (size_t i = 0; i < DM_COUNT(fields); i++)
        fields[i] = strsep(&line, " ");
    if (line == NULL)
        return;
    const char *top = strcmp(fields[3], "/") == 0 ? "" : fields[3];
    bool fits = unescape(machine->mount_top, sizeof machine->mount_top, top) &&
                unescape(machine->mount, sizeof machine->mount, fields[4]);
    machine->cgroup_version = fits ? version : 0;
}

void dm_machine_locate(struct dm_machine *machine, const char *root)
{
    char text[TEXT_SIZE];
    size_t kept = 0;
    long got;

    *machine = (struct dm_machine){.root = root};
    /* The files of /proc/self are gone once the main thread has ended. */
    if (!join(text, root, "/proc/thread-self/mountinfo"))
        return;
    int fd = dm_open(text, O_RDONLY);
    while (fd >= 0 && (got = dm_sys(read, fd, text + kept, sizeof text - 1 - kept)) > 0) {
        char *line = text;
        text[kept + (size_t)got] = '\0';
        for (char *end; (end = strchr(line, '\n')) != NULL; line = end + 1) {
            *end = '\0';
            consider_mount(machine, line);
        }
        /* A line that fills the buffer is an overlay's, not a cgroup's. */
        kept = strlen(line) % (sizeof text - 1);
        memmove(text, line, kept);
    }
    dm_close(&fd);
}

/* A line is "id:controllers:path", with no controllers in version 2. */
static const char *own_cgroup(const struct dm_machine *machine, char text[TEXT_SIZE])
{
    if (*read_file(machine->root, "/proc/thread-self/cgroup", text) == '\0')
        return "";
    for (char *line; (line = strsep(&text, "\n")) != NULL;) {
        (void)strsep(&line, ":");
        const char *controllers = strsep(&line, ":");
        if (line != NULL &&
            (machine->cgroup_version == 1 ? lists_memory(controllers) : *controllers == '\0'))
            return line;
    }
    return "";
}

/* The part of a cgroup's path below the mount. Seen from a container, there may be none. */
static const char *below_mount(const struct dm_machine *machine, const char *cgroup)
{
    size_t length = strlen(machine->mount_top);

    if (strncmp(cgroup, machine->mount_top, length) != 0 || cgroup[length] != '/' ||
        cgroup[length + 1] == '\0' || strncmp(cgroup, "/..", 3) == 0)
        return "";
    return cgroup + length;
}

static struct dm_supply supply_of(size_t size, size_t used, size_t cached)
{
    return (struct dm_supply){.size = size,
                              .free = dm_less(size, used),
                              .available = dm_less(size, dm_less(used, cached))};
}

/* With no swap, a process above memory.high is slowed until it is as good as dead. */
static struct dm_supply read_cgroup2(const char *folder, size_t ram, char text[TEXT_SIZE])
{
    size_t size = number_in(read_file(folder, "/memory.max", text), SIZE_MAX);

    size = dm_min(size, number_in(read_file(folder, "/memory.high", text), SIZE_MAX));
    if (size >= ram)
        return unlimited;
    size_t used = number_in(read_file(folder, "/memory.current", text), 0);
    const char *stat = read_file(folder, "/memory.stat", text);
    size_t cached = field_in(stat, "active_file ", 0) + field_in(stat, "inactive_file ", 0) +
                    field_in(stat, "slab_reclaimable ", 0);
    struct dm_supply supply = supply_of(size, used, cached);
    supply.stalled = stall_in(read_file(folder, "/memory.pressure", text));
    return supply;
}

/* The hierarchical limit covers ancestors that a container cannot see. */
static struct dm_supply read_cgroup1(const char *folder, size_t ram, bool own, char text[TEXT_SIZE])
{
    size_t size = number_in(read_file(folder, "/memory.limit_in_bytes", text), SIZE_MAX);

    if (size >= ram && !own)
        return unlimited;
    size_t used = number_in(read_file(folder, "/memory.usage_in_bytes", text), 0);
    const char *stat = read_file(folder, "/memory.stat", text);
    size = dm_min(size, field_in(stat, "hierarchical_memory_limit ", SIZE_MAX));
    if (size >= ram)
        return unlimited;
    return supply_of(size, used,
                     field_in(stat, "total_active_file ", 0) +
                         field_in(stat, "total_inactive_file ", 0));
}

static void read_cgroups(const struct dm_machine *machine, struct dm_reading *reading,
                         char text[TEXT_SIZE])
{
    char folder[PATH_SIZE];
    size_t ram = reading->system.size;
    size_t top = strlen(machine->root) + strlen(machine->mount);
    const char *below = below_mount(machine, own_cgroup(machine, text));

    if ((size_t)snprintf(folder, sizeof folder, "%s%s%s", machine->root, machine->mount, below) >=
        sizeof folder)
        return;
    for (bool own = true;; own = false) {
        struct dm_supply supply = machine->cgroup_version == 2
                                      ? read_cgroup2(folder, ram, text)
                                      : read_cgroup1(folder, ram, own, text);
        reading->limit = dm_min(reading->limit, supply.size);
        if (supply.available < reading->cgroup.available)
            reading->cgroup = supply;
        char *slash = strrchr(folder + top, '/');
        if (slash == NULL)
            return;
        *slash = '\0';
    }
}

static struct dm_supply read_system(const char *root, char text[TEXT_SIZE])
{
    const char *info = read_file(root, "/proc/meminfo", text);
    struct dm_supply supply = {.size = field_in(info, "MemTotal:", 0) * DM_KIB,
                               .free = field_in(info, "MemFree:", 0) * DM_KIB,
                               .available = field_in(info, "MemAvailable:", 0) * DM_KIB};
    struct sysinfo fallback;

    /* Without /proc, cache cannot be told from use, and a guess would evict for nothing. */
    if (supply.size == 0 || strstr(info, "MemAvailable:") == NULL) {
        supply = unlimited;
        if (sysinfo(&fallback) == 0)
            supply.size = (size_t)fallback.totalram * fallback.mem_unit;
    }
    supply.stalled = stall_in(read_file(root, "/proc/pressure/memory", text));
    return supply;
}

/* The second number counts resident pages, and the third those of them that files back. */
static size_t read_anonymous(const char *root, char text[TEXT_SIZE])
{
    const char *resident = strchr(read_file(root, "/proc/thread-self/statm", text), ' ');
    const char *shared = resident != NULL ? strchr(resident + 1, ' ') : NULL;

    if (shared == NULL)
        return SIZE_MAX;
    return dm_less(number_in(resident, 0), number_in(shared, 0)) * dm_page();
}

void dm_machine_read(const struct dm_machine *machine, struct dm_reading *reading)
{
    char text[TEXT_SIZE];

    reading->system = read_system(machine->root, text);
    reading->cgroup = unlimited;
    reading->limit = reading->system.size;
    if (machine->cgroup_version != 0)
        read_cgroups(machine, reading, text);
    reading->anonymous = read_anonymous(machine->root, text);
}

size_t dm_machine_memory(void)
{
    struct dm_machine machine;
    struct dm_reading reading;

    dm_machine_locate(&machine, "");
    dm_machine_read(&machine, &reading);
    return reading.limit;
}
