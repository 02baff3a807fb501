"""Measures DirectMemory beside its rivals.

With no option, it runs the main cases in about a minute. A method that gives wrong data, crashes or
hangs is shown as failed, and the run goes on and ends with status 1. Scratch files and the store go
in $DMEM_STORE_DIR, or else in /var/tmp: that is the disk that is measured.
"""

import argparse
import itertools
import json
import os
import re
import shlex
import signal
import sys
import tempfile
import textwrap
from contextlib import ExitStack
from pathlib import Path

import cases
import machine
import measure
import tables

ROOT = Path(__file__).resolve().parents[2]

# --full starts no case that would take it beyond this, and names those that it left out.
FULL_SECONDS = 535


def names(text):
    return text.split(",")


def positive(text):
    if not re.fullmatch(r"[1-9][0-9]*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return int(text)


def setting(text):
    match = re.fullmatch(r"(\w+)=([0-9]+)([KMG]?)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not like size=64M")
    return match[1], int(match[2]) << {"": 0, "K": 10, "M": 20, "G": 30}[match[3]]


def make_parser():
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__, allow_abbrev=False,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--full", action="store_true", help="run every case and rival that fit in nine minutes")
    add("--smoke", action="store_true",
        help="run every case but the servers at a tiny size, only to verify it")
    add("--only", type=names, metavar="NAME[,NAME]", help="run these cases, or tables of cases")
    add("--list", action="store_true", help="list the cases and their methods")
    add("--json", nargs="?", const="-", metavar="FILE",
        help="write the results to FILE after each case, or print them in place of the tables")
    add("--with-swap", action="store_true",
        help="swap on a temporary file of 4 GiB during the run; needs root")
    add("--methods", type=names, metavar="NAME[,NAME]", help="run these methods only")
    add("--rounds", type=positive, metavar="N", help="run so many rounds of each case")
    add("--set", type=setting, action="append", default=[], metavar="KEY=VALUE",
        help="change a parameter, as in working_set=32M")
    add("--beside", type=Path, metavar="FOLDER",
        help="also run the library's methods on another build of it, which is in FOLDER")
    add("--patience", type=positive, metavar="SECONDS",
        help="fail a method whose set-up or round takes longer; 60 unless the cases are changed")
    add("--verbose", action="store_true",
        help="show what tuning chose; with --list, the workers' commands")
    add("--worker", type=Path, default=ROOT / "build/bench/bin/dmem-bench", help=argparse.SUPPRESS)
    add("--parse-only", action="store_true", help=argparse.SUPPRESS)
    return parser


def choose_cases(parser, options):
    def refuse_unknown(kind, given, known):
        for name in given or []:
            if name not in known:
                parser.error(f"there is no {kind} named {name!r}; see --list --verbose")

    refuse_unknown("case", options.only, {case.name for case in cases.CASES} | set(cases.TABLES))
    options.full = options.full or options.smoke or options.list or bool(options.only)
    case_names = {case.name for case in cases.CASES}
    wanted_tables = set(options.only or []) - case_names
    chosen = [case for case in cases.CASES
              if (case.name in options.only or case.table in wanted_tables if options.only
                  else case.in_smoke if options.smoke else options.full or case.quick_rounds)]
    methods = [method for case in chosen for method in case.methods]
    refuse_unknown("method", options.methods, {method.name for method in methods})
    refuse_unknown("parameter", [key for key, _ in options.set],
                   set(cases.DEFAULTS).union(*(part.parameters for part in chosen + methods)))
    return [case for case in chosen if measure.chosen_methods(case, options)]


def check_requests(parser, options):
    if options.with_swap and os.geteuid() != 0:
        parser.error("--with-swap needs root")
    if not os.access(os.path.join(scratch_root(), "."), os.W_OK):
        parser.error(f"cannot write in {scratch_root()}; set DMEM_STORE_DIR to a folder on a disk")
    if options.beside and not list(options.beside.glob("libdirectmemory.so.*")):
        parser.error(f"there is no libdirectmemory.so in {options.beside}")
    if options.json not in (None, "-"):
        path = Path(options.json)
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            parser.error(f"cannot write {options.json}")


def scratch_root():
    return os.environ.get("DMEM_STORE_DIR") or "/var/tmp"


def list_cases(chosen, options):
    for table, group in itertools.groupby(chosen, lambda case: case.table):
        print(f"{table}: {cases.TABLES[table].title}")
        for case in group:
            methods = measure.chosen_methods(case, options)
            print(f"  {case.name:19}{case.label}{' (default)' if case.quick_rounds else ''}")
            print(f"  {'':19}{','.join(method.name for method in methods)}")
            for method in methods if options.verbose else []:
                settings = [f"{name}={value}" for name, value in method.environment.items()]
                command = measure.command_of(case, method, options, scratch_root())
                print("   ", shlex.join(settings + command))


class Progress:
    """One line that is rewritten on a terminal, and a line for each case elsewhere."""

    def __init__(self, total):
        self.total, self.count, self.prefix = total, 0, ""

    def start(self, case):
        self.count += 1
        self.prefix = f"[{self.count}/{self.total}] {case.name}"
        if not sys.stderr.isatty():
            print(self.prefix, file=sys.stderr)

    def __call__(self, step):
        self._rewrite(f"{self.prefix}: {step} ")

    def clear(self):
        self._rewrite("")

    @staticmethod
    def _rewrite(text):
        if sys.stderr.isatty():
            print(f"\r\033[K{text}", end="", file=sys.stderr, flush=True)


def print_table(title, table, options):
    if options.json != "-" and table.rows:
        notes = [note for note in table.notes if options.verbose or not note.startswith("Tuned")]
        print(f"\n{title}", tables.as_text(table), sep="\n")
        for note in notes:
            print(textwrap.fill(note, 100, subsequent_indent="  "))
        print(flush=True)


def print_absent(results, reason):
    for case in results:
        for method in case["methods"]:
            if reason in method:
                print(f"  {case['name']}, {method['name']}: {tables.absence(method)}",
                      file=sys.stderr)


def isolate(folder):
    """Keeps the user's settings and daemon from steering the workers."""
    for name in ("WORKING_SET", "MAX_MEMORY", "CACHE_SIZE", "LOADING", "EVICTION", "COMPRESSION",
                 "RAM_STORE", "DISK_STORE", "ENCRYPTION"):
        os.environ.pop(f"DMEM_{name}", None)
    os.environ.update(DMEM_STORE_DIR=folder, DMEM_SOCKET=os.devnull)


def save(report, options):
    if options.json not in (None, "-"):
        Path(options.json).write_text(json.dumps(report, indent=1) + "\n")


def run_cases(chosen, options, folder, report):
    progress = Progress(len(chosen))
    load = machine.Load()
    results = report["cases"]
    is_limited = not (options.only or options.rounds or options.set or options.smoke)
    for table, group in itertools.groupby(chosen, lambda case: case.table):
        first = len(results)
        for case in group:
            if is_limited and load.seconds() + case.seconds > FULL_SECONDS:
                report["left_out"].append(case.name)
                continue
            progress.start(case)
            try:
                results.append(measure.run_case(case, options, folder, progress))
            finally:
                progress.clear()
            report.update(seconds=load.seconds(), other_load=load.cores(),
                          stolen=load.stolen_cores())
            save(report, options)
        if options.smoke:
            print_absent(results[first:], "not_run")
        elif results[first:]:
            print_table(cases.TABLES[table].title, tables.results_table(results[first:]), options)


def run(chosen, options):
    with ExitStack() as stack:
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="dmem-bench-", dir=scratch_root()))
        if options.with_swap:
            stack.enter_context(machine.temporary_swap(folder))
        isolate(folder)
        report = {"format": 2, "smoke": options.smoke, "with_swap": options.with_swap,
                  "altered": bool(options.set or options.methods or options.beside),
                  "machine": machine.describe(folder), "left_out": [], "cases": []}
        run_cases(chosen, options, folder, report)
        save(report, options)
        return report


