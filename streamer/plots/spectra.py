"""Spectra of energy and of noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamer.fit.arrays import Floats
from streamer.plots import style
from streamer.plots.style import Figure, Part, axis, curve, significant, text

_LINE_REACH = 6  # In standard deviations, as far as the fit of a line looks.
_LABEL_PX, _LABEL_ROWS = 15, 3
# The pointer picks the nearest bin at any height, so that a line can be clicked anywhere.
_ANY_HEIGHT: Part = {"hovermode": "x", "hoverdistance": -1}


@dataclass(frozen=True)
class Spectrum:
    """Counts in equal bins. There is one more edge than counts."""

    name: str
    edges: Sequence[float]
    counts: Sequence[float]
    unit: str
    live_s: float = 0.0
    overflow: int = 0


def spectrum_figure(
    spectrum: Spectrum | None,
    overlay: Spectrum | None = None,
    *,
    lines: Mapping[str, float] | None = None,
    log: bool = False,
    key: str = "",
) -> Figure:
    """`lines` are known energies by label.

    The overlay is scaled to the live time and bin width of the first spectrum. If its unit is
    another, it gets an axis of its own.
    """
    if spectrum is None or not len(spectrum.counts):
        return style.figure([], key, "No spectrum yet")
    low, high, unit = float(spectrum.edges[0]), float(spectrum.edges[-1]), text(spectrum.unit)
    width = (high - low) / len(spectrum.counts)
    name = text(spectrum.name) + (f" ({spectrum.overflow} above)" if spectrum.overflow else "")
    data = [_steps(name, spectrum, 1.0, style.BLUE, "solid")]
    data[0] |= {"uid": "own", "fill": "tozeroy", "fillcolor": style.BLUE_SHADE}
    layout: Part = {"xaxis": axis(f"Energy ({unit})", **style.fixed(low, high))}
    if overlay is not None and len(overlay.counts):
        alike = overlay.unit == spectrum.unit
        scale = spectrum.live_s / overlay.live_s if spectrum.live_s and overlay.live_s else 1.0
        if alike:
            scale *= width * len(overlay.counts) / (overlay.edges[-1] - overlay.edges[0])
        name = text(overlay.name) + (f", scaled by {scale:.3g}" if abs(scale - 1) > 5e-3 else "")
        data.append(_steps(name, overlay, scale, style.RED, "dot") | {"uid": "overlay"})
        if not alike:
            data[1]["xaxis"] = "x2"
            title = f"Energy of {text(overlay.name)} ({text(overlay.unit)})"
            layout["xaxis2"] = axis(title, overlaying="x", side="top", showgrid=False)
            layout["legend"] = {"x": 1, "xanchor": "right", "bgcolor": style.PAPER}
    counts = [count for part in data for count in part["y"] if count]
    title = f"Counts per {float(f'{width:.3g}'):g} {unit}"
    layout["yaxis"] = axis(title, rangemode="tozero", **style.fixed(0, 1.08 * max([1, *counts])))
    if log:
        layout["yaxis"] = style.log_axis(title, [0.5, *counts])
        data.append(style.range_points(low, 0.7 * min([1, *counts]), 2 * max([1, *counts])))
    layout = _ANY_HEIGHT | _known_lines(lines, low, high) | layout
    return style.figure(data, key, showlegend=True, **layout)


def rate_spectrum_figure(
    spectra: Mapping[str, Mapping[str, Floats]],
    unit: str,
    *,
    lines: Mapping[str, float] | None = None,
    log: bool = False,
    key: str = "",
) -> Figure:
    """Counts per unit of energy and per live day, with their 68 % intervals.

    Each of up to two spectra is given by its name, as the columns of its CSV file.
    """
    data, edges, looks = [], np.empty(0), ((style.BLUE, "circle"), (style.RED, "diamond"))
    for (name, bins), (colour, symbol) in zip(spectra.items(), looks, strict=False):
        edges, rates = np.append(bins["energy_low"], bins["energy_high"][-1]), bins["rate"]
        errors = style.error_bars(bins["rate_high"] - rates, colour)
        errors["arrayminus"] = significant(rates - bins["rate_low"])
        x, y = style.numbers((edges[:-1] + edges[1:]) / 2, 9), significant(rates)
        hover = f"%{{x:.4g}} {text(unit)}: %{{y:.4g}}<br>%{{text}} counts<extra></extra>"
        counts = list(map(str, bins["counts"].tolist()))
        more = {"error_y": errors, "text": counts, "hovertemplate": hover}
        data.append(style.points(text(name, 100), x, y, colour, symbol, 4, **more))
    low, high, title = float(edges[0]), float(edges[-1]), f"Counts / ({text(unit)} day)"
    values = [value for part in data for value in part["y"] if value]
    yaxis = style.log_axis(title, values) if log else axis(title, zeroline=True)
    xaxis = axis(f"Energy ({text(unit)})", **style.fixed(low, high))
    layout: Part = {"xaxis": xaxis, "yaxis": yaxis, **_ANY_HEIGHT, **_known_lines(lines, low, high)}
    return style.figure(data, key, "No live time", showlegend=True, **layout)


def line_fit_figure(
    energies: Floats, centre: float, sigma: float, count: float, unit: str
) -> Figure:
    """The peaks near a line, with its Gaussian on a straight background."""
    edges = centre + sigma * np.linspace(-_LINE_REACH, _LINE_REACH, 1 + 4 * _LINE_REACH * 2)
    counts, middles = np.histogram(energies, edges)[0], (edges[:-1] + edges[1:]) / 2
    dense = np.linspace(edges[0], edges[-1], 200)

    def gaussian(at: Floats) -> Floats:
        height = count * (edges[1] - edges[0]) / (sigma * math.sqrt(2 * math.pi))
        return np.asarray(height * np.exp(-0.5 * ((at - centre) / sigma) ** 2))

    # The background is only drawn. Medians keep a neighbouring line out of it.
    sides = np.array_split(np.column_stack([middles, counts - gaussian(middles)]), 4)
    ends = np.array([np.median(side, axis=0) for side in (sides[0], sides[-1])])
    background = np.interp(dense, *ends.T).clip(min=0)
    x, errors = style.numbers(middles, 9), style.error_bars(np.sqrt(counts), style.BLUE)
    data = [
        style.points("Peaks", x, significant(counts), style.BLUE, "circle", 5, error_y=errors),
        curve("Fit", style.numbers(dense, 9), significant(gaussian(dense) + background), style.RED),
    ]
    xaxis = axis(f"Energy before this calibration ({text(unit)})")
    return style.figure(data, "", xaxis=xaxis, yaxis=axis("Counts", rangemode="tozero"))


def _known_lines(lines: Mapping[str, float] | None, low: float, high: float) -> Part:
    """Their names stand above the plot, where they cover no counts."""
    known = sorted((at, label) for label, at in (lines or {}).items() if low <= at <= high)
    names = [
        {"x": at, "yref": "paper", "y": 1, "text": text(label), "showarrow": False}
        | {"xanchor": "left", "yanchor": "bottom", "yshift": _LABEL_PX * (row % _LABEL_ROWS)}
        | {"font": {"color": style.GREEN}}
        for row, (at, label) in enumerate(known[::-1])
    ]
    if not names:
        return {}
    room_px = _LABEL_PX * min(len(names), _LABEL_ROWS)
    shapes = [style.upright_line(at, style.GREEN) for at, _ in known]
    legend = {"orientation": "h", "x": 0, "yref": "container", "y": 1, "yanchor": "top"}
    margin = style.MARGIN | {"t": style.MARGIN["t"] + room_px}
    return {"shapes": shapes, "annotations": names, "legend": legend, "margin": margin}


def noise_figure(
    frequencies_hz: ArrayLike, density: ArrayLike, unit: str = "raw", *, key: str = ""
) -> Figure:
    """The amplitude spectral density of the residuals, in `unit` per root hertz."""
    x, y = np.asarray(frequencies_hz, dtype=float), np.asarray(density, dtype=float)
    x, y = x[x > 0], np.where(y > 0, y, np.nan)[x > 0]
    hover = "%{x:.3g} Hz<br>%{y:.3g}<extra></extra>"
    data = [curve("Noise", significant(x), significant(y), style.GREEN, hovertemplate=hover)]
    # A decade at least, or the scatter of white noise looks like a forest of lines.
    known = y[np.isfinite(y)]
    middle = float(np.median(known)) if len(known) else 1.0
    limits = float(known.min(initial=middle / 3)) / 1.1, float(known.max(initial=middle * 3)) * 1.1
    yaxis = style.log_axis(f"Noise ({text(unit)}/√Hz)", limits)
    data += [style.range_points(float(x[0]), *limits)] if len(known) else []
    xaxis = style.log_axis("Frequency (Hz)", x)
    return style.figure(
        data, key, "No noise spectrum yet", xaxis=xaxis, yaxis=yaxis, showlegend=False
    )


def _steps(name: str, spectrum: Spectrum, scale: float, colour: str, dash: str) -> Part:
    counts = significant(scale * np.append(spectrum.counts, spectrum.counts[-1]))
    hover = f"From %{{x:.4g}} {text(spectrum.unit)}: %{{y:.4~g}}<extra></extra>"
    look = {"shape": "hv", "dash": dash}
    return curve(name, style.numbers(spectrum.edges, 9), counts, colour, look, hovertemplate=hover)
