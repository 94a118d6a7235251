"""Several quantities, or several cells, in panels above one time axis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamer.channel.results import DeadTime, Peak
from streamer.fit.arrays import Floats
from streamer.plots import style
from streamer.plots.fitted_trace import Trace
from streamer.plots.peak_points import energy_points
from streamer.plots.style import Figure, Part, TimeAxis, axis, curve, numbers, text
from streamer.plots.traces import stems

_GAP_SHARE = 0.12  # Of a panel's height.
_POINTS_OF_A_TRACE = 1500
# A line is broken where two points are further apart than this many times the usual.
_BREAK_STEPS = 3.0
_FEW_POINTS = 60

Columns = Mapping[str, Floats]


@dataclass(frozen=True)
class Panel:
    """One y axis, and what is drawn against it."""

    yaxis: Part
    data: list[Part]


@dataclass(frozen=True)
class SlowCurve:
    """A slow channel's trend, with the columns `time`, `value`, `low` and `high`."""

    name: str
    unit: str
    columns: Columns
    limits: tuple[float, float] | None = None


def trend_figure(
    cell: Columns | None,
    unit: str = "",
    slow: Sequence[SlowCurve] = (),
    *,
    dead: Sequence[DeadTime] = (),
    key: str = "",
) -> Figure:
    """A cell's baseline, the slow channels beside it, and then its other trends.

    `cell` has the columns of a stored trend. Its levels are drawn in `unit`.
    """
    own_s = cell["time"] if cell is not None else np.empty(0)
    every_s = np.concatenate([own_s, *(one.columns["time"] for one in slow)])
    if not len(times_s := own_s if len(own_s) else every_s):
        return style.figure([], key, "No trend in this range")
    margin_s = max(float(np.ptp(times_s)) / len(times_s) / 2, 30.0)
    time = TimeAxis(times_s.min() - margin_s, times_s.max() + margin_s)
    panels = [_slow_panel(one, time) for one in slow]
    if cell is not None and len(own_s):
        baseline, *others = _cell_panels(cell, text(unit), time)
        panels = [baseline, *panels, *others]
    return _stacked(panels, time, key, shapes=time.shades(dead))


def traces_figure(traces: Mapping[str, Trace], *, key: str = "") -> Figure:
    """The samples, the fit and the peaks of several cells, by name."""
    ends_s = [
        float(end) for one in traces.values() for end in (*one.times_s[:1], *one.times_s[-1:])
    ]
    if not ends_s:
        return style.figure([], key, "No samples")
    time, panels = TimeAxis(min(ends_s), max(ends_s)), []
    for name, trace in traces.items():
        data = []
        for label, values, colour in (
            ("Raw", trace.raw, style.GREY),
            ("Fit", trace.fit, style.RED),
        ):
            x, y = style.envelope(trace.times_s, values, _POINTS_OF_A_TRACE)
            data.append(
                curve(label, time.at(x), numbers(y), colour, {"width": 1}, hoverinfo="skip")
            )
        data += stems("Peaks", trace.peaks, time, style.BLUE, "circle")
        panels.append(Panel(axis(_title(text(name, 16), text(trace.unit))), data))
    return _stacked(panels, time, key)


def peaks_figure(peaks: Mapping[str, Sequence[Peak]], *, key: str = "") -> Figure:
    """Energy against time of several cells, by name."""
    times_s = [peak.timestamp for own in peaks.values() for peak in own]
    if not times_s:
        return style.figure([], key, "No peaks")
    time, panels = TimeAxis(min(times_s) - 1, max(times_s) + 1), []
    for name, own in peaks.items():
        unit, energies = own[0].unit if own else "", [peak.energy for peak in own]
        yaxis = style.log_axis(_title(text(name, 16), text(unit)), energies, is_short=True)
        panels.append(Panel(yaxis, energy_points(own, unit, time)))
    return _stacked(panels, time, key)


