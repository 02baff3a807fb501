"""Runs one method on one unmodified server. It speaks to the driver as worker/worker.c does."""

import sys
import time
from contextlib import closing

import process
import servers

SECOND = 1000 ** 3

# The records that one step of the busy phase reads, and the one that the small request does.
BATCH, RECORD = 200, 7


def sample(measure, value):
    print(f"sample {value} {measure}")


def timed(measure, request, *arguments):
    start = time.perf_counter_ns()
    answer = request(*arguments)
    sample(measure, time.perf_counter_ns() - start)
    print(f"answer {answer}")


def keep_busy(server, duration):
    start = time.perf_counter_ns()
    steps = 0
    while time.perf_counter_ns() - start < duration:
        server.read(steps * BATCH, BATCH)
        steps += 1
    sample("busy", (time.perf_counter_ns() - start) / (steps * BATCH))


def watch_idle(pid, duration):
    cpu, traffic = process.cpu_time(pid), process.disk_traffic(pid)
    time.sleep(duration / SECOND)
    sample("idle CPU", (process.cpu_time(pid) - cpu) / duration)
    sample("idle traffic", (process.disk_traffic(pid) - traffic) * SECOND / duration)


def run_round(server, method, idle, busy, watch):
    pid = server.process.pid
    server.walk()  # it has idled while the others took their turns
    timed("warm walk", server.walk)
    sample("warm RSS", process.anonymous_rss(pid))
    if method != "swap":
        keep_busy(server, busy)

    if method == "swap":
        process.swap_out(pid)
    else:
        time.sleep((2 * idle if method == "directmemory" else watch / 10) / SECOND)
    sample("idle RSS", process.anonymous_rss(pid))
    if method != "swap":
        watch_idle(pid, watch if method == "directmemory" else watch / 2)
    timed("first request", server.read, RECORD, 1)
    timed("first walk", server.walk)


def next_round():
    print("ready", flush=True)
    return sys.stdin.readline()


def main():
    parameters = dict(argument.split("=", 1) for argument in sys.argv[1:])
    method, size, idle = parameters["method"], int(parameters["size"]), int(parameters["idle"])
    prefix = []
    # The three methods' servers live side by side, and a collector needs room.
    process.need("MemAvailable", 5 * size, "free memory")
    if method == "swap":
        process.need("SwapFree", 3 * size, "free swap; see --with-swap")
    elif method == "directmemory":
        prefix = [parameters["dmemctl"], "run", "--idle", f"{idle // 1000 ** 2}ms", "--"]
        servers.need(prefix + ["true"], "dmemctl run does not work here; see dmemctl doctor")

    with closing(servers.SERVERS[parameters["program"]](prefix, size, parameters["dir"])) as server:
        server.fill()
        # Once is enough for a compiler at run time to have seen both kinds of request.
        server.walk()
        server.read(0, 50 * BATCH)
        while next_round():
            run_round(server, method, idle, int(parameters["busy"]), int(parameters["watch"]))


if __name__ == "__main__":
    try:
        main()
    except process.NotRun as reason:
        print(f"not-run {reason}")
    except OSError as error:
        sys.exit(f"dmem-bench: {error}")
