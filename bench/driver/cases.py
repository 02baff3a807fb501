"""What is measured: each case, its methods, and the targets that it is held to."""

from schema import (FLOOR, GIB, KIB, MIB, MS, OURS, RIVAL, SECOND, US, Case, Contest, Method,
                    Missing, Table, Target, at_most, versus)

# Parameters of every worker. Times are nanoseconds.
DEFAULTS = dict(heats=5, pause=10 * MS, repeat=1, fresh=0)

# A p99 of fewer samples says too little to be held to a target.
TAIL_SAMPLES = 200

COSTS = ["CPU mean", "peak RSS max"]
TRAFFIC = ["read mean", "written mean"]
TOTAL = ["total p50", "total p99", "total n"]
VS_RAW = ("vs raw", "raw", "total p50")
GROUP_CALLS = ["create", "dmem_touch", "evict", "fault", "destroy"]
BYTE_CALLS = ["create", "evict", "fault"]


def medians(measures):
    return [f"{measure} p50" for measure in measures]


TABLES = {
    "tenants": Table("Tenants: a request to one of many SQLite databases",
                     ["request mean", "request p99", "warm p50", "cold p50", "cold p99", "cold n"]
                     + TRAFFIC + COSTS, ("vs RAM", "malloc", "request mean")),
    "latency": Table("Fault latency: the first touch's stall, and the total for all pages",
                     ["stall p50"] + TOTAL + COSTS, VS_RAW),
    "adaptive": Table("Adaptive loading: the time until the pages in use are read",
                      ["first p50"] + TOTAL + ["read p50"] + COSTS),
    "oversized": Table("A group that is larger than the working set",
                       ["access mean"] + TRAFFIC + COSTS),
    "order": Table("Eviction order", ["misses mean", "access mean", "access n", "CPU mean"]),
    "pages": Table("Bytes that need not move", ["written max", "read max", "RSS max"]),
    "fill": Table("Filling new memory", TOTAL + COSTS),
    "churn": Table("A store that has aged", TOTAL + ["on disk max"]),
    "store": Table("Compression, the RAM store and encryption",
                   ["evict p50", "load p50", "load n", "read mean", "on disk max",
                    "in RAM max", "one byte writes max", "CPU mean"]),
    "store-churn": Table("The space of a packed store whose pages keep changing",
                         ["taken max", "of LZ4's output p50", "of LZ4's output max"]),
    "one-page": Table("A fault that needs no disk", ["fault p50", "fault p99", "fault n"]),
    "programs": Table("Unmodified programs",
                      ["warm RSS max", "idle RSS max", "idle CPU mean", "idle traffic mean",
                       "first request p50", "first walk p50", "warm walk p50", "busy mean"]),
    "crowd": Table("Many faulting threads",
                   TOTAL + ["CPU mean", "pager's share p50", "pager's limit p50"], VS_RAW),
    "prefetch": Table("Faults during a prefetch",
                      ["idle p50", "idle p99", "prefetching p50", "prefetching p99",
                       "prefetching n"] + COSTS),
    "eviction": Table("Eviction", TOTAL + ["written max"] + COSTS, VS_RAW),
    "resident": Table("Resident groups", ["plain p50", "in groups p50", "in groups n"]),
    "game": Table("Game: frame times across level switches",
                  ["frame p50", "frame p99", "frame n", "lost per level p50", "lost per level max"]
                  + COSTS),
    "focus": Table("Focus switch", TOTAL + ["faults, reading max", "faults, writing max"] + COSTS,
                   VS_RAW),
    "map": Table("File map: a cold range that is declared, then read", TOTAL + COSTS, VS_RAW),
    "reads": Table("Cached reads", ["call p50", "call p99", "call n"] + COSTS),
    "stream": Table("A steady stream beside a memory hog",
                    ["call p50", "call p99", "call n", "stalls max"] + COSTS),
    "allocator": Table("Allocator", ["free and allocate p50", "free and allocate n"] + COSTS),
    "cache": Table("Block cache", ["hit p50", "hit n"] + COSTS),
    "groups": Table("Many groups: the median time of one call or fault",
                    medians(GROUP_CALLS + ["idle call"]) + ["create n", "peak RSS max"]),
    "bytes": Table("A large group: the median time for each MiB",
                   medians(["plain first touch"] + BYTE_CALLS) + ["fault n", "records max"]),
}