def conclude(report, options):
    failed = any("failed" in method for case in report["cases"] for method in case["methods"])
    print_table("Targets", tables.targets_table(report["cases"]), options)
    if options.json == "-":
        print(json.dumps(report, indent=1))
    else:
        print(textwrap.fill(f"{'Ended' if failed else 'All data verified,'} in "
                            f"{report['seconds']:.0f} s, on {tables.machine_text(report)}", 100))
    if not options.smoke and report["other_load"] > tables.BUSY:
        print(f"Other programs kept {report['other_load']:.1f} cores busy: the times are "
              "unreliable.", file=sys.stderr)
    if report["left_out"]:
        print(f"There was no time for the rest: run --only {','.join(report['left_out'])}",
              file=sys.stderr)
    if failed:
        print_absent(report["cases"], "failed")
        sys.exit("bench/run: the methods above failed")


def end_on_signal(number, _):
    """Unwinds, so that workers end and the swap file and scratch folder go."""
    signal.signal(number, signal.SIG_IGN)
    sys.exit(128 + number)


def main():
    parser = make_parser()
    options = parser.parse_args()
    chosen = choose_cases(parser, options)
    check_requests(parser, options)
    options.patience = options.patience or (600 if options.smoke or options.set else 60)
    if options.list:
        list_cases(chosen, options)
    elif not options.parse_only:
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM):
            signal.signal(number, end_on_signal)
        conclude(run(chosen, options), options)


if __name__ == "__main__":
    try:
        main()
    except OSError as error:
        sys.exit(f"bench/run: {error}")
