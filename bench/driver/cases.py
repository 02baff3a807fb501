"""What is measured: each case, its methods, and the targets that it is held to."""

from dataclasses import dataclass, field

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
US, MS = 1000, 1000 * 1000

# Parameters of every worker. Times are nanoseconds.
DEFAULTS = dict(heats=7, pause=10 * MS, repeat=1)

# Measures are times unless they are listed here.
BYTES = {"peak RSS", "written", "data", "records"}
COUNTS = {"faults, reading", "faults, writing", "stalls"}


@dataclass
class Method:
    name: str
    label: str
    parameters: dict = field(default_factory=dict)  # `method` defaults to the name
    smoke: dict = field(default_factory=dict)
    full_only: bool = False
    max_rounds: int = 1000  # for the slowest rivals


@dataclass
class Figure:
    """A statistic of a measure: the least of it among the methods named."""

    methods: str
    measure: str
    statistic: str = "p50"


@dataclass
class Target:
    """`figure` is at most `limit`, or at most `limit` times `baseline`."""

    label: str
    figure: Figure
    limit: float
    baseline: Figure = None
    full_only: bool = False


@dataclass
class Case:
    name: str
    table: str
    label: str
    parameters: dict
    smoke: dict  # what --smoke changes
    methods: list
    measures: list
    targets: list
    rounds: int
    full_only: bool = True
    warm_up: int = 1  # rounds that are not counted
    reference: str = None  # the method whose answers the others must give


TABLES = {
    "tenants": "Tenants: query latency of SQLite databases that take four times the RAM allowed",
    "latency": "Fault latency: the stall of the first touch, and the total until all pages are read",
    "prefetch": "Faults during a prefetch",
    "eviction": "Eviction",
    "resident": "Resident groups",
    "scale": "Scale",
    "game": "Game: frame times across level switches",
    "focus": "Focus switch",
    "map": "File map: a cold range that is declared, then read",
    "reads": "Cached reads",
    "stream": "A steady stream beside a memory hog",
    "allocator": "Allocator",
    "cache": "Block cache",
}

OURS = Method("directmemory", "DirectMemory")
RAW_READ = Method("raw", "raw direct read", dict(workload="raw-read"))
MMAP = Method("mmap", "mmap", max_rounds=7)
MMAP_POPULATED = Method("mmap-populated", "mmap, populated", max_rounds=11)
MMAP_TUNED = Method("mmap-tuned", "mmap, advised, populated")
USERFAULTFD = Method("userfaultfd", "userfaultfd by page", max_rounds=3)
SWAP = Method("swap", "swap", full_only=True, max_rounds=3)
SWAP_POPULATED = Method("swap-populated", "swap, advised, populated", full_only=True, max_rounds=5)
RIVALS = [RAW_READ, MMAP, MMAP_POPULATED, MMAP_TUNED, USERFAULTFD, SWAP, SWAP_POPULATED]


def versus(label, limit, rivals, measure="total", statistic="p50", **more):
    """The target that the library's figure is at most `limit` times the best rival's."""
    ours = Figure("directmemory", measure, statistic)
    return Target(label, ours, limit, Figure(rivals, measure, statistic), **more)


def tenants(name, count, rows, targets, **more):
    return Case(
        name, "tenants", f"{count} of 4 MiB in {count} MiB; rows a query: {rows}",
        dict(workload="tenants", tenants=count, size=4 * MIB + 64 * KIB, working_set=count * MIB,
             rows=rows, repeat=250, pause=200 * US),
        dict(tenants=32, size=512 * KIB, working_set=4 * MIB, repeat=30, pause=0),
        [OURS,
         Method("malloc", "malloc, all in RAM"),
         Method("reopen", "close and reopen", full_only=True),
         Method("swap", "swap", full_only=True),
         Method("swap-advised", "swap, advised", full_only=True)],
        ["warm", "cold"], targets, reference="malloc", **more)


def load(name, label, size, methods, targets, rounds, full_only=True, smoke=None, **parameters):
    return Case(
        name, "latency", label,
        dict(dict(workload="load", size=size, blocks=1, stream=0), **parameters),
        dict(size=min(size, 4 * MIB), **(smoke or {})),
        methods, ["stall", "total"], targets, rounds, full_only)


def growth(label, measures):
    return [Target(f"{measure}, {label}", Figure("large", measure), 1.5, Figure("small", measure))
            for measure in measures]


def allocator(name, label, threads, full_only):
    measure = "free and allocate"
    return Case(
        name, "allocator", label,
        dict(workload="alloc", threads=threads, objects=10000, steps=1000000), dict(steps=20000),
        [OURS, Method("malloc", "glibc malloc")], [measure],
        [versus(f"allocator, {label}, against malloc", 2, "malloc", measure)], 11, full_only)


