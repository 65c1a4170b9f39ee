"""SVG charts. They have a background of their own, so they read on a dark page too."""

import math
from collections.abc import Mapping, Sequence
from xml.sax.saxutils import escape

from bench.harness.stats import Series

WIDTH = 860
INK, FAINT, GRID, PEER = "#1f2328", "#59636e", "#e3e6ea", "#a9b1ba"
# From the Okabe-Ito palette, which most colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#009e73", "#e69f00", "#d55e00", "#cc79a7")

Point = tuple[float, float]


class _Canvas:
    def __init__(self, title: str) -> None:
        self._parts = [f"<title>{escape(title)}</title>"]

    def add(self, tag: str, content: str = "", **attributes: float | str) -> None:
        pairs = (
            f'{name.replace("_", "-")}="{value if isinstance(value, str) else round(value, 1)}"'
            for name, value in attributes.items()
        )
        self._parts.append(f"<{tag} {' '.join(pairs)}>{escape(content)}</{tag}>")

    def text(self, at: Point, words: str, anchor: str = "start", fill: str = INK) -> None:
        self.add("text", words, x=at[0], y=at[1], text_anchor=anchor, fill=fill)

    def title(self, y: float, words: str) -> None:
        self.add("text", words, x=20, y=y, fill=INK, font_size=15, font_weight="bold")

    def line(self, points: Sequence[Point], stroke: str, **attributes: float | str) -> None:
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
        self.add("polyline", "", points=path, fill="none", stroke=stroke, **attributes)

    def render(self, height: int) -> str:
        opening = (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
            f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" role="img">'
        )
        background = '<rect width="100%" height="100%" fill="white"/>'
        return "\n".join([opening, self._parts[0], background, *self._parts[1:], "</svg>\n"])


def _ticks(low: float, high: float, most: int) -> list[float]:
    """At most about `most` round values, from `low` to the first that reaches `high`."""
    rough = (high - low) / most
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    return [step * i for i in range(math.ceil(low / step), math.ceil(high / step) + 1)]


def bar_chart(title: str, panels: Mapping[str, Sequence[Series]]) -> str:
    """Each panel has its own scale, from zero. The bars of lapsefs are the coloured ones."""
    left, span = 250, WIDTH - 250 - 170
    canvas = _Canvas(title)
    y = 0
    for name, panel in panels.items():
        y += 34
        canvas.title(y, name)
        scale = span / (max(series.spread[1] for series in panel) or 1)
        for series in panel:
            y += 24
            colour = COLOURS[0] if series.name.startswith("lapsefs") else PEER
            least, most = (left + value * scale for value in series.spread)
            canvas.text((left - 10, y), series.name, "end")
            length = series.median * scale
            canvas.add("rect", x=left, y=y - 13, width=length, height=17, fill=colour)
            canvas.line([(least, y - 4.5), (most, y - 4.5)], INK)
            canvas.text((most + 8, y), str(series))
    canvas.text((20, y + 32), "A bar is the median; its line spans all rounds.", fill=FAINT)
    return canvas.render(y + 48)


def timeline_chart(
    title: str, x_label: str, y_label: str, event: str, lines: Mapping[str, Sequence[Point]]
) -> str:
    """Rates over time, with a mark where the `event` happens, at time zero."""
    left, right, top, bottom = 84, WIDTH - 24, 76, 356
    points = [point for line in lines.values() for point in line]
    start, end = min(x for x, _ in points), max(x for x, _ in points)
    rates = _ticks(0, max(1.0, *(y for _, y in points)), 6)

    def place(x: float, y: float) -> Point:
        across = (x - start) / (end - start)
        return left + across * (right - left), bottom - y / rates[-1] * (bottom - top)

    canvas = _Canvas(title)
    canvas.title(30, title)
    for rate in rates:
        canvas.line([place(start, rate), place(end, rate)], GRID)
        canvas.text((left - 8, place(start, rate)[1] + 4), f"{rate:,.0f}", "end", FAINT)
    for moment in _ticks(start, end, 12):
        if moment <= end:
            canvas.text((place(moment, 0)[0], bottom + 20), f"{moment:g}", "middle", FAINT)
    canvas.text(((left + right) / 2, bottom + 42), x_label, "middle", FAINT)
    turn = f"translate(24 {(top + bottom) / 2}) rotate(-90)"
    canvas.add("text", y_label, transform=turn, text_anchor="middle", fill=FAINT)
    canvas.line([(place(0, 0)[0], top - 6), place(0, 0)], FAINT, stroke_dasharray="4 4")
    canvas.text((place(0, 0)[0], top - 12), event, "middle")

    for index, (name, line) in enumerate(lines.items()):
        colour = COLOURS[index % len(COLOURS)]
        x, y = left + index % 2 * (right - left) / 2, bottom + 70 + index // 2 * 22
        canvas.line([place(*at) for at in line], colour, stroke_width=2, stroke_linejoin="round")
        canvas.line([(x, y - 4), (x + 22, y - 4)], colour, stroke_width=3)
        canvas.text((x + 30, y), name)
    return canvas.render(bottom + 66 + math.ceil(len(lines) / 2) * 22)
