/* Tries what the library needs, through the library itself wherever it can. */
#include "common/text.h"
#include "dmemctl/findings.h"
#include "dmemctl/kernel.h"
#include "dmemctl/session.h"
#include "dmemctl/trial.h"

#include <directmemory/directmemory.h>

#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#define DEFAULT_MAP_COUNT 65530
#define DEFAULT_MEMLOCK (8 * DM_MIB)

/* ---- The library ---- */

static void examine_library(void)
{
    dmem_capabilities capabilities;
    dmem_result result = dmem_get_capabilities(&capabilities, sizeof capabilities);
    size_t memory = 0;

    if (result != DMEM_OK) {
        /* What a setting cannot have is reported under the setting's name. */
        bool is_kernel =
            result == DMEM_ERR_UNSUPPORTED && strncmp(dmem_last_error(), "DMEM_", 5) != 0;
        dm_finding(DM_BROKEN, is_kernel ? "userfaultfd" : "library", "%s", dmem_last_error());
        if (is_kernel)
            dm_prescribe_userfaultfd();
        else
            dm_remedy("Correct or unset what the message names.");
        return;
    }
    bool has_store = dmem_init(NULL, 0) == DMEM_OK;
    dm_finding(DM_FINE, "userfaultfd", "DirectMemory %s can serve page faults.", dmem_version());
    dm_examine_features(capabilities.features, has_store && capabilities.store_dir[0] != '\0'
                                                   ? 0
                                                   : DMEM_CAP_DIRECT_IO | DMEM_CAP_TMPFILE);
    if (has_store) {
        dm_examine_room(capabilities.store_dir);
    } else {
        dm_finding(DM_BROKEN, "store", "%s", dmem_last_error());
        dm_remedy("Outside a container /var/tmp usually serves; inside, mount a volume:\n"
                  "  docker run --volume /store --env DMEM_STORE_DIR=/store ...");
    }
    dmem_get_max_physical_memory(DMEM_MODE_EXCLUSIVE, &memory);
    if (has_store)
        dm_examine_round_trip(memory);
    dm_finding(DM_FINE, "memory", "RAM, the cgroup and DMEM_MAX_MEMORY allow a working set of %s.",
               dm_size_label(memory).text);
    dm_examine_libraries();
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
