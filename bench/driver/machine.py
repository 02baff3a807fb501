"""The machine that a run is made on: what it is, how busy it is, and its temporary swap."""

import os
import platform
import resource
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

SWAP_SIZE = 4 << 30


def _read(path):
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""


def _field(path, key):
    for line in _read(path).splitlines():
        name, _, value = line.partition(":")
        if name.strip() == key:
            return value.strip()
    return ""


def _output(*command):
    try:
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
    except OSError:
        return ""


def _read_ahead(folder):
    device = os.stat(folder).st_dev
    base = f"/sys/dev/block/{os.major(device)}:{os.minor(device)}"
    return _read(f"{base}/queue/read_ahead_kb") or _read(f"{base}/../queue/read_ahead_kb")


def describe(folder):
    huge_pages = _read("/sys/kernel/mm/transparent_hugepage/enabled")
    source = _output("findmnt", "-fno", "FSTYPE,SOURCE", "-T", folder).split()
    return {
        "cpu": _field("/proc/cpuinfo", "model name") or platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "virtual": "hypervisor" in _field("/proc/cpuinfo", "flags").split(),
        "memory": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        "kernel": platform.release().split("-")[0],
        "disk": " on ".join(source) or "an unknown disk",
        "read_ahead_kib": _read_ahead(folder) or "unknown",
        "huge_pages": huge_pages.partition("[")[2].partition("]")[0] or "none",
        "root": os.geteuid() == 0,
        "disabled": os.environ.get("DMEM_DISABLE", ""),
    }


def _foreign_cpu_seconds():
    """Counts user time only: the kernel's threads also work for the benchmark."""
    user, nice = _read("/proc/stat").split()[1:3]
    own = sum(resource.getrusage(who).ru_utime
              for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return (int(user) + int(nice)) / os.sysconf("SC_CLK_TCK") - own


def _stolen_cpu_seconds():
    return int(_read("/proc/stat").split()[8]) / os.sysconf("SC_CLK_TCK")


class Load:
    """How many cores others have kept busy, on average, since this was made."""

    def __init__(self):
        self.started = time.monotonic()
        self.foreign = _foreign_cpu_seconds()
        self.stolen = _stolen_cpu_seconds()

    def seconds(self):
        return time.monotonic() - self.started

    def cores(self):
        return max(0.0, _foreign_cpu_seconds() - self.foreign) / self.seconds()

    def stolen_cores(self):
        """What a virtual machine was ready to use, and its host gave to others."""
        return (_stolen_cpu_seconds() - self.stolen) / self.seconds()


@contextmanager
def temporary_swap(folder):
    # In a session of its own, no signal for this process's group reaches the keeper.
    command = [Path(__file__).with_name("swap"), Path(folder, "swap"), str(SWAP_SIZE)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          start_new_session=True) as keeper:
        try:
            if not keeper.stdout.readline():
                raise OSError(f"cannot swap on a file in {folder}")
            yield
        finally:
            keeper.stdin.close()
            keeper.wait()
