#include "dmemctl/kernel.h"

#include "base/features.h"
#include "dmemctl/findings.h"
#include "os/sys.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#define DEVICE "/dev/userfaultfd"
#define HUGE_PAGE_SETTING "/sys/kernel/mm/transparent_hugepage/enabled"
#define RULE "60-directmemory-userfaultfd.rules"

static bool is_disabled(const char *feature)
{
    const char *list = getenv("DMEM_DISABLE");

    return list != NULL && strcasestr(list, feature) != NULL;
}

static bool is_filtered(void)
{
    return prctl(PR_GET_SECCOMP) > 0;
}

static bool is_contained(void)
{
    return access("/.dockerenv", F_OK) == 0 || access("/run/.containerenv", F_OK) == 0 ||
           getenv("container") != NULL || getenv("KUBERNETES_SERVICE_HOST") != NULL;
}

static void prescribe_device_in_container(void)
{
    dm_remedy("In a container, pass in the host's device (Linux 6.1), and let the container's user "
              "open it:\n"
              "  docker run --device " DEVICE " ...      (or podman run)");
}

void dm_prescribe_userfaultfd(void)
{
    if (is_disabled("userfaultfd")) {
        dm_remedy("Take userfaultfd out of DMEM_DISABLE.");
    } else if (is_filtered() || is_contained()) {
        prescribe_device_in_container();
        dm_remedy(
            "Or allow the system call userfaultfd in the seccomp profile; in a systemd unit:\n"
            "  SystemCallFilter=userfaultfd");
    } else if (dm_sysctl("/proc/sys/vm/unprivileged_userfaultfd", -1) < 0) {
        dm_remedy("Run a kernel that was built with CONFIG_USERFAULTFD, and not under Valgrind or "
                  "an emulator of system calls.");
    } else {
        dm_remedy("Run Linux 5.11 or later, not under Valgrind, and with no SELinux or AppArmor "
                  "rule against userfaultfd. On an older kernel:\n"
                  "  sudo sysctl vm.unprivileged_userfaultfd=1");
    }
}

/* The rule is installed beside the command, under whichever prefix that has. */
static const char *rule_path(char path[PATH_MAX])
{
    static const char below[] = "/share/directmemory/" RULE;
    ssize_t length = readlink("/proc/self/exe", path, PATH_MAX - sizeof below);
    char *slash = length > 0 ? memrchr(path, '/', (size_t)length) : NULL;

    if (slash == NULL || (slash = memrchr(path, '/', (size_t)(slash - path))) == NULL)
        return RULE;
    memcpy(slash, below, sizeof below);
    return access(path, R_OK) == 0 ? path : "daemon/data/" RULE;
}

static void prescribe_kernel_faults(void)
{
    char path[PATH_MAX];

    if (access(DEVICE, F_OK) == 0 && !is_contained())
        dm_remedy("Hold such memory with dmem_hold. Or get access to " DEVICE ", which lets all "
                  "your programs pause the kernel and so makes its races easier to exploit. Log in "
                  "again after:\n"
                  "  sudo groupadd --system userfaultfd\n"
                  "  sudo usermod --append --groups userfaultfd \"$USER\"\n"
                  "  sudo cp %s /etc/udev/rules.d/\n"
                  "  sudo udevadm trigger --name-match=userfaultfd",
                  rule_path(path));
    else if (is_contained() || is_filtered())
        prescribe_device_in_container();
    else
        dm_remedy("Hold such memory with dmem_hold. Or let all users pause the kernel, which makes "
                  "its races easier to exploit:\n"
                  "  sudo sysctl vm.unprivileged_userfaultfd=1");
}

static void prescribe_io_uring(void)
{
    long disabled = dm_sysctl("/proc/sys/kernel/io_uring_disabled", 0);

    if (disabled != 0)
        dm_remedy("kernel.io_uring_disabled is %ld. With 1, join the group in "
                  "kernel.io_uring_group. Or:\n"
                  "  sudo sysctl kernel.io_uring_disabled=0",
                  disabled);
    else if (is_filtered())
        dm_remedy("Allow io_uring_setup, io_uring_enter and io_uring_register in the seccomp "
                  "profile. Docker's and Podman's default ones deny them:\n"
                  "  docker run --security-opt seccomp=PROFILE.json ...");
    else
        dm_remedy("Run Linux 5.12 or later, built with CONFIG_IO_URING, or raise ulimit -l.");
}

static void prescribe_huge_pages(void)
{
    char setting[128];

    if (prctl(PR_GET_THP_DISABLE, 0, 0, 0, 0) > 0)
        dm_remedy("Start the program from a process that has not set PR_SET_THP_DISABLE.");
    else if (dm_read_text(HUGE_PAGE_SETTING, setting, sizeof setting) < 0)
        dm_remedy(
            "Run a kernel that was built with CONFIG_TRANSPARENT_HUGEPAGE, with /sys mounted.");
    else if (strstr(setting, "[never]") != NULL)
        dm_remedy("Allow them where they are asked for (on the host, if this is a container):\n"
                  "  echo madvise | sudo tee " HUGE_PAGE_SETTING);
    else
        dm_remedy("Run a kernel whose pages are 4 KiB, so that huge ones are 2 MiB.");
}

/* Some have several causes, and a look at the machine tells which. */
static void prescribe(const struct dm_feature *feature)
{
    if (is_disabled(feature->name))
        dm_remedy("Take %s out of DMEM_DISABLE.", feature->name);
    else if (feature->bit == DMEM_CAP_KERNEL_FAULTS)
        prescribe_kernel_faults();
    else if (feature->bit == DMEM_CAP_IO_URING)
        prescribe_io_uring();
    else if (feature->bit == DMEM_CAP_HUGE_PAGES)
        prescribe_huge_pages();
    else
        dm_remedy("To get it, %s.", feature->remedy);
}

void dm_examine_features(uint64_t features, uint64_t unknown)
{
    DM_FEATURES_EACH(feature) {
        if (unknown & feature->bit)
            continue;
        if (features & feature->bit) {
            dm_finding(DM_FINE, feature->name, "%s", feature->benefit);
        } else {
            dm_finding(DM_WEAK, feature->name, "Without it, %s.", feature->cost);
            prescribe(feature);
        }
    }
}