def ours(name, label, parameters=None, **settings):
    """The library with settings, named as their variables are but for the prefix."""
    return Method(name, label, OURS, dict(parameters or {}, method="directmemory"),
                  environment={f"DMEM_{key.upper()}": value for key, value in settings.items()})


LIBRARY = ours("directmemory", "DirectMemory")
ADAPTIVE = ours("adaptive", "DirectMemory, adaptive", loading="adaptive")
RAW_READ = Method("raw", "raw direct read", FLOOR, dict(workload="raw-read"), tunes=True)
RAW_FRESH = RAW_READ.having(fresh=1).but(name="raw-fresh", label="raw read into fresh pages",
                                         full_only=True)
MMAP = Method("mmap", "mmap", RIVAL, max_rounds=3)
MMAP_POPULATED = Method("mmap-populated", "mmap, populated", RIVAL, max_rounds=7)
MMAP_TUNED = Method("mmap-tuned", "mmap, advised, populated", RIVAL, tunes=True)
USERFAULTFD = Method("userfaultfd", "userfaultfd by page", RIVAL, dict(heats=1), full_only=True,
                     max_rounds=1, tunes=True)
SWAP = Method("swap", "swap", RIVAL, full_only=True)
SWAP_POPULATED = Method("swap-populated", "swap, advised, populated", RIVAL, full_only=True,
                        max_rounds=3)
SLOW_RIVALS = [MMAP, MMAP_POPULATED, USERFAULTFD, SWAP.but(max_rounds=1), SWAP_POPULATED]


def disk_speed(size, pause):
    """A raw read that only sets the speed for a target."""
    return RAW_READ.having(size=size, pause=pause, repeat=5, heats=3).but(
        shown=False, smoke=dict(size=2 * MIB))


# ---- Tenants ----

def tenants(name, rows, repeat, rivals, **more):
    return Case(
        name, "tenants", f"96 of 4 MiB in 96 MiB; rows a request: {rows}",
        dict(workload="tenants", tenants=96, size=4 * MIB + 64 * KIB, working_set=96 * MIB,
             rows=rows, repeat=repeat, pause=200 * US),
        dict(tenants=16, size=512 * KIB, working_set=4 * MIB, repeat=20, pause=0),
        [LIBRARY, ADAPTIVE.but(full_only=True), Method("malloc", "malloc, all in RAM", FLOOR)]
        + rivals, reference="malloc", **more)


def against_ram_and_disk(of):
    raw = of.raw_read(of("directmemory", "read mean"))
    return of("directmemory", "request mean") / (of("malloc", "request mean") + 1.2 * raw)


TENANTS = [
    tenants("tenants", 200, 250,
            [Method("reopen", "close and reopen", RIVAL, full_only=True), SWAP,
             Method("swap-advised", "swap, advised", RIVAL, full_only=True),
             disk_speed(4 * MIB, 200 * US)],
            rounds=4, quick_rounds=3, seconds=32, targets=[
                at_most("tenants, peak RSS", (96 + 32) * MIB, "peak RSS max"),
                at_most("tenants, read for a request", 1800 * KIB, "read mean"),
                at_most("tenants, written for a request", 150 * KIB, "written mean"),
                Target("tenants, mean, against RAM plus 1.2 raw reads of the bytes", "ratio", 1,
                       against_ram_and_disk),
                versus("tenants, cold p99, against swap", 1 / 5, "swap", "cold p99"),
                versus("tenants, cold p99, against advised swap", 1 / 5, "swap-advised",
                       "cold p99"),
                versus("adaptive tenants, 200 rows, against whole loading", 1.2, "directmemory",
                       "request mean", "adaptive")],
            contests=[Contest("96 SQLite databases in a quarter of their RAM: a request for 200 "
                              "rows", "request mean", floor="malloc", shown_in="summary readme")]),
    tenants("tenants-lookup", 1, 600, [SWAP], rounds=3, seconds=18, targets=[
                at_most("adaptive tenants, one row, read", 100 * KIB, "read mean", "adaptive"),
                versus("adaptive tenants, one row, against all in RAM", 20, "malloc",
                       "request mean", "adaptive"),
                versus("adaptive tenants, one row, against swap", 1, "swap", "request mean",
                       "adaptive")],
            contests=[Contest("those databases, loaded adaptively: a request for one row",
                              "request mean", "adaptive", floor="malloc",
                              shown_in="summary readme"),
                      Contest("SQLite databases, loaded whole: a request for one row",
                              "request mean", floor="malloc")]),
]


