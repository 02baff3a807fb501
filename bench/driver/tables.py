"""Turns results into tables, for a terminal or for Markdown."""

import re
from dataclasses import dataclass

import cases
import schema

# Other programs' load, in cores, above which a run's times are not to be trusted.
BUSY = 0.1


@dataclass
class Table:
    header: list
    rows: list  # of lists of cells; a string instead starts a section
    notes: list


def _scaled(value, step, units):
    for unit in units:
        if abs(value) < 999.5 or unit == units[-1]:
            break
        value /= step
    digits = 0 if abs(value) >= 99.95 or value == 0 else 1 if abs(value) >= 9.995 else 2
    return f"{value:.{digits}f} {unit}"


def show(unit, value):
    if unit == "ratio":
        return f"{value:.3f}x" if 0.95 < value < 1.05 else f"{value:.2f}x"
    if unit == "count":
        return f"{value:.0f}"
    if unit == "share":
        return f"{100 * value:.{0 if abs(value) >= 0.1 else 1 if abs(value) >= 0.01 else 2}f}%"
    if unit in ("bytes", "rate"):
        return _scaled(value, 1024, ["B", "KiB", "MiB", "GiB"]) + ("/s" if unit == "rate" else "")
    return _scaled(value, 1000, ["ns", "us", "ms", "s"])


def _header(figure, columns):
    """The statistic is named for a measure that has several, or a time that is no median."""
    measure, statistic = schema.split(figure)
    if statistic == "n":
        return "n"
    several = sum(schema.split(other)[0] == measure and not other.endswith(" n")
                  for other in columns) > 1
    is_named = several or (schema.unit_of(figure) == "time" and statistic != "p50")
    return figure if is_named and measure != "CPU" else measure


def _cell(case, method, figure):
    try:
        return show(schema.unit_of(figure), schema.Figures(case["methods"])(method["name"], figure))
    except schema.Missing:
        return "-"


def _against(case, method, baseline, figure):
    """Only where the baseline works on as many bytes."""
    of = schema.Figures([other for other in case["methods"]
                         if other["parameters"]["size"] == method["parameters"]["size"]])
    try:
        return show("ratio", of(method["name"], figure) / of(baseline, figure))
    except schema.Missing:
        return "-"


def absence(method):
    """Why a method has no figures, or None."""
    if "failed" in method:
        return f"failed: {method['failed']}"
    return f"not run: {method['not_run']}" if "not_run" in method else None


def _notes(case):
    notes = []
    tuned = [f"{method['label']}: {method['tuned']}" for method in case["methods"]
             if "tuned" in method]
    if tuned:
        notes.append(f"Tuned for {case['label']}. {'; '.join(tuned)}.")
    if case["answers_compared"]:
        checks = " and integrity_check passed" if case["table"] == "tenants" else ""
        notes.append(f"{case['name']}: {case['answers_compared']:,} answers equalled those given "
                     f"with all in RAM{checks}.")
    return notes


def results_table(group):
    """`group` is the cases of one table."""
    layout = cases.TABLES[group[0]["table"]]
    header = [""] + [_header(figure, layout.columns) for figure in layout.columns]
    table = Table(header + ([layout.baseline[0]] if layout.baseline else []), [], [])
    for case in group:
        table.rows.append(case["label"])
        for method in case["methods"]:
            if absence(method):
                table.rows.append([method["label"], absence(method)])
            elif method["shown"]:
                cells = [_cell(case, method, figure) for figure in layout.columns]
                ratio = [_against(case, method, *layout.baseline[1:])] if layout.baseline else []
                table.rows.append([method["label"]] + cells + ratio)
        table.notes += _notes(case)
    return table


def targets_table(results):
    rows = [[target["label"],
             "-" if target["value"] is None else show(target["unit"], target["value"]),
             f"{target['limit']:.3g}x" if target["unit"] == "ratio"
             else show(target["unit"], target["limit"]),
             target["verdict"]]
            for case in results for target in case["targets"]]
    return Table(["", "measured", "at most", "result"], rows, [])


def machine_text(report):
    machine = report["machine"]
    return (f"{machine['cpu']}, {machine['cores']} {'virtual ' if machine['virtual'] else ''}cores, "
            f"{show('bytes', machine['memory'])} of RAM; Linux {machine['kernel']}, huge pages: "
            f"{machine['huge_pages']}; {machine['disk']}, read-ahead {machine['read_ahead_kib']} "
            f"KiB; as {'root' if machine['root'] else 'an ordinary user'}"
            + (f"; DMEM_DISABLE={machine['disabled']}" if machine["disabled"] else "") + "."
            + (f" The host withheld {report['stolen']:.2f} of a core on average."
               if report["stolen"] >= 0.01 else ""))


def as_text(table):
    """A row that is shorter than the header ends in a remark, which takes no part in the layout."""
    rows = [table.header] + [row for row in table.rows if not isinstance(row, str)]
    full = [row for row in rows if len(row) == len(table.header)]
    widths = [max(len(row[column]) for row in (full if column else rows))
              for column in range(len(table.header))]
    lines = []
    for row in [table.header] + table.rows:
        if isinstance(row, str):
            lines.append(row)
        else:
            cells = [cell.rjust(width) for cell, width in zip(row[1:], widths[1:])]
            lines.append("  ".join(["", row[0].ljust(widths[0])] + cells))
    return "\n".join(lines)


def as_markdown(table):
    def line(cells):
        padded = cells + [""] * (len(table.header) - len(cells))
        return "|" + "|".join(f" {cell} " if cell else " " for cell in padded) + "|"

    lines = [line(table.header), line(["---"] + ["---:"] * (len(table.header) - 1))]
    lines += [line([f"**{row}**"] if isinstance(row, str) else row) for row in table.rows]
    if table.notes:
        lines += [""] + [f"- {note}" for note in table.notes]
    return re.sub(r"(?<=\d) us\b", " µs", "\n".join(lines))
