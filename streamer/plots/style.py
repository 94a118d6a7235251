"""What all figures share: colours, axes, and the way numbers and outside text get in."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamer.channel.results import DeadTime
from streamer.fit.arrays import Floats

Figure = dict[str, Any]
Part = dict[str, Any]

# The hues are Okabe and Ito's. Curves that share a plot also differ in dash or symbol.
INK, GREY, GRID, PAPER = "#1c2430", "#8d96a3", "#e4e7ec", "#ffffff"
BLUE, RED, GREEN, PURPLE, AMBER = "#0072b2", "#d55e00", "#008a64", "#b8569a", "#b57b00"
SHADE, BLUE_SHADE, GREEN_SHADE = "rgba(90,100,115,.18)", "rgba(0,114,178,.16)", "rgba(0,138,100,.2)"
AMBER_SHADE, RUN_SHADE = "rgba(230,159,0,.2)", "rgba(184,86,154,.08)"
LABEL_BACKGROUND = "rgba(255,255,255,.75)"
_DARK = {
    INK: "#e6eaf0",
    GREY: "#7f8a99",
    GRID: "#2c3440",
    PAPER: "#171c24",
    BLUE: "#56b4e9",
    RED: "#ff8a3d",
    GREEN: "#2fc79b",
    PURPLE: "#e39ac6",
    AMBER: "#f0d442",
    SHADE: "rgba(170,180,195,.2)",
    BLUE_SHADE: "rgba(86,180,233,.22)",
    RUN_SHADE: "rgba(227,154,198,.1)",
    LABEL_BACKGROUND: "rgba(23,28,36,.75)",
}
# The tool bar stands in the right margin, where it covers no data.
MARGIN = {"l": 56, "r": 32, "t": 28, "b": 40}
_CLEAR = "rgba(0,0,0,0)"
_MAX_LABEL = 40
_MAX_SHADES = 60
# Smaller timestamps count from the start of a recording; larger ones are past any calendar.
UNIX_TIMES_S = (1e8, 1e11)
# By the milliseconds between ticks. Plotly's own, with the whole date, collide on a phone.
_TIME_TICK_FORMATS = [
    {"dtickrange": [None, 999], "value": "%M:%S.%L"},
    {"dtickrange": [1000, 59_999], "value": "%X"},
    {"dtickrange": [60_000, 10_799_999], "value": "%H:%M"},
    {"dtickrange": [10_800_000, 86_399_999], "value": "%H:%M\n%b %d"},
    {"dtickrange": [86_400_000, None], "value": "%b %d"},
]
# By the step between ticks. Plotly goes by their size, and would write 29999 as 2.9999e4.
_PLAIN_TICK_FORMATS = [{"dtickrange": [1e-4, 1e5], "value": ".4~f"}]
# Over a smaller ratio plotly steps a logarithmic axis evenly, and no labels collide.
_LEAST_LOG_RATIO = 5


def text(outside: str, limit: int = _MAX_LABEL) -> str:
    """Outside text, in which plotly then finds no tag, template or formula."""
    short = outside if len(outside) <= limit else outside[: limit - 1] + "…"
    shown = "".join(char if char.isprintable() else "?" for char in short)
    return html.escape(shown, quote=False).replace("%", "&#37;").replace("$", "&#36;")


def numbers(values: ArrayLike, digits: int = 5) -> list[float | None]:
    """None in place of NaN, and rounded to so many digits of the values' spread."""
    array = np.asarray(values, dtype=float)
    finite = np.isfinite(array)
    spread = float(np.ptp(array[finite])) if finite.any() else 0.0
    if 1e-200 < spread < 1e200:
        array = array.round(digits - math.floor(math.log10(spread)))
    listed: list[float | None] = array.tolist()
    for index in np.flatnonzero(~finite):
        listed[index] = None
    return listed


def significant(values: ArrayLike) -> list[float | None]:
    """As `numbers`, for values that span decades: each keeps six digits of its own."""
    listed = np.asarray(values, dtype=float).tolist()
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in listed]


def envelope(x: Floats, y: Floats, most: int) -> tuple[Floats, Floats]:
    """About `most` points: the lowest and highest of each share, and a break for each hole."""
    if len(y) <= most:
        return x, y
    size = math.ceil(2 * len(y) / most)
    rows = np.pad(y, (0, -len(y) % size), mode="edge").reshape(-1, size)
    holes, starts = np.isnan(rows), np.arange(len(rows)) * size
    lows, highs = np.where(holes, np.inf, rows).argmin(1), np.where(holes, -np.inf, rows).argmax(1)
    breaks = (starts + holes.argmax(1))[holes.any(1)]
    kept = np.unique(np.r_[0, starts + lows, starts + highs, breaks, len(y)].clip(max=len(y) - 1))
    return x[kept], y[kept]


