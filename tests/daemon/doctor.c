/* dmemctl doctor, in surroundings that the tests make for it. */
#include "rig.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/magic.h>
#include <linux/seccomp.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/statfs.h>
#include <sys/syscall.h>

#define USERFAULTFD_NEW _IO(0xAA, 0x00)

/* Has a system call fail from now on, as a container's profile does. With `request`, only that. */
static void deny(uint32_t number, uint32_t request)
{
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[1])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, request, 0, request != 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};

    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(code), code}) == 0);
}

/* Also checks that whatever falls short has a remedy before the next finding. */
static const char *examine(int status)
{
    const char *report = DMEMCTL(status, "doctor");
    bool owed = false;

    for (const char *line = report; *line != '\0'; line = strchr(line, '\n') + 1) {
        if (*line != ' ' && owed)
            FAIL("no remedy before: %.60s", line);
        if (*line != ' ')
            owed = strncmp(line, "warn ", 5) == 0 || strncmp(line, "FAIL ", 5) == 0;
        else if (strncmp(line + strspn(line, " "), "remedy: ", 8) == 0)
            owed = false;
    }
    return report;
}

Test(doctor, a_sound_machine_passes_and_is_left_as_it_was)
{
    pid_t daemon = start_daemon("[daemon]\nbudget = 32M\n");
    struct program program = start_client("bystander");

    in_program(program, make_data, 16 * MIB);
    const char *report = examine(0);
    CHECK_CONTAINS(report, "ok    userfaultfd");
    CHECK_CONTAINS(report, test_folder());
    CHECK_CONTAINS(report, "was back intact");
    CHECK_CONTAINS(report, "ok    eviction");
    CHECK_CONTAINS(report, "ok    lz4");
    CHECK_CONTAINS(report, "ok    zstd");
    CHECK_CONTAINS(report, "ok    encryption");
    CHECK_CONTAINS(report, "divides 32 MiB");
    CHECK_CONTAINS(report, "DirectMemory works here");
    CHECK(has_focus(program));
    in_program(program, check_data_resident, 0);
    CHECK_CONTAINS(run(0, WORDS("sh", "-c", "echo \"<$(ls -A \"$0\" | xargs)>\"", test_folder())),
                   "<dmemd.conf dmemd.log output socket socket.lock>");
    stop_daemon(daemon);
}

Test(doctor, what_is_missing_is_traced_to_its_cause)
{
    CHECK(setenv("DMEM_DISABLE", "move", 1) == 0 && setenv("DMEM_MAX_MEMORY", "32M", 1) == 0);
    CHECK(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0);
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){DM_GIB, DM_GIB}) == 0);
    deny(SYS_io_uring_setup, 0);
    const char *report = examine(0);
    CHECK_CONTAINS(report, "Take move out of DMEM_DISABLE");
    CHECK_CONTAINS(report, "PR_SET_THP_DISABLE");
    CHECK_CONTAINS(report, "warn  io_uring");
    CHECK(strstr(report, "seccomp") != NULL || strstr(report, "io_uring_disabled") != NULL);
    CHECK_CONTAINS(report, "a working set of 32 MiB");
    CHECK_CONTAINS(report, "ulimit -f unlimited");
    CHECK_CONTAINS(report, "systemctl --user enable --now dmemd");
}

Test(doctor, a_store_that_stays_in_the_page_cache_is_found_out)
{
    pin_plain_store();
    CHECK(setenv("DMEM_DISABLE", "direct_io", 1) == 0 && setenv("DMEM_MAX_MEMORY", "32M", 1) == 0);
    deny(SYS_fadvise64, 0);
    CHECK_CONTAINS(examine(0), "warn  eviction");
}

Test(doctor, a_broken_library_names_its_package)
{
    int fd = open(test_path("libzstd.so.1"), O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

    pin_plain_store();
    CHECK(fd >= 0 && close(fd) == 0 && setenv("LD_LIBRARY_PATH", test_folder(), 1) == 0);
    CHECK(setenv("DMEM_MAX_MEMORY", "32M", 1) == 0);
    const char *report = examine(0);
    CHECK_CONTAINS(report, "warn  zstd");
    CHECK_CONTAINS(report, "libzstd1");
    pin_setting("DMEM_COMPRESSION", "zstd");
    CHECK_CONTAINS(examine(1), "FAIL  library");
}

Test(doctor, a_container_without_userfaultfd_is_told_to_pass_in_the_device)
{
    deny(SYS_userfaultfd, 0);
    deny(SYS_ioctl, USERFAULTFD_NEW);
    const char *report = examine(1);
    CHECK_CONTAINS(report, "FAIL  userfaultfd");
    CHECK_CONTAINS(report, "docker run --device /dev/userfaultfd");
    CHECK_CONTAINS(report, "cannot work here");
}

Test(doctor, an_ordinary_user_learns_of_holds_or_the_device)
{
    dmem_capabilities capabilities;

    CHECK_OK(dmem_get_capabilities(&capabilities, sizeof capabilities));
    SKIP_IF(capabilities.features & DMEM_CAP_KERNEL_FAULTS,
            "this user has faults from kernel mode");
    const char *report = examine(0);
    CHECK_CONTAINS(report, "warn  kernel_faults");
    CHECK(strstr(report, "dmem_hold") != NULL || strstr(report, "--device") != NULL);
}

Test(doctor, a_bad_store_or_setting_fails_with_its_cause)
{
    struct statfs system;

    CHECK(setenv("DMEM_STORE_DIR", test_path("absent\n\033[0m"), 1) == 0);
    const char *report = examine(1);
    CHECK_CONTAINS(report, "FAIL  store");
    CHECK_CONTAINS(report, "absent??[0m");
    if (statfs("/dev/shm", &system) == 0 && system.f_type == TMPFS_MAGIC) {
        CHECK(setenv("DMEM_STORE_DIR", "/dev/shm", 1) == 0);
        CHECK_CONTAINS(examine(1), "tmpfs");
    }
    CHECK(setenv("DMEM_WORKING_SET", "big", 1) == 0);
    CHECK_CONTAINS(examine(1), "DMEM_WORKING_SET");
}