# ---- Loads ----

def load(name, label, size, methods, table="latency", smoke=None, parameters=None, **more):
    return Case(
        name, table, label,
        {**dict(workload="load", size=size, blocks=1, stream=0, percent=100, churn=0, first=0),
         **(parameters or {})},
        {"size": min(size, 4 * MIB), **(smoke or {})}, methods, **more)


def tail(label, method="directmemory"):
    """p99 over p50 is at most 2, or what a raw read into fresh pages has."""

    def spread(of, name):
        if of(name, "total n") < TAIL_SAMPLES:
            raise Missing
        return of(name, "total p99") / of(name, "total p50")

    return Target(f"{label}, p99 over p50, against 2 or a fresh raw read's", "ratio", 1,
                  lambda of: spread(of, method) / max(2, spread(of, "raw-fresh")))


def sampled(repeat):
    """Twenty rounds of these give a tail. `repeat` is for the fast rivals."""
    return [LIBRARY.having(repeat=10), RAW_READ.having(repeat=repeat), RAW_FRESH.having(repeat=10),
            MMAP_TUNED.having(repeat=repeat)]


def touch(size, **more):
    return Contest(f"one touch brings back {size}, and every page is read", floor="raw", **more)


LOADS = [
    load("block-64k", "64 KiB", 64 * KIB,
         sampled(5) + [rival.having(repeat=5) for rival in SLOW_RIVALS],
         rounds=20, quick_rounds=6, seconds=13, contests=[touch("64 KiB", shown_in="summary")],
         targets=[versus("64 KiB group, against the raw read", 1.4, "raw"), tail("64 KiB group")]),
    load("block-64k-busy", "64 KiB, with no pause before it", 64 * KIB,
         [LIBRARY, RAW_READ, MMAP, MMAP_TUNED], parameters=dict(repeat=100, pause=0),
         rounds=5, seconds=2, contests=[touch("64 KiB on a busy CPU")]),
    load("block-2m", "2 MiB", 2 * MIB,
         sampled(3) + [rival.having(repeat=3) for rival in SLOW_RIVALS],
         rounds=20, quick_rounds=6, seconds=14, contests=[touch("2 MiB", shown_in="summary")],
         targets=[versus("2 MiB group, against the raw read", 1.25, "raw"), tail("2 MiB group")]),
    load("block-64m", "64 MiB", 64 * MIB,
         sampled(2) + [ours("objects", "DirectMemory, small objects",
                            dict(blocks=0, repeat=10)).but(full_only=True)] + SLOW_RIVALS,
         rounds=20, quick_rounds=5, seconds=70,
         contests=[touch("64 MiB", shown_in="summary readme"),
                   Contest("the CPU time of bringing back 64 MiB", "CPU mean", floor="raw")],
         targets=[versus("64 MiB block, against the raw read", 1.1, "raw"), tail("64 MiB block"),
                  Target("64 MiB block, CPU time against wall time", "ratio", 0.7,
                         lambda of: of("directmemory", "CPU p50") / of("directmemory", "total p50")),
                  versus("64 MiB of small objects, against the raw read", 1.3, "raw",
                         method="objects"),
                  tail("64 MiB of small objects", "objects")]),
    load("block-1g", "1 GiB", GIB,
         [LIBRARY, RAW_READ, RAW_FRESH, MMAP_TUNED.having(heats=1)], parameters=dict(heats=2),
         rounds=5, seconds=24, contests=[touch("1 GiB", shown_in="summary")],
         targets=[versus("1 GiB block, against the raw read", 1.1, "raw"), tail("1 GiB block")]),
    load("scattered", "1,024 scattered blocks of 64 KiB", 64 * MIB,
         [LIBRARY, RAW_READ, MMAP_POPULATED, MMAP_TUNED, SWAP_POPULATED],
         smoke=dict(blocks=64), parameters=dict(blocks=1024, heats=2), rounds=11, seconds=7,
         contests=[touch("1,024 scattered blocks of 64 KiB")],
         targets=[versus("scattered blocks, against the raw read", 2.75, "raw"),
                  versus("scattered blocks, against the best mmap", 1,
                         "mmap-populated mmap-tuned")]),
    load("stream-group", "256 MiB with DMEM_GROUP_STREAM", 256 * MIB,
         [LIBRARY, RAW_READ.having(size=2 * MIB).but(label="raw direct read of 2 MiB",
                                                     smoke=dict(size=2 * MIB))],
         parameters=dict(stream=1), rounds=9, seconds=4,
         targets=[Target("first touch of a stream group, against a raw 2 MiB read", "ratio", 2,
                         lambda of: of("directmemory", "stall p50") / of("raw", "total p50"))]),
]


