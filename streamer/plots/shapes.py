"""How the pulses compare with the template: their mean, and each one against its energy."""

from collections.abc import Sequence

import numpy as np

from streamer.channel.results import Peak
from streamer.fit.template.check import ShapeCheck
from streamer.fit.template.shape import PulseShape
from streamer.plots import style
from streamer.plots.peak_points import peak_points
from streamer.plots.style import Figure, Part, axis, curve, numbers, significant, text

_SHAPE_WIDTHS = 6.0
_MAX_POINTS = 1000
_TITLES = {"rise_ratio": "Rise ratio", "decay_ratio": "Decay ratio", "chi2": "χ²/dof"}
_PANEL_GAP = 0.05
_MOST_LINEAR = 10.0


def shape_figure(
    shape: PulseShape | None, check: ShapeCheck | None = None, *, key: str = ""
) -> Figure:
    """The mean pulse over the template, and their difference. Without a check, the template."""
    if shape is None:
        return style.figure([], key, "No pulse shape yet")
    name = f"Template: rise {shape.rise_s:.3g} s, decay {shape.decay_s:.3g} s"
    xaxis, yaxis = axis("Time from the onset (s)"), axis("Signal (peak = 1)")
    if check is None:
        times_s = np.linspace(-0.05, 1, 421) * _SHAPE_WIDTHS * shape.width_s
        data = [curve(name, numbers(times_s), numbers(shape.at(times_s)), style.BLUE, {"width": 2})]
        return style.figure(data, key, showlegend=True, xaxis=xaxis, yaxis=yaxis)

    mean = f"Mean of {check.pulse_count} pulse{'' if check.pulse_count == 1 else 's'}"
    if np.isfinite(check.mismatch):
        mean += f", mismatch {check.mismatch:.1%}"
    data = []
    # The names change with each pulse, so a curve that the user hid is known by its `uid`.
    for uid, label, values, colour, look in (
        ("template", name, check.template, style.BLUE, {"width": 1}),
        ("mean", mean, check.mean_pulse, style.RED, {"dash": "6px,6px", "width": 2.5}),
        ("difference", "Difference", 100 * (check.mean_pulse - check.template), style.GREEN, {}),
    ):
        x, y = map(numbers, style.envelope(check.times_s, values, _MAX_POINTS))
        hover = "%{x:.4g} s<br>%{y:.3g}<extra></extra>"
        data.append(curve(label, x, y, colour, look, uid=uid, hovertemplate=hover))
    data[-1] |= {"yaxis": "y2", "showlegend": False}
    return style.figure(
        data,
        key,
        "No pulse shape yet",
        xaxis=xaxis | {"anchor": "y2"},
        yaxis=yaxis | {"domain": [0.35, 1]},
        yaxis2=style.residual_axis("Difference<br>(% of peak)", 0.3),
    )


def shape_energy_figure(
    peaks: Sequence[Peak], unit: str, *, every: int = 1, key: str = ""
) -> Figure:
    """Rise ratio, decay ratio and chi-square against energy, in a panel each if any peak has it."""
    fields = [name for name in _TITLES if any(getattr(peak, name) for peak in peaks)]
    if not fields:
        return style.figure([], key, "No peak with a measured shape")
    peaks = [peak for peak in peaks if any(getattr(peak, name) for name in fields)]
    data: list[Part] = []
    layout: Part = {"shapes": []}
    height = (1 + _PANEL_GAP) / len(fields)
    for row, name in enumerate(fields):
        number = str(row + 1) if row else ""
        panel, top = f"y{number}", 1 - row * height
        parts = _points(peaks, name, unit, every)
        data += [
            part | {"uid": part["uid"] + panel, "yaxis": panel, "showlegend": not row}
            for part in parts
        ]
        yaxis = _panel_axis(_TITLES[name], [y for part in parts for y in part["y"] if y])
        layout[f"yaxis{number}"] = yaxis | {"domain": [max(top - height + _PANEL_GAP, 0), top]}
        layout["shapes"].append(_line_at_one(panel))
    xaxis = style.log_axis(f"Energy ({text(unit)})", [peak.energy for peak in peaks])
    return style.figure(data, key, xaxis=xaxis | {"anchor": panel}, showlegend=True, **layout)


def _points(peaks: Sequence[Peak], name: str, unit: str, every: int) -> list[Part]:
    """One click in the legend hides a group in all panels."""
    parts = peak_points(
        peaks,
        lambda some: significant([peak.energy for peak in some]),
        lambda some: significant([getattr(peak, name) for peak in some]),
        every,
        hovertemplate=f"%{{x:.4g}} {text(unit)}<br>{_TITLES[name]} %{{y:.3g}}<extra></extra>",
    )
    return [part | {"legendgroup": part["name"]} for part in parts]


def _panel_axis(title: str, values: Sequence[float]) -> Part:
    """Logarithmic only if some value is far above one."""
    if max(values, default=1.0) < _MOST_LINEAR:
        return axis(title)
    return style.log_axis(title, values, is_short=True)


def _line_at_one(panel: str) -> Part:
    """Where a pulse of the template's shape lies."""
    line: Part = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "yref": panel}
    return line | {"y0": 1, "y1": 1, "layer": "below", "line": {"color": style.GREY, "width": 1}}
