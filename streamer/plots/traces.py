"""Samples with their fit."""

import numpy as np

from streamer.channel.results import Peak
from streamer.fit.arrays import Floats
from streamer.plots import style
from streamer.plots.fitted_trace import Marker, Trace
from streamer.plots.style import Figure, Part, TimeAxis, axis, curve, numbers, text

MAX_POINTS = 3000
_MAX_MARKERS = 500
_FAR_LARGER = 3.0  # A neighbour so many times as high would set the scale of a close-up.


def trace_figure(trace: Trace, *, key: str = "", most: int = MAX_POINTS) -> Figure:
    """Data, fit and peaks above the residuals. A marker's `customdata` is its peak's id."""
    return _with_fit(trace, key, most, None)


def pulse_figure(trace: Trace, peak: Peak) -> Figure:
    """The trace around one peak, with time counted from its onset."""
    return _with_fit(trace, peak.id, MAX_POINTS, peak)


def _with_fit(trace: Trace, key: str, most: int, chosen: Peak | None) -> Figure:
    first_s, last_s = trace.times_s[[0, -1]] if len(trace.times_s) else (0.0, 0.0)
    time, unit = TimeAxis(first_s, last_s, chosen.timestamp if chosen else None), text(trace.unit)

    def line(name: str, values: Floats, colour: str, look: Part, panel: str = "y") -> Part:
        times_s, values = style.envelope(trace.times_s, values, most)
        hover = f"%{{x}}<br>{name} %{{y:.5g}} {unit}<extra></extra>"
        x, y = time.at(times_s), numbers(values)
        return curve(name, x, y, colour, look, yaxis=panel, hovertemplate=hover)

    raw = "Raw" if trace.averaged == 1 else f"Raw, means of {trace.averaged}"
    others = [one for one in trace.peaks if chosen is None or one.peak.id != chosen.id]
    own = [one for one in trace.peaks if chosen is not None and one.peak.id == chosen.id]
    data = [
        line(raw, trace.raw, style.GREY, {"width": 1}),
        line("Denoised", trace.denoised, style.INK, {"width": 1}),
        line("Baseline", trace.baseline, style.PURPLE, {"dash": "dash"}),
        line("Fit", trace.fit, style.RED, {}),
        line("Residuals", trace.residuals, style.GREEN, {"width": 1}, "y2") | {"showlegend": False},
        *stems("Other peaks" if chosen else "Peaks", others, time, style.BLUE, "circle"),
        *stems("This peak", own, time, style.BLUE, "diamond"),
        *stems("Previews", trace.previews, time, style.AMBER, "triangle-up-open"),
    ]
    if own and trace.shape and any(_FAR_LARGER * own[0].size < one.size for one in others):
        # Beside a far larger pulse this one would not show, so that one is taken out.
        pulse = (own[0].top - own[0].foot) * trace.shape.at(trace.times_s - own[0].peak.timestamp)
        alone = trace.baseline + pulse
        data[:4] = [part | {"visible": "legendonly"} for part in data[:4]]
        data[5:] = stems("This peak", own, time, style.BLUE, "diamond")
        data += [
            line("Raw, less other peaks", trace.residuals + alone, style.GREY, {"width": 1}),
            line("Fit of this peak", alone, style.RED, {}),
        ]
    return style.figure(
        data,
        key,
        "No samples",
        None if chosen else time,
        xaxis=time.layout(anchor="y2"),
        yaxis=axis(f"Signal ({unit})", domain=[0.3, 1]),
        yaxis2=style.residual_axis(f"Residual<br>({unit})", 0.25),
        shapes=time.shades(trace.dead),
    )


def stems(name: str, markers: list[Marker], time: TimeAxis, colour: str, symbol: str) -> list[Part]:
    """A line from the baseline, as long as the peak is high, with a symbol on its end."""
    if not markers:
        return []
    markers = sorted(markers, key=lambda one: -one.peak.energy)[:_MAX_MARKERS]
    x = time.at([one.time_s for one in markers])
    lines = curve(
        f"{name} stems",
        [at for at in x for _ in range(3)],
        numbers([level for one in markers for level in (one.foot, one.top, np.nan)]),
        colour,
        {"width": 1.2, "dash": "dot" if symbol.endswith("open") else "solid"},
        hoverinfo="skip",
        showlegend=False,
    )
    tops = style.points(
        name,
        x,
        numbers([one.top for one in markers]),
        colour,
        symbol,
        7 if symbol == "circle" else 11,
        text=[_describe(one.peak) for one in markers],
        customdata=[one.peak.id for one in markers],
        hovertemplate=f"%{{text}}<extra>{name}</extra>",
        cliponaxis=False,
    )
    return [part | {"legendgroup": name} for part in (lines, tops)]


def _describe(peak: Peak) -> str:
    error = f" ± {peak.energy_error:.2g}" if np.isfinite(peak.energy_error) else ""
    lines = [f"{peak.energy:.4g}{error} {text(peak.unit)}"]
    lines += [f"S/N {peak.snr:.1f}"] if np.isfinite(peak.snr) else []
    figures = {"χ²/dof": peak.chi2, "Rise ratio": peak.rise_ratio, "Decay ratio": peak.decay_ratio}
    lines += [f"{name} {value:.3g}" for name, value in figures.items() if value is not None]
    return "<br>".join(filter(None, [*lines, "pile-up" if peak.pileup else "", text(peak.flags)]))