def axis(title: str, **more: Any) -> Part:
    """An axis that makes room for its own labels."""
    return {
        "title": {"text": title, "standoff": 6},
        "type": "linear",
        "automargin": True,
        "gridcolor": GRID,
        "linecolor": GREY,
        "showline": True,
        "zeroline": False,
        "exponentformat": "power",
        "tickformatstops": _PLAIN_TICK_FORMATS,
        **more,
    }


def residual_axis(title: str, top: float) -> Part:
    """The y axis of a lower panel, which takes the share `top` of the height."""
    return axis(title, domain=[0, top], zeroline=True, zerolinecolor=GREY)


def log_axis(title: str, values: ArrayLike, is_short: bool = False) -> Part:
    """Labelled at each decade, or at 1, 2 and 5 where the axis has room for that."""
    array = np.asarray(values, dtype=float)
    array = array[array > 0]
    ratio = array.max() / array.min() if len(array) else 1.0
    if ratio == 1:  # Plotly shows a decade on each side of a single value.
        ratio = 100.0
    form = "~e" if array.min(initial=1) < 1e-4 else "~g"
    ticks: Part = {"minorloglabels": "complete", "tickformat": form, "tickformatstops": []}
    if ratio >= _LEAST_LOG_RATIO:
        ticks["dtick"] = "D2" if ratio < (20 if is_short else 200) else 1
    return axis(title, type="log", **ticks)


def fixed(low: float, high: float) -> Part:
    """Limits for an axis. Unlike a `range`, they may change without ending the user's zoom."""
    return {"autorangeoptions": {"minallowed": low, "maxallowed": high}} if low < high else {}


class TimeAxis:
    """Unix times in the browser's time zone; other times, or all from `zero_s`, as durations."""

    def __init__(self, first_s: float, last_s: float, zero_s: float | None = None) -> None:
        self.first_s, self.last_s, self._zero_s = float(first_s), float(last_s), zero_s or 0.0
        self._dated = zero_s is None and UNIX_TIMES_S[0] < first_s <= last_s < UNIX_TIMES_S[1]
        self._unit, self._per_s = ("h", 1 / 3600) if last_s - first_s > 10800 else ("s", 1.0)
        self._name = "Time" if zero_s is None else "Time from the onset"

    @classmethod
    def of(cls, figure: Figure) -> "TimeAxis | None":
        """The time axis of a figure, if it is drawn against the feed's time."""
        described = figure["layout"]["meta"].get("time")
        return cls(described["first"], described["last"]) if described else None

    def describe(self) -> Part:
        """What a browser needs to turn a position back into a time."""
        per_s = 1000.0 if self._dated else self._per_s
        return {"first": self.first_s, "last": self.last_s, "perSecond": per_s}

    def limits(self) -> Part:
        """The keys that make the axis reach from `first_s` to `last_s`."""
        return fixed(*(self.at([end])[0] or 0.0 for end in (self.first_s, self.last_s)))

    def at(self, times_s: ArrayLike) -> list[float | None]:
        """Positions on the axis."""
        array = np.asarray(times_s, dtype=float) - self._zero_s
        return numbers(array * (1000.0 if self._dated else self._per_s), digits=6)

    def layout(self, **more: Any) -> Part:
        """The axis itself."""
        more |= self.limits()
        if self._dated:
            more |= {"tickformatstops": _TIME_TICK_FORMATS, "hoverformat": "%Y-%m-%d %H:%M:%S.%1f"}
            return axis("Local time", type="date", tickangle=0, **more)
        return axis(f"{self._name} ({self._unit})", exponentformat="none", **more)

    def shades(self, dead: Iterable[DeadTime]) -> list[Part]:
        """Dead time as grey bands, the longest if there are many, with the reason if few."""
        spans = _joined(dead, self.first_s, self.last_s)
        longest = sorted(spans, key=lambda span: span[0] - span[1])[:_MAX_SHADES]
        shapes: list[Part] = []
        for start_s, stop_s, reason in longest:
            x0, x1 = self.at([start_s, stop_s])
            shape: Part = {"type": "rect", "x0": x0, "x1": x1, "yref": "paper", "y0": 0, "y1": 1}
            shape |= {"fillcolor": SHADE, "line": {"width": 1, "color": SHADE}, "layer": "below"}
            shape |= {"name": "Dead time", "legendgroup": "dead", "showlegend": not shapes}
            if len(spans) <= 12 and stop_s - start_s > 0.015 * (self.last_s - self.first_s):
                shape["label"] = _upright_label(text(reason))
            shapes.append(shape)
        return shapes


