"""The short tables of the documentation: each sets the library beside its best rival."""

from dataclasses import dataclass

import cases
import schema
from tables import Table, show

# A rival that is ahead by less has tied: two runs differ by as much.
TIE = 1.05


@dataclass
class Outcome:
    contest: schema.Contest
    ours: float
    rival: tuple  # (value, label), or None
    floor: tuple

    def is_lost(self):
        return self.rival and self.ours > TIE * self.rival[0]

    def ratio(self):
        return self.ours / self.rival[0] if self.rival[0] else float("inf")

    def cells(self):
        unit = schema.unit_of(self.contest.figure)
        others = [f"{show(unit, other[0])}, {other[1]}" if other else "-"
                  for other in (self.rival, self.floor)]
        return [self.contest.label, show(unit, self.ours)] + others


def _best(of, methods, figure):
    try:
        return of.best(methods or "", figure)
    except schema.Missing:
        return None


def outcomes(results):
    """Of the contests in which the library has a figure."""
    rows_of = {case["name"]: case["methods"] for case in results}
    for case in cases.CASES:
        of = schema.Figures(rows_of.get(case.name, []))
        rivals = " ".join(method.name for method in case.methods if method.role == schema.RIVAL)
        for contest in case.contests:
            if ours := _best(of, contest.ours, contest.figure):
                yield Outcome(contest, ours[0], _best(of, contest.rivals or rivals, contest.figure),
                              _best(of, contest.floor, contest.figure))


def headline(results, place):
    rows = [outcome.cells() for outcome in outcomes(results)
            if place in outcome.contest.shown_in.split()]
    return Table(["", "DirectMemory", "best rival", "for scale"], rows, [])


def lost(results):
    """The worst comes first."""
    losses = sorted(filter(Outcome.is_lost, outcomes(results)), key=Outcome.ratio, reverse=True)
    rows = [loss.cells()[:3] + [show("ratio", loss.ratio()) if loss.rival[0] else "-"]
            for loss in losses]
    return Table(["", "DirectMemory", "best rival", "ratio"], rows, [])