def cache(name, label, threads, full_only):
    return Case(
        name, "cache", label,
        dict(workload="cache", threads=threads, blocks=16384, size=4 * KIB, steps=1000000,
             reorder=0),
        dict(blocks=512, steps=20000),
        [Method("directmemory", "DirectMemory, hold and unhold"),
         Method("directmemory-mru", "the same, with MAKE_MRU",
                dict(method="directmemory", reorder=1)),
         Method("table", "hash table under a mutex")],
        ["hit"], [versus(f"cache hit, {label}, against a hash table", 2, "table", "hit")],
        11, full_only)


GROUP_CALLS = ["create", "dmem_touch", "evict", "fault", "destroy"]
BYTE_CALLS = ["create", "evict", "fault"]

CASES = [
    tenants("tenants", 64, 200,
            [Target("tenants, peak RSS", Figure("directmemory", "peak RSS"), (64 + 32) * MIB),
             versus("tenants, cold p99, against swap", 1 / 5, "swap", "cold", "p99",
                    full_only=True),
             versus("tenants, cold p99, against advised swap", 1 / 5, "swap-advised", "cold", "p99",
                    full_only=True)],
            rounds=6, full_only=False),
    tenants("tenants-lookup", 32, 1, [], rounds=2),

    load("block-64k", "64 KiB", 64 * KIB, [OURS] + RIVALS,
         [versus("64 KiB group, against the raw read", 1.6, "raw")],
         rounds=7, full_only=False, repeat=15),
    load("block-64k-busy", "64 KiB, with no pause before it", 64 * KIB,
         [OURS, RAW_READ, MMAP, MMAP_POPULATED], [], rounds=7, repeat=100, pause=0),
    load("block-2m", "2 MiB", 2 * MIB, [OURS] + RIVALS, [], rounds=7, full_only=False, repeat=5),
    load("block-64m", "64 MiB", 64 * MIB, [OURS] + RIVALS,
         [versus("64 MiB block, against the raw read", 1.25, "raw")], rounds=21, full_only=False),
    load("block-1g", "1 GiB", GIB,
         [OURS, RAW_READ, Method("mmap-populated", MMAP_POPULATED.label, max_rounds=3),
          Method("mmap-tuned", MMAP_TUNED.label, dict(heats=1), max_rounds=3),
          Method("swap-populated", SWAP_POPULATED.label, max_rounds=1)],
         [versus("1 GiB block, against the raw read", 1.15, "raw")], rounds=7),
    load("objects", "64 MiB of small objects", 64 * MIB, [OURS, RAW_READ],
         [versus("64 MiB of small objects, against the raw read", 1.3, "raw")],
         rounds=21, blocks=0),
    load("scattered", "1,024 scattered blocks of 64 KiB", 64 * MIB, [OURS] + RIVALS,
         [versus("scattered blocks, against the raw read", 2.75, "raw"),
          versus("scattered blocks, against the best mmap", 1, "mmap-populated mmap-tuned")],
         rounds=15, smoke=dict(blocks=64), blocks=1024),
    load("stream-group", "256 MiB with DMEM_GROUP_STREAM", 256 * MIB,
         [OURS, Method("raw", "raw direct read of 2 MiB",
                       dict(workload="raw-read", size=2 * MIB), dict(size=2 * MIB))],
         [Target("first touch of a stream group, against a raw 2 MiB read",
                 Figure("directmemory", "stall"), 2, Figure("raw", "total"))],
         rounds=21, stream=1),

    Case("prefetch", "prefetch", "64 KiB groups beside a prefetch of 1 GiB",
         dict(workload="prefetch", size=GIB, groups=256, small=64 * KIB, pause=MS),
         dict(size=8 * MIB, groups=8),
         [OURS, Method("raw", "raw direct reads", dict(workload="raw-prefetch"))],
         ["idle", "prefetching"],
         [Target("64 KiB fault during a prefetch, p99, against its idle median",
                 Figure("directmemory", "prefetching", "p99"), 10, Figure("directmemory", "idle"))],
         rounds=6),

    Case("evict-dirty", "eviction", "64 MiB, all changed",
         dict(workload="evict", size=64 * MIB, dirty=1), dict(size=4 * MIB),
         [OURS, Method("raw", "raw direct write", dict(workload="raw-write"))],
         ["total", "written"],
         [versus("evicting 64 MiB, dirty, against the raw write", 1.3, "raw")], rounds=15),
    Case("evict-clean", "eviction", "64 MiB, unchanged",
         dict(workload="evict", size=64 * MIB, dirty=0), dict(size=4 * MIB),
         [OURS], ["total", "written"],
         [Target("evicting 64 MiB, clean, written", Figure("directmemory", "written", "max"), 0)],
         rounds=15),

    Case("resident", "resident", "500,000 random updates in 256 MiB",
         dict(workload="resident", size=256 * MIB, groups=64, steps=500000),
         dict(size=4 * MIB, groups=4, steps=10000),
         [OURS], ["plain", "in groups"],
         [Target("work on resident groups, against plain memory",
                 Figure("directmemory", "in groups"), 1.01, Figure("directmemory", "plain"))],
         rounds=101),

    Case("many-groups", "scale", "one call or fault, among groups of a page",
         dict(workload="groups", repeat=200), dict(repeat=20),
         [Method("small", "10,000 groups", dict(groups=10000), dict(groups=100)),
          Method("large", "100,000 groups", dict(groups=100000), dict(groups=1000))],
         GROUP_CALLS, growth("100,000 groups against 10,000", GROUP_CALLS), rounds=10),
    Case("many-bytes", "scale", "for each MiB of one group",
         dict(workload="bytes"), {},
         [Method("small", "1 GiB", dict(size=GIB), dict(size=2 * MIB)),
          Method("large", "10 GiB", dict(size=10 * GIB), dict(size=8 * MIB))],
         ["plain first touch"] + BYTE_CALLS,
         growth("per byte, 10 GiB against 1 GiB", BYTE_CALLS)
         + [Target("records of a 10 GiB group", Figure("large", "records", "max"),
                   10 * GIB // 1000)],
         rounds=3),

    Case("game", "game", "4 levels of 64 MiB, 120 frames a second",
         dict(workload="game", size=64 * MIB, frames=24, period=8333 * US, prefetch=0, stream=0),
         dict(size=4 * MIB, frames=10, period=2 * MS),
         [OURS,
          Method("directmemory-stream", "DirectMemory, stream groups",
                 dict(method="directmemory", stream=1)),
          Method("directmemory-prefetch", "DirectMemory, prefetched",
                 dict(method="directmemory", prefetch=1)),
          Method("memory", "all in RAM"),
          Method("read", "direct read at the switch"),
          Method("read-prefetch", "direct read, prefetched", dict(method="read", prefetch=1)),
          MMAP, MMAP_TUNED,
          Method("mmap-prefetch", "mmap, prefetched",
                 dict(method="mmap-tuned", prefetch=1)),
          Method("swap", "swap", max_rounds=1), SWAP_POPULATED],
         ["frame", "lost per level"], [], rounds=2, warm_up=0, reference="memory"),

    Case("focus", "focus", "256 MiB of preserved state in 16 groups",
         dict(workload="focus", size=256 * MIB, groups=16), dict(size=8 * MIB, groups=4),
         [OURS, RAW_READ], ["total", "faults, reading", "faults, writing"],
         [versus("focus switch, against the raw read", 1.5, "raw"),
          Target("faults in the frames that read it afterwards",
                 Figure("directmemory", "faults, reading", "max"), 0)],
         rounds=9, full_only=False),

    Case("map-cold", "map", "64 MiB",
         dict(workload="load", size=64 * MIB, blocks=1), dict(size=4 * MIB),
         [Method("directmemory", "dmem_map_read", dict(method="directmemory-map")),
          RAW_READ, MMAP_POPULATED, MMAP_TUNED],
         ["stall", "total"],
         [versus("cold map range, against populated mmap", 1 / 2, "mmap-populated"),
          versus("cold map range, against advised and populated mmap", 1 / 2, "mmap-tuned")],
         rounds=11, full_only=False),

    Case("reads-warm", "reads", "100 bytes at random in 16 MiB",
         dict(workload="reads", size=16 * MIB, record=100, repeat=100), dict(size=2 * MIB),
         [Method("directmemory", "dmem_file_read"), Method("pread", "pread")], ["read"],
         [versus("warm 100-byte reads, against pread", 1 / 3, "pread", "read")],
         rounds=9, full_only=False),

    Case("stream-hog", "stream", "256 KiB every 2 ms, 128 MiB through a working set of 64 MiB",
         dict(workload="stream", size=128 * MIB, record=256 * KIB, period=2 * MS, run_up=8 * MIB,
              working_set=64 * MIB),
         dict(size=8 * MIB, period=200 * US, run_up=MIB, working_set=16 * MIB),
         [Method("directmemory", "dmem_file_read"),
          Method("pread", "pread, page cache unlimited", full_only=True),
          Method("pread-direct", "pread, direct", full_only=True)],
         ["read", "stalls"],
         [Target("stalls of a stream beside a memory hog",
                 Figure("directmemory", "stalls", "max"), 0)],
         rounds=2, full_only=False, warm_up=0),

    allocator("alloc", "one thread", 1, full_only=False),
    allocator("alloc-threads", "two threads in one group", 2, full_only=True),

    cache("cache-hit", "one thread", 1, full_only=False),
    cache("cache-threads", "two threads", 2, full_only=True),
]