def _joined(
    dead: Iterable[DeadTime], first_s: float, last_s: float
) -> list[tuple[float, float, str]]:
    """Start, stop and reason within the limits. Spans that touch and share a reason are one."""
    spans: list[tuple[float, float, str]] = []
    for span in dead:
        start_s, stop_s = max(span.start_timestamp, first_s), min(span.stop_timestamp, last_s)
        if spans and spans[-1][2] == span.reason and abs(start_s - spans[-1][1]) < 1e-3:
            start_s = spans.pop()[0]
        if start_s < stop_s:
            spans.append((start_s, stop_s, span.reason))
    return spans


def _upright_label(label: str) -> Part:
    """A shape's label that reads upwards and ends at the top."""
    place = {"textposition": "top center", "xanchor": "right", "yanchor": "middle", "padding": 4}
    return {"text": label, "textangle": -90, **place}


def upright_line(x: float | None, colour: str) -> Part:
    """A line across the plot, behind the data."""
    line: Part = {"type": "line", "x0": x, "x1": x, "yref": "paper", "y0": 0, "y1": 1}
    return line | {"line": {"color": colour, "width": 1.2, "dash": "dot"}, "layer": "below"}


def curve(
    name: str,
    x: Sequence[Any],
    y: Sequence[Any],
    colour: str,
    line: Part | None = None,
    **more: Any,
) -> Part:
    """A line. Its name is also its identity, so a curve that the user hid stays hidden."""
    return {
        "type": "scatter",
        "mode": "lines",
        "name": name,
        "uid": "u" + name.encode().hex(),
        "x": x,
        "y": y,
        "line": {"color": colour, "width": 1.6, **(line or {})},
        **more,
    }


def points(
    name: str, x: Sequence[Any], y: Sequence[Any], colour: str, symbol: str, size: int, **more: Any
) -> Part:
    """Markers without a line."""
    marker = {"color": colour, "symbol": symbol, "size": size}
    return curve(name, x, y, colour, **{"mode": "markers", "marker": marker, **more})


def range_points(x: float, low: float, high: float) -> Part:
    """Invisible points that widen a logarithmic y axis, on which plotly gets `fixed` wrong."""
    unseen: Part = {"opacity": 0, "showlegend": False, "hoverinfo": "skip"}
    return curve("Limits", [x, x], [low, high], GREY, **unseen)


def error_bars(errors: ArrayLike, colour: str) -> Part:
    """Symmetric, without caps."""
    return {"array": significant(errors), "color": colour, "thickness": 1, "width": 0}


def figure(
    data: list[Part], key: str, empty: str = "", time: TimeAxis | None = None, **layout: Any
) -> Figure:
    """`empty` is said in place of the axes if there is nothing to draw.

    Give `time` for a figure against the feed's time, which can then be marked and clicked.
    """
    if not any(value is not None for part in data for value in part["y"]):
        data, time = [], None
        note = {"text": empty, "showarrow": False, "xref": "paper", "yref": "paper"}
        layout = {"annotations": [note], "xaxis": {"visible": False}, "yaxis": {"visible": False}}
    legend = {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom", "traceorder": "normal"}
    return {
        "data": data,
        "layout": {
            # Axes that were zoomed while empty, or before a change of scale, start afresh.
            "uirevision": f"{text(key, 200)}/{layout['yaxis'].get('type')}",
            "meta": {"dark": _DARK, "time": time and time.describe()},
            "paper_bgcolor": _CLEAR,
            "plot_bgcolor": _CLEAR,
            "font": {"color": INK},
            "margin": MARGIN,
            "showlegend": len(data) > 1,
            "legend": legend | {"bgcolor": _CLEAR, "maxheight": 0.3},
            "hovermode": "closest",
            "hoverlabel": {"bgcolor": PAPER, "bordercolor": GREY, "font": {"color": INK}},
            "modebar": {"orientation": "v", "bgcolor": _CLEAR, "color": GREY, "activecolor": INK},
            **layout,
        },
    }