# ---- Adaptive loading and the eviction order ----

def order(name, label, groups, target):
    return Case(
        f"order-{name}", "order", label,
        dict(workload="order", pattern=name, groups=groups, room=16, size=MIB, steps=400,
             pause=200 * US),
        dict(size=256 * KIB, steps=20),
        [ours("lru", "LRU", eviction="lru"), ours("frequency", "frequency", eviction="frequency")],
        rounds=2, seconds=3.5, targets=[target])


def no_worse_than_lru(label):
    return Target(f"frequency, {label}, misses beyond LRU's", "share", 0.02,
                  lambda of: of("frequency", "misses mean") - of("lru", "misses mean"))


ADAPTING = [
    load("adaptive-whole", "all of 64 MiB, each time", 64 * MIB, [LIBRARY, ADAPTIVE], "adaptive",
         parameters=dict(first=1), rounds=15, seconds=3,
         targets=[versus("adaptive group, read whole, against whole loading", 1.25, "directmemory",
                         method="adaptive"),
                  Target("the same, the first time", "ratio", 2,
                         lambda of: of("adaptive", "first p50") / of("directmemory", "total p50"))]),
    load("adaptive-part", "the same scattered 5% of 64 MiB, from the third time on", 64 * MIB,
         [LIBRARY, ADAPTIVE, MMAP, MMAP_TUNED, SWAP.but(max_rounds=5)], "adaptive",
         parameters=dict(first=1, percent=5, heats=1), rounds=11, seconds=6,
         contests=[Contest("the same scattered 5% of an adaptive 64 MiB is read", ours="adaptive",
                           shown_in="summary")],
         targets=[at_most("a scattered 5% of 64 MiB, read", 0.08 * 64 * MIB, "read p50", "adaptive"),
                  versus("a scattered 5% of 64 MiB, against swap", 1 / 5, "swap",
                         method="adaptive")]),

    Case("oversized", "oversized", "256 MiB in 64 MiB; 90% of reads go to 8% of the pages",
         dict(workload="oversized", size=256 * MIB, working_set=64 * MIB, steps=100000,
              period=SECOND),
         dict(size=16 * MIB, working_set=4 * MIB, steps=100),
         [LIBRARY, SWAP], rounds=3, warm_up=3, seconds=13,
         contests=[Contest("a group of four times the working set: one skewed access",
                           "access mean", shown_in="summary")],
         targets=[at_most("oversized group, read for an access", 1.5 * KIB, "read mean"),
                  versus("oversized group, against swap", 1.5, "swap", "access mean")]),

    order("ring", "a ring of 20 groups, in room for 16", 20,
          at_most("frequency, a ring, misses", 0.5, "misses mean", "frequency")),
    order("scan", "10 hot groups, and two accesses in three scan 54 others", 64,
          at_most("frequency, hot groups and a scan, misses", 0.72, "misses mean", "frequency")),
    order("zipf", "64 groups, by Zipf's law", 64, no_worse_than_lru("Zipf's law")),
    order("moving", "10 hot groups of 64, which change every 200 accesses", 64,
          no_worse_than_lru("a hot set that moves")),
]


# ---- Bytes that need not move ----

def pages(shape, label, size, rivals, limits):
    return Case(
        shape, "pages", label, dict(workload="pages", shape=shape, size=size), dict(size=4 * MIB),
        [LIBRARY] + rivals, rounds=1, warm_up=0, seconds=1,
        targets=[at_most(f"{label}, {measure}", limit, f"{measure} max")
                 for measure, limit in limits.items()])


SMALL_PAGES = Method("small", "no library, small pages", FLOOR)
HUGE_PAGES = Method("huge", "no library, huge pages", FLOOR)

