"""The words that cases.py is written in.

A *measure* is something that a worker samples, and a *figure* is a measure with a statistic, as in
"total p50". The statistics are n, p50, p99, max and mean.
"""

from dataclasses import dataclass, field, replace
from typing import Callable

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
US, MS, SECOND = 1000, 1000 ** 2, 1000 ** 3

# Any other measure is a time, in nanoseconds.
UNITS = {
    **dict.fromkeys(["peak RSS", "RSS", "warm RSS", "idle RSS", "read", "written", "data",
                     "records", "on disk", "in RAM", "one byte writes", "taken"], "bytes"),
    "of LZ4's output": "ratio",
    **dict.fromkeys(["faults, reading", "faults, writing", "stalls"], "count"),
    **dict.fromkeys(["misses", "pager's share", "idle CPU"], "share"),
    **dict.fromkeys(["pager's limit", "idle traffic"], "rate"),
}

# A floor is no way to do the job, but shows what none can beat: the raw disk, or all in RAM.
OURS, RIVAL, FLOOR = "ours", "rival", "floor"


def split(figure):
    measure, _, statistic = figure.rpartition(" ")
    return measure, statistic


def unit_of(figure):
    measure, statistic = split(figure)
    return "count" if statistic == "n" else UNITS.get(measure, "time")


class Missing(Exception):
    """A figure that the run does not have."""


class Figures:
    """Looks figures up in the results of one case."""

    def __init__(self, rows):
        self.rows = rows

    def best(self, methods, figure):
        """The least figure among `methods`, which spaces separate, and its method's label."""
        measure, statistic = split(figure)
        found = [(row["measures"][measure][statistic], row["label"]) for row in self.rows
                 if row["name"] in methods.split() and measure in row["measures"]]
        if not found:
            raise Missing
        return min(found)

    def __call__(self, methods, figure):
        return self.best(methods, figure)[0]

    def raw_read(self, size):
        """The time for that many bytes, at the speed of the case's raw read."""
        time = self("raw", "total p50")
        return time * size / next(row["parameters"]["size"] for row in self.rows
                                  if row["name"] == "raw")


@dataclass
class Method:
    name: str
    label: str
    role: str
    parameters: dict = field(default_factory=dict)  # `method` defaults to the name
    smoke: dict = field(default_factory=dict)
    environment: dict = field(default_factory=dict)
    full_only: bool = False
    max_rounds: int = 1000  # for the slowest rivals
    tunes: bool = False  # its set-up times things, so nothing may run beside it
    shown: bool = True  # or else only targets use it

    def having(self, **parameters):
        return replace(self, parameters={**self.parameters, **parameters})

    def but(self, **changes):
        return replace(self, **changes)


@dataclass
class Target:
    """`value`, a function of a case's Figures, is at most `limit`."""

    label: str
    unit: str
    limit: float
    value: Callable


def at_most(label, limit, figure, method="directmemory"):
    return Target(label, unit_of(figure), limit, lambda of: of(method, figure))


def versus(label, limit, rivals, figure="total p50", method="directmemory"):
    """The method's figure is at most `limit` times the best rival's."""
    return Target(label, "ratio", limit, lambda of: of(method, figure) / of(rivals, figure))


@dataclass
class Contest:
    """A figure, of which less is better, that the documentation sets beside the best rival's."""

    label: str
    figure: str = "total p50"
    ours: str = "directmemory"
    rivals: str = None  # all of the case's, if none are named
    floor: str = None
    shown_in: str = ""  # "summary" and "readme"; any contest is shown if it is lost


@dataclass
class Table:
    title: str
    columns: list  # of figures
    baseline: tuple = None  # (header, method, figure), for a column of ratios


@dataclass
class Case:
    name: str
    table: str
    label: str
    parameters: dict
    smoke: dict  # what --smoke changes
    methods: list
    rounds: int
    seconds: float  # after so long, set-up included, no further round starts
    targets: list = field(default_factory=list)
    contests: list = field(default_factory=list)
    quick_rounds: int = 0  # in a run with no option, which leaves out the cases that have none
    warm_up: int = 1  # rounds that are not counted
    reference: str = None  # the method whose answers the others must give
    in_smoke: bool = True
