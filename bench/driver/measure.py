"""Runs a case: one worker process for each method, which take turns, a round at a time."""

import math
import os
import select
import signal
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path

import cases
import schema

SMOKE_ROUNDS = 2

# So many are counted, however long the set-up took.
LEAST_ROUNDS = 2

PROGRAM_WORKER = Path(__file__).resolve().parents[1] / "programs/worker.py"


class Worker:
    """A method's process. Whatever goes wrong with it ends this method alone, as `failed`."""

    def __init__(self, command, method, patience):
        self.method, self.patience = method, patience
        self.samples = defaultdict(list)
        self.answers = []
        self.tuned = self.not_run = self.failed = None
        self.ready = False
        self.unread = b""
        # In a group of its own, so that a server that it starts ends with it.
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                        bufsize=0, env={**os.environ, **method.environment},
                                        preexec_fn=os.setpgrp)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._end()
        self.process.stdin.close()
        self.process.stdout.close()

    def _end(self):
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        return self.process.wait()

    def _take(self, line, counted):
        kind, _, rest = line.partition(" ")
        if kind == "ready":
            self.ready = True
        elif kind == "sample" and counted:
            value, _, measure = rest.partition(" ")
            self.samples[measure].append(float(value))
        elif kind == "answer":
            self.answers.append(rest)
        elif kind == "tuned":
            self.tuned = rest
        elif kind == "not-run":
            self.not_run = rest

    def _has_exited(self):
        """Leaves it unreaped, so that its group's id stays ours."""
        return os.waitid(os.P_PID, self.process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)

    def collect(self, counted=True):
        """Reads what the worker reports, until it is ready for a round or has ended."""
        deadline = time.monotonic() + self.patience
        while not self.ready and self.process.returncode is None:
            left = deadline - time.monotonic()
            if left <= 0 or not select.select([self.process.stdout], [], [], left)[0]:
                self._end()
                self.failed = f"no answer in {self.patience} s; see --patience"
            elif output := self.process.stdout.read(1 << 20):
                *lines, self.unread = (self.unread + output).split(b"\n")
                for line in lines:
                    self._take(line.decode(errors="replace"), counted)
            elif not self._has_exited():
                time.sleep(0.001)
            elif status := self._end():
                self.failed = (f"ended by {signal.Signals(-status).name}" if status < 0
                               else f"exit status {status}")

    def run_round(self, counted):
        if self.ready:
            self.ready = False
            with suppress(BrokenPipeError):  # collect() says how it ended
                self.process.stdin.write(b"\n")
            self.collect(counted)

    def dismiss(self):
        """Lets it verify its data and end."""
        self.ready = False
        self.process.stdin.close()


def twin(method, folder):
    return method.but(name=f"{method.name}-other", label=f"{method.label} (other build)",
                      parameters={"method": method.name, **method.parameters},
                      environment=dict(method.environment, LD_LIBRARY_PATH=str(folder)))


def chosen_methods(case, options):
    if options.methods:
        chosen = [method for method in case.methods
                  if method.name in options.methods or method.name == case.reference]
    else:
        chosen = [method for method in case.methods if options.full or not method.full_only]
    if options.beside and case.parameters["workload"] != "program":
        chosen += [twin(method, options.beside) for method in chosen if method.role == schema.OURS]
    return chosen


def parameters_of(case, method, options):
    parameters = {**cases.DEFAULTS, "method": method.name, **case.parameters, **method.parameters}
    if options.smoke:
        parameters.update({"heats": 1, "pause": 0, "repeat": 2, **case.smoke, **method.smoke})
    parameters.update(item for item in options.set if item[0] in parameters)
    return parameters


def command_of(case, method, options, folder):
    parameters = dict(parameters_of(case, method, options), dir=folder)
    worker = [str(options.worker)]
    if parameters["workload"] == "program":
        worker = [sys.executable, "-B", str(PROGRAM_WORKER)]
        parameters["dmemctl"] = options.worker.resolve().with_name("dmemctl")
    return worker + [f"{key}={value}" for key, value in parameters.items()]