PAGES = [
    pages("sparse-block", "4 MiB of pages spread over 1 GiB", GIB, [SWAP],
          {"written": 8 * MIB, "RSS": 32 * MIB}),
    pages("sparse-allocation", "512 touched pages of a 1 GiB allocation", GIB,
          [SMALL_PAGES, HUGE_PAGES], {"RSS": 64 * MIB}),
    pages("reserved", "1 GiB that is only reserved", GIB, [], {"records": GIB / 1000}),
    pages("one-byte", "one changed byte in 8 MiB", 8 * MIB, [SWAP], {"written": 32 * KIB}),
    pages("freed-objects", "12 MiB of live objects, of 122", 400000 * 320, [],
          {"written": 24 * MIB, "read": 24 * MIB}),
    pages("discarded", "8 MiB kept of 64, the rest discarded", 64 * MIB, [SWAP],
          {"written": 8 * MIB + 64 * KIB, "read": 8 * MIB + 64 * KIB}),
    pages("forked", "8 MiB, unchanged, after a fork", 8 * MIB, [SWAP], {"written": 0}),
    Case("tenant-size", "pages", "each of 16 tenants' databases",
         dict(workload="tenant-size", tenants=16, size=4 * MIB + 64 * KIB, working_set=256 * MIB,
              rows=200),
         dict(tenants=2, size=512 * KIB),
         [LIBRARY, Method("malloc", "malloc", FLOOR)], rounds=1, warm_up=0, seconds=2,
         reference="malloc",
         targets=[versus("a tenant's RAM, against malloc", 1.1, "malloc", "RSS max"),
                  Target("a tenant in the store, against its RAM with malloc", "ratio", 1.1,
                         lambda of: of("directmemory", "written max") / of("malloc", "RSS max"))]),

    Case("fill", "fill", "a first write to each page of 256 MiB, in order",
         dict(workload="fill", size=256 * MIB), dict(size=4 * MIB),
         [LIBRARY, HUGE_PAGES, SMALL_PAGES.but(max_rounds=3)], rounds=9, seconds=3,
         targets=[versus("a dense fill, against plain huge pages", 1.2, "huge")]),

    load("churn", "loading 8 MiB", 8 * MIB,
         [LIBRARY, ours("aged", "the same, after 2,000 small changes",
                        dict(churn=2000)).but(smoke=dict(churn=10))], "churn",
         parameters=dict(repeat=5), rounds=7, seconds=10,
         targets=[versus("a load after 2,000 changes, against a new group's", 1.2, "directmemory",
                         method="aged"),
                  at_most("its 8 MiB on the disk", 16 * MIB, "on disk max", "aged")]),
]


# ---- The store's settings ----

LZ4 = ours("lz4", "lz4", compression="lz4")
RAM_STORE = ours("ram", "RAM store, lz4", ram_store="256M", disk_store="0")


def store(content, label, methods, **more):
    return Case(
        f"store-{content}", "store", label,
        dict(workload="store", content=content, size=64 * MIB, settle=1500 * MS),
        dict(size=2 * MIB, settle=0), [LIBRARY.but(label="plain")] + methods, rounds=7, **more)


def against_codec(label, method, figure):
    return Target(f"{label}, against LZ4's output", "ratio", 1.15,
                  lambda of: of(method, figure) / of("codec", "in RAM max"))


STORE = [
    store("sqlite", "64 MiB of SQLite's pages",
          [LZ4, ours("zstd", "zstd", compression="zstd"), RAM_STORE,
           ours("encrypted", "encrypted", encryption="on"),
           ours("both", "lz4, encrypted", compression="lz4", encryption="on"),
           Method("codec", "LZ4 alone, on one core", FLOOR, dict(workload="codec"))],
          seconds=12,
          contests=[Contest("64 MiB of SQLite's pages come back from the RAM store", "load p50",
                            "ram", floor="codec", shown_in="summary")],
          targets=[against_codec("space on the disk", "lz4", "on disk max"),
                   against_codec("space in the RAM store", "ram", "in RAM max"),
                   versus("load from the RAM store, against LZ4 alone", 1.3, "codec", "load p50",
                          "ram"),
                   versus("encrypted load, against plain", 1.5, "directmemory", "load p50",
                          "encrypted"),
                   versus("encrypted eviction, against plain", 1.5, "directmemory", "evict p50",
                          "encrypted"),
                   at_most("one changed byte, packed and encrypted, written", 64 * KIB,
                           "one byte writes max", "both")]),
    store("random", "64 MiB of random bytes", [LZ4], seconds=4,
          targets=[versus(f"lz4 on random bytes, {label}, against plain", limit, "directmemory",
                          figure, "lz4")
                   for label, limit, figure in [("load", 1.1, "load p50"),
                                                ("eviction", 1.3, "evict p50"),
                                                ("space", 1, "on disk max")]]),
    Case("store-churn", "store-churn", "128 MiB, after every 10 changes of up to a quarter",
         dict(workload="churn", content="sqlite", size=128 * MIB, steps=10, pause=0,
              settle=1500 * MS),
         dict(size=2 * MIB, steps=3, settle=0), [LZ4.but(label="on the disk, lz4"), RAM_STORE],
         rounds=2, seconds=14,
         targets=[at_most(f"space {where} after churn, against LZ4's output", 1.15,
                          "of LZ4's output max", method)
                  for where, method in [("on the disk", "lz4"), ("in the RAM store", "ram")]]),
    Case("one-page", "one-page", "one page",
         dict(workload="one-page", content="sqlite", size=64 * MIB, steps=32, idle=200 * MS),
         dict(size=2 * MIB, steps=4, idle=20 * MS),
         [ours("ram", "of an adaptive group, from the RAM store", loading="adaptive",
               ram_store="256M", disk_store="0"),
          ours("cooling", "that is cooling", dict(workload="cooling"))],
         rounds=7, seconds=3,
         targets=[versus("one page from the RAM store, against a cooling page", 1.25, "cooling",
                         "fault p50", "ram")]),
]


