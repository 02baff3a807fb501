"""A server of NumPy arrays. servers.py describes its requests."""

import sys

import numpy

LENGTH = 4096

arrays = []


def fill(size):
    random = numpy.random.default_rng(1)
    arrays.extend(random.integers(0, 1 << 20, LENGTH) for _ in range(size // (8 * LENGTH)))
    return 0


def read(first, count):
    return sum(int(arrays[i * 7919 % len(arrays)].sum()) for i in range(first, first + count))


def walk():
    return sum(int(array.sum()) for array in arrays)


for line in sys.stdin:
    name, *numbers = line.split()
    print({"fill": fill, "read": read, "walk": walk}[name](*map(int, numbers)), flush=True)
