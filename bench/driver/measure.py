"""Runs a case: one worker process for each method, which take turns, a round at a time."""

import math
import signal
import subprocess
import time
from collections import defaultdict
from contextlib import ExitStack

import cases

SMOKE_ROUNDS = 2


class Failure(Exception):
    """Wrong data, a wrong answer, or a worker that ended badly."""


class Worker:
    def __init__(self, command, method):
        self.method = method
        self.samples = defaultdict(list)
        self.answers = []
        self.tuned = self.not_run = None
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                        text=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def collect(self, counted=True):
        """Reads what the worker reports, until it is ready for a round or has ended."""
        for line in self.process.stdout:
            kind, _, rest = line.rstrip("\n").partition(" ")
            if kind == "ready":
                return
            if kind == "sample" and counted:
                value, _, measure = rest.partition(" ")
                self.samples[measure].append(float(value))
            elif kind == "answer":
                self.answers.append(rest)
            elif kind == "tuned":
                self.tuned = rest
            elif kind == "not-run":
                self.not_run = rest
        status = self.process.wait()
        if status == -signal.SIGALRM:
            raise Failure(f"{self.method.name} hung")
        if status < 0:
            raise Failure(f"{self.method.name} was ended by {signal.Signals(-status).name}")
        if status > 0:
            raise Failure(f"{self.method.name} failed")

    def run_round(self, counted):
        if not self.not_run:
            try:
                print(file=self.process.stdin, flush=True)
            except BrokenPipeError:
                pass  # collect() says how it ended
            self.collect(counted)

    def finish(self):
        self.process.stdin.close()
        self.collect()


def chosen_methods(case, options):
    if options.methods:
        return [method for method in case.methods
                if method.name in options.methods or method.name == case.reference]
    return [method for method in case.methods if options.full or not method.full_only]


def parameters_of(case, method, options):
    parameters = {**cases.DEFAULTS, "method": method.name, **case.parameters, **method.parameters}
    if options.smoke:
        parameters.update({"heats": 1, "pause": 0, "repeat": 2, **case.smoke, **method.smoke})
    parameters.update(item for item in options.set if item[0] in parameters)
    return parameters


def command_of(case, method, options, folder):
    parameters = dict(parameters_of(case, method, options), dir=folder)
    return [str(options.worker)] + [f"{key}={value}" for key, value in parameters.items()]


def take_turns(case, workers, options, progress):
    # The default run has to fit in a minute.
    usual = case.rounds if options.full or options.only else (case.rounds + 1) // 2
    rounds = options.rounds or (SMOKE_ROUNDS if options.smoke else usual)
    for number in range(-case.warm_up, rounds):
        # The order rotates, so that no method always runs after the same one.
        shift = number % len(workers)
        for worker in workers[shift:] + workers[:shift]:
            if number < worker.method.max_rounds:
                progress(f"round {number + 1} of {rounds}" if number >= 0 else "warming up")
                worker.run_round(counted=number >= 0)


def compare_answers(case, workers):
    """Returns how many answers were compared. A method with fewer rounds gave fewer."""
    if not case.reference:
        return 0
    reference = next(worker for worker in workers if worker.method.name == case.reference)
    others = [worker for worker in workers if worker is not reference and not worker.not_run]
    if reference.not_run:
        for worker in others:
            worker.not_run = f"its answers cannot be checked without {case.reference}"
        return 0
    for worker in others:
        if not worker.answers or worker.answers != reference.answers[:len(worker.answers)]:
            raise Failure(f"{worker.method.name} gave other answers than {case.reference}")
    return sum(len(worker.answers) for worker in others)


def summarize(values):
    """Percentiles are by nearest rank, so the p99 of fewer than 100 values is the largest."""
    ordered = sorted(values)
    count = len(ordered)
    return {"n": count, "p50": ordered[math.ceil(count / 2) - 1],
            "p99": ordered[math.ceil(count * 99 / 100) - 1], "max": ordered[-1],
            "mean": sum(ordered) / count}


def describe(case, worker, options):
    row = {"name": worker.method.name, "label": worker.method.label,
           "parameters": parameters_of(case, worker.method, options)}
    if worker.not_run:
        return dict(row, not_run=worker.not_run, measures={})
    row["measures"] = {measure: summarize(values) for measure, values in worker.samples.items()}
    if worker.tuned:
        row["tuned"] = worker.tuned
    if "frame" in worker.samples:
        row["frames"] = [round(frame) for frame in worker.samples["frame"]]
    return row


def look_up(figure, rows):
    values = [row["measures"][figure.measure][figure.statistic] for row in rows
              if row["name"] in figure.methods.split() and figure.measure in row["measures"]]
    return min(values, default=None)


def judge(target, rows):
    value = look_up(target.figure, rows)
    if target.baseline:
        baseline = look_up(target.baseline, rows)
        value = value / baseline if value is not None and baseline else None
    verdict = "not run" if value is None else "met" if value <= target.limit else "missed"
    return {"label": target.label, "measure": "ratio" if target.baseline else target.figure.measure,
            "value": value, "limit": target.limit, "verdict": verdict}


def run_case(case, options, folder, progress):
    started = time.monotonic()
    with ExitStack() as stack:
        workers = []
        # One at a time, since a set-up tunes by timing.
        for method in chosen_methods(case, options):
            progress(f"setting up {method.name}")
            command = command_of(case, method, options, folder)
            workers.append(stack.enter_context(Worker(command, method)))
            workers[-1].collect()
        take_turns(case, workers, options, progress)
        for worker in workers:
            progress(f"verifying {worker.method.name}")
            worker.finish()

    compared = compare_answers(case, workers)
    rows = [describe(case, worker, options) for worker in workers]
    # The targets are stated for the cases as they stand.
    targets = [] if options.smoke or options.set else case.targets
    return {"name": case.name, "table": case.table, "label": case.label,
            "seconds": round(time.monotonic() - started, 1),
            "measures": case.measures, "answers_compared": compared, "methods": rows,
            "targets": [judge(target, rows) for target in targets
                        if options.full or not target.full_only]}
