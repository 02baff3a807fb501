"""Turns results into tables, for a terminal or for Markdown."""

from dataclasses import dataclass

import cases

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


def show(measure, value):
    if measure == "ratio":
        return f"{value:.3f}x" if 0.95 < value < 1.05 else f"{value:.2f}x"
    if measure in cases.COUNTS:
        return f"{value:.0f}"
    if measure in cases.BYTES:
        return _scaled(value, 1024, ["B", "KiB", "MiB", "GiB"])
    return _scaled(value, 1000, ["ns", "us", "ms", "s"])


def _is_time(measure):
    return measure not in cases.BYTES | cases.COUNTS


def _cell(method, measure, statistic):
    summary = method["measures"].get(measure)
    if not summary:
        return "-"
    return str(summary["n"]) if statistic == "n" else show(measure, summary[statistic])


def _costs(method):
    return [_cell(method, "CPU", "mean"), _cell(method, "peak RSS", "max")]


def _columns(group):
    """(measure, statistic) pairs. One count serves all measures, if they have the same."""
    measures = group[0]["measures"]
    times = [measure for measure in measures if _is_time(measure)]
    counts = [{method["measures"][measure]["n"] for measure in times
               if measure in method["measures"]} for case in group for method in case["methods"]]
    one_count = all(len(count) <= 1 for count in counts)
    columns = []
    for measure in measures:
        if measure in times:
            columns += [(measure, "p50"), (measure, "p99")]
            columns += [(measure, "n")] if measure == times[-1] or not one_count else []
        else:
            columns.append((measure, "max"))
    return columns


def _against_raw(case, method):
    """Only where the raw transfer is of the same bytes."""
    raw = next((other for other in case["methods"] if other["name"] == "raw"), None)
    if not raw or not raw["measures"] or raw["parameters"]["size"] != method["parameters"]["size"]:
        return "-"
    return f"{method['measures']['total']['p50'] / raw['measures']['total']['p50']:.2f}x"


def _wide(group):
    """A row for each method."""
    columns = _columns(group)
    has_raw = any(method["name"] == "raw" and "total" in case["measures"]
                  for case in group for method in case["methods"])
    header = [""] + [f"{measure} {statistic}" if statistic.startswith("p") else
                     "n" if statistic == "n" else measure for measure, statistic in columns]

    def rows(case, method):
        ratio = [_against_raw(case, method)] if has_raw else []
        return [[method["label"]] + [_cell(method, *column) for column in columns] + ratio
                + _costs(method)]

    return header + (["vs raw"] if has_raw else []) + ["CPU", "peak RSS"], rows


def _tall():
    """A row for each measure of each method."""

    def rows(case, method):
        return [[f"{method['label']}: {measure}"]
                + [_cell(method, measure, statistic) for statistic in ("p50", "p99", "n")]
                + (_costs(method) if measure == case["measures"][0] else ["", ""])
                for measure in case["measures"]]

    return ["", "p50", "p99", "n", "CPU", "peak RSS"], rows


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
    is_tall = any(sum(map(_is_time, case["measures"])) > 2 for case in group)
    header, rows_of = _tall() if is_tall else _wide(group)
    table = Table(header, [], [])
    for case in group:
        table.rows.append(case["label"])
        for method in case["methods"]:
            if "not_run" in method:
                table.rows.append([method["label"], f"not run: {method['not_run']}"])
            else:
                table.rows += rows_of(case, method)
        table.notes += _notes(case)
    return table


def targets_table(results):
    rows = [[target["label"],
             "-" if target["value"] is None else show(target["measure"], target["value"]),
             f"{target['limit']:.3g}x" if target["measure"] == "ratio"
             else show(target["measure"], target["limit"]),
             target["verdict"]]
            for case in results for target in case["targets"]]
    return Table(["", "measured", "at most", "result"], rows, [])


def machine_text(report):
    machine = report["machine"]
    return (f"{machine['cpu']}, {machine['cores']} {'virtual ' if machine['virtual'] else ''}cores, "
            f"{show('data', machine['memory'])} of RAM; Linux {machine['kernel']}, huge pages: "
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
    return "\n".join(lines).replace(" us ", " µs ")
