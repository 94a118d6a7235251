"""Rate and energy against time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamer.channel.results import DeadTime, Peak
from streamer.plots import style
from streamer.plots.annotations import TimedNote
from streamer.plots.peak_points import energy_points
from streamer.plots.style import Figure, Part, TimeAxis, axis, curve, significant, text

_MAX_ALARMS = 100


@dataclass(frozen=True, slots=True)
class RatePoint:
    """The peaks counted in a bin of time, and the live time in it."""

    start_s: float
    stop_s: float
    count: int
    live_s: float


def rate_figure(
    bins: Sequence[RatePoint],
    *,
    reference_hz: float | None = None,
    reference_error_hz: float | None = None,
    alarms: Sequence[TimedNote] = (),
    dead: Sequence[DeadTime] = (),
    key: str = "",
) -> Figure:
    """Peaks per live second, with Poisson errors. A bin without live time has no point."""
    live = [one for one in bins if one.live_s > 0]
    if not live:
        return style.figure([], key, "No live time in this range")
    first_s = bins[0].start_s
    alarms = [alarm for alarm in alarms if alarm.time_s >= first_s][-_MAX_ALARMS:]
    time = TimeAxis(first_s, max([bins[-1].stop_s, *(alarm.time_s for alarm in alarms)]))
    counts, live_s = np.array([(one.count, one.live_s) for one in live]).T
    # The score interval, which does not vanish for an empty bin or reach below zero.
    half = np.sqrt(counts + 0.25)
    errors = style.error_bars((half + 0.5) / live_s, style.BLUE)
    errors["arrayminus"] = significant((half - 0.5) / live_s)
    x = time.at([(one.start_s + one.stop_s) / 2 for one in live])
    rates = style.points("Rate", x, significant(counts / live_s), style.BLUE, "circle", 6)
    rates |= {"error_y": errors, "hovertemplate": "%{x}<br>%{y:.3g} Hz<br>%{text}<extra></extra>"}
    rates["text"] = [f"{one.count} in {one.live_s:.4g} s live" for one in live]
    # A sliver of live time has a huge error, which must not set the scale.
    sets_scale = (live_s >= 0.25 * np.median(live_s)) | (counts > 1)
    top = float(((counts + half + 0.5) / live_s)[sets_scale].max())
    data = [rates]
    if reference_hz is not None and math.isfinite(reference_hz):
        data = [*_reference(time, reference_hz, reference_error_hz), *data]
        top = max(top, reference_hz)
    shapes = time.shades(dead)
    if alarms:
        x = time.at([alarm.time_s for alarm in alarms])
        marks = style.points("Alarms", x, [1.1 * top] * len(x), style.RED, "triangle-down", 12)
        marks |= {"text": [text(alarm.text, 140) for alarm in alarms], "cliponaxis": False}
        data.append(marks | {"hovertemplate": "%{x}<br>%{text}<extra></extra>"})
        shapes += [style.upright_line(at, style.RED) for at in x]
    yaxis = axis("Rate (Hz)", **style.fixed(-0.03 * top, 1.15 * top))
    return style.figure(data, key, time=time, xaxis=time.layout(), yaxis=yaxis, shapes=shapes)


def energy_figure(
    peaks: Sequence[Peak],
    unit: str,
    *,
    span_s: tuple[float, float] | None = None,
    dead: Sequence[DeadTime] = (),
    every: int = 1,
    key: str = "",
) -> Figure:
    """A point for each peak, or for every so many. Its `customdata` is the peak's id.

    `peaks` may be one in `every` already.
    """
    if not peaks:
        return style.figure([], key, "No peaks")
    times_s = [peak.timestamp for peak in peaks]
    margin_s = max(0.02 * (max(times_s) - min(times_s)), 1.0)
    time = TimeAxis(*(span_s or (min(times_s) - margin_s, max(times_s) + margin_s)))
    data = energy_points(peaks, unit, time, every)
    yaxis = style.log_axis(f"Energy ({text(unit)})", [y for part in data for y in part["y"]])
    layout = {"xaxis": time.layout(), "yaxis": yaxis, "shapes": time.shades(dead)}
    return style.figure(data, key, "No peaks", time, showlegend=True, **layout)


def _reference(time: TimeAxis, rate_hz: float, error_hz: float | None) -> list[Part]:
    x = time.at([time.first_s, time.last_s])
    parts = [curve("Reference", x, significant([rate_hz] * 2), style.GREEN, {"dash": "dash"})]
    if error_hz is not None and math.isfinite(error_hz):
        y = significant(np.repeat([rate_hz - error_hz, rate_hz + error_hz], 2))
        band = curve("Reference error", x + x[::-1], y, style.GREEN, {"width": 0}, fill="toself")
        parts.append(band | {"fillcolor": style.GREEN_SHADE, "showlegend": False})
    return [part | {"legendgroup": "reference", "hoverinfo": "skip"} for part in parts]
