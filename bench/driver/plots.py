"""Draws results as SVG."""

import math
from xml.sax.saxutils import escape

import schema
from tables import show

WIDTH, LABELS, MARGIN = 840, 230, 16
OURS, RIVAL, LIMIT = "#1f6feb", "#9aa4af", "#24292f"
TEXT, GRID, BUDGET = "#24292f", "#e1e4e8", "#f0a8a8"

LATENCY_CASES = ["block-64k", "block-2m", "block-64m", "block-1g", "scattered"]


class Drawing:
    def __init__(self):
        self.parts = []

    def text(self, x, y, words, anchor="start", bold=False):
        weight = ' font-weight="bold"' if bold else ""
        self.parts.append(f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{weight}>'
                          f'{escape(words.replace(" us", " µs"))}</text>')

    def box(self, x, y, width, height, colour):
        self.parts.append(f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" '
                          f'height="{height:.1f}" fill="{colour}"/>')

    def bars(self, bars, width, colour):
        """`bars` are (x, bottom, height)."""
        path = "".join(f"M{x:.1f} {bottom:.0f}v{-height:.1f}" for x, bottom, height in bars)
        self.parts.append(f'<path d="{path}" stroke="{colour}" stroke-width="{width:.1f}"/>')

    def svg(self, title, height):
        return "\n".join([
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
            f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12" '
            f'fill="{TEXT}">',
            f"<title>{escape(title)}</title>",
            '<rect width="100%" height="100%" fill="white"/>', *self.parts, "</svg>", ""])


def _colour(method):
    return {schema.OURS: OURS, schema.RIVAL: RIVAL, schema.FLOOR: LIMIT}[method["role"]]


def _totals(case):
    """The median total of each method that ran."""
    return {method["name"]: method["measures"]["total"]["p50"]
            for method in case["methods"] if method["measures"]}


def latency(results):
    """A bar for each method, as a multiple of the raw read, on a logarithmic scale."""
    shown = [case for case in results if case["name"] in LATENCY_CASES and "raw" in _totals(case)]
    if not shown:
        return None
    title = "Time until every page has been read, as a multiple of a raw direct read (median)"
    ratios = [total / _totals(case)["raw"] for case in shown for total in _totals(case).values()]
    low = min(-1, math.floor(math.log2(min(ratios))))
    high = max(1, math.ceil(math.log2(max(ratios))))
    row, top = 17, 52
    height = top + sum(len(case["methods"]) + 1.5 for case in shown) * row

    def position(ratio):
        return LABELS + (math.log2(ratio) - low) / (high - low) * (WIDTH - LABELS - 110)

    drawing = Drawing()
    drawing.text(MARGIN, 22, title, bold=True)
    for power in range(low, high + 1):
        drawing.box(position(2 ** power), top, 1, height - top - 6, GRID)
        drawing.text(position(2 ** power), top - 6, f"{2 ** power:g}x", "middle")
    y = top + row
    for case in shown:
        totals = _totals(case)
        drawing.text(MARGIN, y, case["label"], bold=True)
        for method in case["methods"]:
            y += row
            drawing.text(LABELS - 8, y, method["label"], "end")
            if method["name"] not in totals:
                drawing.text(LABELS + 6, y, "not run")
                continue
            total = totals[method["name"]]
            end = position(total / totals["raw"])
            drawing.box(LABELS, y - 10, end - LABELS, 12, _colour(method))
            drawing.text(end + 6, y, f"{total / totals['raw']:.2f}x, {show('time', total)}")
        y += 1.5 * row
    return drawing.svg(title, round(height))


def frames(results):
    """A strip for each method, with a bar for each frame."""
    game = next((case for case in results if case["name"] == "game"), None)
    shown = [method for method in game["methods"] if "frames" in method] if game else []
    if not shown:
        return None
    period = shown[0]["parameters"]["period"]
    ceiling = 6 * period
    title = (f"Frame times: the line is the budget of {show('time', period)}, and bars are cut "
             f"at {show('time', ceiling)}")
    strip, gap, top, right = 44, 10, 36, WIDTH - 120
    step = (right - LABELS) / max(len(method["frames"]) for method in shown)

    drawing = Drawing()
    drawing.text(MARGIN, 22, title, bold=True)
    for number, method in enumerate(shown):
        bottom = top + number * (strip + gap) + strip
        drawing.text(LABELS - 8, bottom, method["label"], "end")
        drawing.box(LABELS, bottom - strip * period / ceiling, right - LABELS, 1, BUDGET)
        drawing.bars([(LABELS + (index + 0.5) * step, bottom,
                       max(1, strip * min(time, ceiling) / ceiling))
                      for index, time in enumerate(method["frames"])], step * 0.8, _colour(method))
        drawing.text(right + 8, bottom, f"worst {show('time', max(method['frames']))}")
    return drawing.svg(title, top + len(shown) * (strip + gap) + gap)


PLOTS = {"latency": latency, "frames": frames}
