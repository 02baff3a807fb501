"""A server's memory, CPU time and disk traffic as the kernel reports them, and swapping it out."""

import ctypes
import errno
import os
import re
import time
from array import array
from pathlib import Path

PAGE = os.sysconf("SC_PAGE_SIZE")
MIB = 1 << 20

# The call has this number on every architecture, and no wrapper before glibc 2.36.
SYS_PROCESS_MADVISE, MADV_PAGEOUT = 440, 21
PAGEMAP_SWAPPED = 1 << 62

libc = ctypes.CDLL(None, use_errno=True)


class NotRun(Exception):
    """The machine cannot run this method."""


def _number(path, key):
    return int(re.search(rf"^{key}:\s*(\d+)", Path(path).read_text(), re.MULTILINE)[1])


def _meminfo(key):
    return _number("/proc/meminfo", key) << 10


def need(key, size, what):
    if _meminfo(key) < size:
        raise NotRun(f"needs {size // MIB} MiB of {what}")


def anonymous_rss(pid):
    return _number(f"/proc/{pid}/smaps_rollup", "Anonymous") << 10


def disk_traffic(pid):
    return sum(_number(f"/proc/{pid}/io", key) for key in ("read_bytes", "write_bytes"))


def cpu_time(pid):
    clock = ctypes.c_int()
    if error := libc.clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(error, os.strerror(error))
    return time.clock_gettime_ns(clock.value)


def _anonymous_ranges(pid):
    """In pieces, since one call of process_madvise takes less than 2 GiB."""
    for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
        addresses, access, _, _, inode = line.split()[:5]
        if access == "rw-p" and inode == "0":
            start, end = (int(address, 16) for address in addresses.split("-"))
            for piece in range(start, end, 256 * MIB):
                yield piece, min(end - piece, 256 * MIB)


def _page_out(pid):
    pidfd = os.pidfd_open(pid)
    try:
        for piece in _anonymous_ranges(pid):
            arguments = [ctypes.c_long(pidfd), (ctypes.c_size_t * 2)(*piece), ctypes.c_long(1),
                         ctypes.c_long(MADV_PAGEOUT), ctypes.c_long(0)]
            failed = libc.syscall(ctypes.c_long(SYS_PROCESS_MADVISE), *arguments) < 0
            # A range may have been unmapped meanwhile, or be locked.
            if failed and ctypes.get_errno() not in (errno.ENOMEM, errno.EINVAL):
                raise NotRun(f"process_madvise: {os.strerror(ctypes.get_errno())}")
    finally:
        os.close(pidfd)


def _map_swapped_pages(pid):
    with open(f"/proc/{pid}/pagemap", "rb", 0) as pagemap, open(f"/proc/{pid}/mem", "rb", 0) as mem:
        for start, size in _anonymous_ranges(pid):
            entries = array("Q", os.pread(pagemap.fileno(), size // PAGE * 8, start // PAGE * 8))
            for number, entry in enumerate(entries):
                if entry & PAGEMAP_SWAPPED:
                    os.pread(mem.fileno(), 1, start + number * PAGE)


def swap_out(pid):
    """A page that had to be written stays in the swap cache. Mapped again, it can be freed."""
    allowed = _meminfo("SwapCached") + anonymous_rss(pid) // 20
    for _ in range(3):
        _page_out(pid)
        deadline = time.monotonic() + 10
        while _meminfo("Writeback") > MIB and time.monotonic() < deadline:
            time.sleep(0.01)
        if _meminfo("SwapCached") <= allowed:
            return
        _map_swapped_pages(pid)
    raise NotRun("not cold: the pages stayed in the swap cache")
