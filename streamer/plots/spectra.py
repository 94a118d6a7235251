"""Spectra of energy and of noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamer.plots import style
from streamer.plots.style import Figure, Part, axis, curve, significant, text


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
    title = f"Counts per {width:.3g} {unit}"
    layout["yaxis"] = axis(title, rangemode="tozero", **style.fixed(0, 1.08 * max([1, *counts])))
    if log:
        layout["yaxis"] = style.log_axis(title, [0.5, *counts])
        data.append(style.reaching(low, 0.7 * min([1, *counts]), 2 * max([1, *counts])))
    known = {label: energy for label, energy in (lines or {}).items() if low <= energy <= high}
    shapes = [style.upright_line(at, text(label), style.GREEN) for label, at in known.items()]
    return style.figure(data, key, showlegend=True, shapes=shapes, **layout)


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
    data += [style.reaching(float(x[0]), *limits)] if len(known) else []
    xaxis = style.log_axis("Frequency (Hz)", x)
    return style.figure(
        data, key, "No noise spectrum yet", xaxis=xaxis, yaxis=yaxis, showlegend=False
    )


def _steps(name: str, spectrum: Spectrum, scale: float, colour: str, dash: str) -> Part:
    counts = significant(scale * np.append(spectrum.counts, spectrum.counts[-1]))
    hover = f"From %{{x:.4g}} {text(spectrum.unit)}: %{{y:.4~g}}<extra></extra>"
    look = {"shape": "hv", "dash": dash}
    return curve(name, style.numbers(spectrum.edges, 9), counts, colour, look, hovertemplate=hover)