def set_up(case, options, folder, stack, progress):
    """The methods that tune do so alone. The others then set up side by side."""
    methods = chosen_methods(case, options)
    workers = {}
    for method in sorted(methods, key=lambda method: not method.tunes):
        progress(f"setting up {method.name}")
        worker = Worker(command_of(case, method, options, folder), method, options.patience)
        workers[method.name] = stack.enter_context(worker)
        if method.tunes:
            worker.collect()
    for worker in workers.values():
        worker.collect()
    return [workers[method.name] for method in methods]


def take_turns(case, workers, options, deadline, progress):
    usual = case.rounds if options.full else case.quick_rounds
    rounds = options.rounds or (min(SMOKE_ROUNDS, usual) if options.smoke else usual)
    for number in range(-case.warm_up, rounds):
        if number >= LEAST_ROUNDS and not options.rounds and time.monotonic() > deadline:
            return
        progress(f"round {number + 1} of {rounds}" if number >= 0 else "warming up")
        # The order rotates, so that no method always runs after the same one.
        shift = number % len(workers)
        for worker in workers[shift:] + workers[:shift]:
            if number < worker.method.max_rounds:
                worker.run_round(counted=number >= 0)


def compare_answers(case, workers):
    """Returns how many answers were equal. A method with fewer rounds gave fewer."""
    if not case.reference:
        return 0
    reference = next(worker for worker in workers if worker.method.name == case.reference)
    equal = 0
    for worker in workers:
        if worker is reference or worker.not_run or worker.failed or not worker.method.shown:
            continue
        if reference.not_run or reference.failed:
            worker.not_run = f"its answers cannot be checked without {case.reference}"
        elif not worker.answers or worker.answers != reference.answers[:len(worker.answers)]:
            worker.failed = f"other answers than those of {case.reference}"
        else:
            equal += len(worker.answers)
    return equal


def summarize(values):
    """Percentiles are by nearest rank, so the p99 of fewer than 100 values is the largest."""
    ordered = sorted(values)
    count = len(ordered)
    return {"n": count, "p50": ordered[math.ceil(count / 2) - 1],
            "p99": ordered[math.ceil(count * 99 / 100) - 1], "max": ordered[-1],
            "mean": sum(ordered) / count}


def describe(case, worker, options):
    method = worker.method
    row = {"name": method.name, "label": method.label, "role": method.role, "shown": method.shown,
           "parameters": parameters_of(case, method, options), "measures": {}}
    if worker.failed:
        return dict(row, failed=worker.failed)
    if worker.not_run:
        return dict(row, not_run=worker.not_run)
    row["measures"] = {measure: summarize(values) for measure, values in worker.samples.items()}
    if worker.tuned:
        row["tuned"] = worker.tuned
    if "frame" in worker.samples:
        row["frames"] = [round(frame) for frame in worker.samples["frame"]]
    return row


def judge(target, rows):
    try:
        value = target.value(schema.Figures(rows))
        verdict = "met" if value <= target.limit else "missed"
    except (schema.Missing, ZeroDivisionError):
        value, verdict = None, "not measured"
    return {"label": target.label, "unit": target.unit, "value": value, "limit": target.limit,
            "verdict": verdict}


def run_case(case, options, folder, progress):
    started = time.monotonic()
    with ExitStack() as stack:
        workers = set_up(case, options, folder, stack, progress)
        take_turns(case, workers, options, started + case.seconds, progress)
        progress("verifying")
        for worker in workers:
            worker.dismiss()
        for worker in workers:
            worker.collect()

    compared = compare_answers(case, workers)
    rows = [describe(case, worker, options) for worker in workers]
    # The targets are stated for the cases as they stand.
    targets = [] if options.smoke or options.set else [judge(each, rows) for each in case.targets]
    return {"name": case.name, "table": case.table, "label": case.label,
            "seconds": round(time.monotonic() - started, 1),
            "answers_compared": compared, "methods": rows,
            "targets": [target for target in targets
                        if options.full or target["value"] is not None]}