# ---- Unmodified programs ----

def program(name, label, seconds=34, shown_in="summary"):
    def idle_rss(of):
        return of("directmemory", "idle RSS max") / (
            0.02 * of("directmemory", "warm RSS max") + 16 * MIB)

    def first_walk(of):
        raw = of.raw_read(of("directmemory", "warm RSS max"))
        return of("directmemory", "first walk p50") / (
            of("directmemory", "warm walk p50") + 2 * raw)

    return Case(
        name, "programs", label,
        dict(workload="program", program=name, size=GIB, idle=4 * SECOND, busy=3 * SECOND,
             watch=2 * SECOND),
        dict(size=64 * MIB, idle=2 * SECOND, busy=100 * MS, watch=200 * MS),
        [LIBRARY.but(label="dmemctl run"), Method("memory", "all in RAM", FLOOR), SWAP,
         disk_speed(64 * MIB, 0)],
        rounds=1, warm_up=0, seconds=seconds, reference="memory", in_smoke=False,
        contests=[Contest(f"{label} with 1 GiB, after idling: a walk of all its data",
                          "first walk p50", floor="memory", shown_in=shown_in),
                  Contest(f"{label} with 1 GiB, after idling: a small request",
                          "first request p50", floor="memory"),
                  Contest(f"{label} with 1 GiB: its RAM while it is idle", "idle RSS max",
                          floor="memory", shown_in=shown_in if "readme" in shown_in else "")],
        targets=[Target(f"{label}, idle RSS, against 2% plus 16 MiB", "ratio", 1, idle_rss),
                 at_most(f"{label}, idle CPU", 0.005, "idle CPU mean"),
                 at_most(f"{label}, idle disk traffic", 0, "idle traffic mean"),
                 versus(f"{label}, first request, against swap", 1.5, "swap", "first request p50"),
                 Target(f"{label}, first walk, against warm plus 2 raw reads", "ratio", 1,
                        first_walk),
                 versus(f"{label}, first walk, against swap", 1 / 5, "swap", "first walk p50"),
                 versus(f"{label}, busy, against a plain run", 1.03, "memory", "busy mean")])


PROGRAMS = [program("redis", "Redis", 52, "summary readme"), program("numpy", "Python with NumPy"),
            program("node", "Node"), program("java", "Java")]


# ---- Threads, and work in the background ----

def crowd(name, each, label, more=()):
    return Case(
        name, "crowd", f"32 threads, each with a group of {label}",
        dict(workload="crowd", threads=32, size=32 * each, stream=0, heats=2, apart=0),
        dict(threads=4, size=4 * each), [LIBRARY, *more, RAW_READ, MMAP_TUNED], rounds=15,
        seconds=8,
        contests=[Contest(f"32 threads each bring back {label}", floor="raw")],
        targets=[at_most(f"32 threads with {label} each, the pager thread's share of CPU", 0.2,
                         "pager's share p50")])


