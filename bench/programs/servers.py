"""The servers, and a client for each.

Each holds numbered records. `read` sums `count` of them, which lie far apart, and `walk` sums all.
"""

import os
import socket
import subprocess
import time
from pathlib import Path

from process import NotRun

HERE = Path(__file__).resolve().parent

# The system's own, which is the one that sees the system's NumPy.
PYTHON = "/usr/bin/python3"


def need(command, reason):
    try:
        subprocess.run(command, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        raise NotRun(reason) from None


def need_package(command, name):
    need(command, f"{name} is not installed; cmake/setup servers installs it")


class Server:
    def __init__(self, command, folder, **streams):
        self.process = subprocess.Popen(command, cwd=folder, **streams)

    def close(self):
        self.process.kill()
        self.process.wait()


class Script(Server):
    """A server of this folder, which answers each line of its input with one line."""

    def __init__(self, command, size, folder):
        super().__init__(command, folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.size = size

    def ask(self, request):
        print(request, file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline().strip()
        if not answer.isdigit():
            raise OSError(f"the server answered {request!r} with {answer!r}")
        return answer

    def fill(self):
        self.ask(f"fill {self.size}")

    def read(self, first, count):
        return self.ask(f"read {first} {count}")

    def walk(self):
        return self.ask("walk")


def numpy(prefix, size, folder):
    need_package([PYTHON, "-c", "import numpy"], "NumPy")
    return Script(prefix + [PYTHON, HERE / "arrays.py"], size, folder)


def node(prefix, size, folder):
    need_package(["node", "--version"], "Node")
    # The memory reducer would collect the whole heap as soon as the program is idle.
    options = ["--no-memory-reducer", f"--max-old-space-size={(3 * size >> 20) + 256}"]
    return Script(prefix + ["node", *options, HERE / "objects.js"], size, folder)


def java(prefix, size, folder):
    need_package(["javac", "-version"], "a JDK")
    options = ["-XX:-UsePerfData", f"-Xmx{(size * 5 // 4 >> 20) + 128}m"]
    return Script(prefix + ["java", *options, HERE / "Records.java"], size, folder)


class Redis(Server):
    VALUE_SIZE, RECORD_SIZE = 2000, 2150

    FILL = """
        for i = 0, ARGV[1] - 1 do
            local digests = redis.sha1hex(i) .. redis.sha1hex(-i - 1)
            redis.call('SET', 'key:' .. i, string.rep(digests, ARGV[2] / #digests))
        end
        return 0"""
    READ = """
        local sum = 0
        for i = ARGV[1], ARGV[1] + ARGV[2] - 1 do
            sum = sum + redis.call('BITCOUNT', 'key:' .. i * 7919 % ARGV[3])
        end
        return sum"""
    WALK = """
        local sum, cursor = 0, '0'
        repeat
            local found = redis.call('SCAN', cursor, 'COUNT', 1000)
            cursor = found[1]
            for _, key in ipairs(found[2]) do sum = sum + redis.call('BITCOUNT', key) end
        until cursor == '0'
        return sum"""

    def __init__(self, prefix, size, folder):
        need_package(["redis-server", "--version"], "Redis")
        self.count = size // self.RECORD_SIZE
        self.socket, self.replies = socket.socket(socket.AF_UNIX), None
        # A socket's path is short, so both sides name it from within the folder.
        os.chdir(folder)
        self.path = f"redis-{os.getpid()}.socket"
        options = ["--port", "0", "--unixsocket", self.path, "--save", ""]
        super().__init__(prefix + ["redis-server", *options], folder, stdin=subprocess.DEVNULL,
                         stdout=subprocess.DEVNULL)

    def evaluate(self, script, *arguments):
        words = [str(word) for word in ("EVAL", script, 0, *arguments)]
        request = f"*{len(words)}\r\n" + "".join(f"${len(word)}\r\n{word}\r\n" for word in words)
        self.socket.sendall(request.encode())
        reply = self.replies.readline().strip()
        if not reply.startswith(":"):
            raise OSError(f"Redis answered {reply!r}")
        return reply[1:]

    def fill(self):
        while self.socket.connect_ex(self.path) != 0:
            if self.process.poll() is not None:
                raise OSError(f"Redis ended with status {self.process.returncode}")
            time.sleep(0.01)
        self.replies = self.socket.makefile()
        self.evaluate(self.FILL, self.count, self.VALUE_SIZE)

    def read(self, first, count):
        return self.evaluate(self.READ, first, count, self.count)

    def walk(self):
        return self.evaluate(self.WALK)


SERVERS = {"redis": Redis, "numpy": numpy, "node": node, "java": java}