def _cell_panels(cell: Columns, unit: str, time: TimeAxis) -> list[Panel]:
    times_s, gain = cell["time"], cell["gain"]

    def line(name: str, values: Floats, colour: str) -> Part:
        return _line(name, times_s, values, colour, time)

    def constant(name: str, colour: str) -> Panel:
        """The template's as a line, and the pulses' own as points."""
        own = cell[name] * cell[f"{name}_ratio"]
        dots = line(f"{name.title()} of the pulses", own, colour) | {"mode": "markers"}
        template = line(f"{name.title()} of the template", cell[name], style.GREY)
        return Panel(axis(_title(name.title(), "s")), [template, dots])

    live = axis(_title("Live", "%"), **style.fixed(-8, 108), tickvals=[0, 50, 100])
    return [
        Panel(
            axis(_title("Baseline", unit)), [line("Baseline", cell["baseline"] * gain, style.BLUE)]
        ),
        Panel(axis(_title("Noise", unit)), [line("Noise", cell["noise_rms"] * gain, style.GREEN)]),
        Panel(live, [line("Live", 100 * cell["live_fraction"], style.INK)]),
        constant("rise", style.PURPLE),
        constant("decay", style.PURPLE),
        Panel(axis(_title("Gain", "")), [line("Gain", gain, style.AMBER)]),
    ]


def _slow_panel(slow: SlowCurve, time: TimeAxis) -> Panel:
    times_s, name = slow.columns["time"], text(slow.name, 16)
    data = [_line(name, times_s, slow.columns["value"], style.RED, time)]
    # A short excursion would vanish in the mean of a wide bin.
    if (slow.columns["high"] > slow.columns["low"]).any():
        faint = {"mode": "lines", "opacity": 0.3, "hoverinfo": "skip", "hovertemplate": None}
        ends = (_line(end, times_s, slow.columns[end], style.RED, time) for end in ("low", "high"))
        data = [*(end | faint for end in ends), *data]
    for limit in (limit for limit in slow.limits or () if np.isfinite(limit) and len(times_s)):
        x, look = time.at([time.first_s, time.last_s]), {"dash": "dot", "width": 1}
        data.append(curve(f"Limit {limit}", x, [limit, limit], style.GREY, look, hoverinfo="skip"))
    return Panel(axis(_title(name.replace(" ", "<br>", 1), text(slow.unit))), data)


def _line(name: str, times_s: Floats, values: Floats, colour: str, time: TimeAxis) -> Part:
    steps_s = np.diff(times_s)
    breaks = np.flatnonzero(steps_s > _BREAK_STEPS * np.median(steps_s if len(steps_s) else 0)) + 1
    x = time.at(np.insert(times_s, breaks, times_s[breaks]))
    y = numbers(np.insert(values, breaks, np.nan))
    return curve(
        name,
        x,
        y,
        colour,
        {"width": 1.3},
        mode="lines+markers" if len(times_s) <= _FEW_POINTS else "lines",
        marker={"size": 3, "color": colour},
        hovertemplate=f"%{{x}}<br>{name} %{{y:.5g}}<extra></extra>",
    )


def _title(name: str, unit: str) -> str:
    return f"{name}<br>({unit})" if unit else name


def _stacked(panels: Sequence[Panel], time: TimeAxis, key: str, **layout: object) -> Figure:
    data: list[Part] = []
    height = 1 / (len(panels) - _GAP_SHARE)
    for row, panel in enumerate(panels):
        number, top = str(row + 1) if row else "", 1 - row * height
        own = {"yaxis": f"y{number}", "showlegend": False}
        data += [part | own | {"uid": f"{part['uid']}y{row}"} for part in panel.data]
        domain = [max(top - (1 - _GAP_SHARE) * height, 0), top]
        layout[f"yaxis{number}"] = {"nticks": 4} | panel.yaxis | {"domain": domain}
    xaxis = time.layout(anchor=f"y{number}", showspikes=True, spikemode="across", spikethickness=1)
    figure = style.figure(data, key, "Nothing in this range", time=time, xaxis=xaxis, **layout)
    figure["layout"]["meta"]["rows"] = len(panels)
    return figure