BACKGROUND = [
    crowd("crowd-2m", 2 * MIB, "2 MiB",
          [ours("apart", "DirectMemory, a mapping for each", dict(apart=1))]),
    crowd("crowd-64k", 64 * KIB, "64 KiB"),

    Case("prefetch", "prefetch", "64 KiB groups beside a prefetch of 1 GiB",
         dict(workload="prefetch", size=GIB, groups=256, small=64 * KIB, pause=MS),
         dict(size=8 * MIB, groups=8),
         [LIBRARY, Method("raw", "raw direct reads", FLOOR, dict(workload="raw-prefetch"))],
         rounds=3, warm_up=0, seconds=7,
         targets=[Target("64 KiB fault during a prefetch, p99, against its idle median", "ratio",
                         10, lambda of: of("directmemory", "prefetching p99")
                         / of("directmemory", "idle p50"))]),

    Case("evict-dirty", "eviction", "64 MiB, all changed",
         dict(workload="evict", size=64 * MIB, dirty=1, heats=2), dict(size=4 * MIB),
         [LIBRARY, Method("raw", "raw direct write", FLOOR, dict(workload="raw-write"),
                          tunes=True)],
         rounds=11, seconds=4,
         targets=[versus("evicting 64 MiB, dirty, against the raw write", 1.3, "raw")]),
    Case("evict-clean", "eviction", "64 MiB, unchanged",
         dict(workload="evict", size=64 * MIB, dirty=0), dict(size=4 * MIB), [LIBRARY],
         rounds=11, seconds=1,
         targets=[at_most("evicting 64 MiB, clean, written", 0, "written max")]),

    Case("resident", "resident", "500,000 random updates in 256 MiB",
         dict(workload="resident", size=256 * MIB, groups=64, steps=500000),
         dict(size=4 * MIB, groups=4, steps=10000), [LIBRARY], rounds=51, seconds=4,
         targets=[Target("work on resident groups, against plain memory", "ratio", 1.01,
                         lambda of: of("directmemory", "in groups p50")
                         / of("directmemory", "plain p50"))]),

    Case("game", "game", "4 levels of 64 MiB, 120 frames a second",
         dict(workload="game", size=64 * MIB, frames=24, period=8333 * US, prefetch=0, stream=0,
              heats=1),
         dict(size=4 * MIB, frames=10, period=2 * MS),
         [LIBRARY,
          ours("directmemory-stream", "DirectMemory, stream groups", dict(stream=1)).but(
              max_rounds=1),
          ours("directmemory-prefetch", "DirectMemory, prefetched", dict(prefetch=1)),
          Method("memory", "all in RAM", FLOOR),
          Method("read-prefetch", "direct read, prefetched", RIVAL,
                 dict(method="read", prefetch=1), max_rounds=1),
          MMAP.but(max_rounds=1), MMAP_TUNED,
          MMAP_TUNED.having(method="mmap-tuned", prefetch=1).but(name="mmap-prefetch",
                                                                 label="mmap, prefetched"),
          SWAP_POPULATED.but(max_rounds=1)],
         rounds=2, warm_up=0, seconds=22, reference="memory",
         contests=[Contest("a game switches to a level of 64 MiB: time lost", "lost per level p50",
                           rivals="mmap mmap-tuned swap-populated", shown_in="summary"),
                   Contest("a game that prefetches its next level: frame p99", "frame p99",
                           "directmemory-prefetch", floor="memory")],
         targets=[versus("game with a prefetch, frame p99, against prefetched mmap", 2,
                         "mmap-prefetch", "frame p99", "directmemory-prefetch"),
                  versus("game without, time lost, against the best mmap", 1, "mmap mmap-tuned",
                         "lost per level p50")]),

    Case("focus", "focus", "256 MiB of preserved state in 16 groups",
         dict(workload="focus", size=256 * MIB, groups=16, heats=2), dict(size=8 * MIB, groups=4),
         [LIBRARY, RAW_READ], rounds=7, quick_rounds=5, seconds=5,
         targets=[versus("focus switch, against the raw read", 1.5, "raw"),
                  at_most("faults in the frames that read it afterwards", 0,
                          "faults, reading max")]),
]


# ---- Files, the allocator and the block cache ----

def allocator(name, label, threads, **more):
    figure = "free and allocate p50"
    return Case(
        name, "allocator", label,
        dict(workload="alloc", threads=threads, objects=10000, steps=1000000), dict(steps=20000),
        [LIBRARY, Method("malloc", "glibc malloc", RIVAL)], rounds=7, seconds=2,
        contests=[Contest(f"freeing and allocating, {label}", figure)],
        targets=[versus(f"allocator, {label}, against malloc", 2, "malloc", figure)], **more)


def cache(name, label, threads, limit, **more):
    return Case(
        name, "cache", label,
        dict(workload="cache", threads=threads, blocks=16384, size=4 * KIB, steps=500000,
             reorder=0),
        dict(blocks=512, steps=20000),
        [LIBRARY.but(label="DirectMemory, hold and unhold"),
         ours("directmemory-mru", "the same, with MAKE_MRU", dict(reorder=1)),
         Method("table", "hash table under a mutex", RIVAL)],
        rounds=7, seconds=3, contests=[Contest(f"a hit in the block cache, {label}", "hit p50")],
        targets=[versus(f"cache hit, {label}, against a hash table", limit, "table", "hit p50")],
        **more)


FRONT_ENDS = [
    load("map-cold", "64 MiB", 64 * MIB,
         [Method("directmemory", "dmem_map_read", OURS, dict(method="directmemory-map")),
          RAW_READ, MMAP_POPULATED, MMAP_TUNED], "map",
         parameters=dict(heats=2), rounds=9, quick_rounds=5, seconds=5,
         contests=[Contest("a cold 64 MiB of a file is mapped and read", floor="raw")],
         targets=[versus("cold map range, against populated mmap", 1 / 2, "mmap-populated"),
                  versus("cold map range, against advised and populated mmap", 1 / 2,
                         "mmap-tuned")]),

    Case("reads-warm", "reads", "100 bytes at random in 16 MiB",
         dict(workload="reads", size=16 * MIB, record=100, repeat=100), dict(size=2 * MIB),
         [LIBRARY.but(label="dmem_file_read"), Method("pread", "pread", RIVAL)],
         rounds=9, quick_rounds=5, seconds=1,
         contests=[Contest("reading 100 bytes of a cached file", "call p50", shown_in="summary")],
         targets=[versus("warm 100-byte reads, against pread", 1 / 3, "pread", "call p50")]),

    Case("stream-hog", "stream", "256 KiB every 2 ms, 128 MiB through a working set of 64 MiB",
         dict(workload="stream", size=128 * MIB, record=256 * KIB, period=2 * MS, run_up=8 * MIB,
              working_set=64 * MIB),
         dict(size=8 * MIB, period=200 * US, run_up=MIB, working_set=16 * MIB),
         [LIBRARY.but(label="dmem_file_read"),
          Method("pread", "pread, page cache unlimited", RIVAL, full_only=True),
          Method("pread-direct", "pread, direct", RIVAL, full_only=True)],
         rounds=1, quick_rounds=1, warm_up=0, seconds=5,
         contests=[Contest("reading 256 KiB of a steady stream", "call p50")],
         targets=[at_most("stalls of a stream beside a memory hog", 0, "stalls max")]),

    allocator("alloc", "one thread", 1, quick_rounds=5),
    allocator("alloc-threads", "two threads in one group", 2),

    cache("cache-hit", "one thread", 1, 1.5, quick_rounds=5),
    cache("cache-threads", "two threads", 2, 2),
]


# ---- Scale ----

def growth(label, measures):
    return [versus(f"{measure}, {label}", 1.5, "small", f"{measure} p50", "large")
            for measure in measures]


SCALE = [
    Case("many-groups", "groups", "among groups of a page",
         dict(workload="groups", repeat=200), dict(repeat=20),
         [ours("small", "10,000 groups", dict(groups=10000)).but(smoke=dict(groups=100)),
          ours("large", "100,000 groups", dict(groups=100000)).but(smoke=dict(groups=1000))],
         rounds=5, seconds=20,
         targets=[at_most("creating a group with a block", 29 * US, "create p50", "small"),
                  at_most("dmem_touch", 1.1 * US, "dmem_touch p50", "small")]
         + growth("100,000 groups against 10,000", GROUP_CALLS)),
    Case("many-bytes", "bytes", "one group", dict(workload="bytes", settle=2500 * MS),
         dict(settle=0),
         [ours("small", "1 GiB", dict(size=GIB)).but(smoke=dict(size=2 * MIB)),
          ours("large", "10 GiB", dict(size=10 * GIB)).but(smoke=dict(size=8 * MIB))],
         rounds=1, warm_up=0, seconds=22,
         targets=growth("per byte, 10 GiB against 1 GiB", BYTE_CALLS)
         + [at_most("records of a 10 GiB group", 0.005 * 10 * GIB + 5120 * KIB, "records max",
                    "large")]),
]

CASES = TENANTS + LOADS + ADAPTING + PAGES + STORE + BACKGROUND + FRONT_ENDS + PROGRAMS + SCALE
