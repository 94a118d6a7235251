"""Peaks as the points of a scatter plot."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from streamer.channel.results import Peak
from streamer.plots import style
from streamer.plots.style import Part, TimeAxis, significant, text

MAX_PEAKS = 3000

Coordinates = Callable[[Sequence[Peak]], Sequence[float | None]]


def peak_points(
    peaks: Sequence[Peak], x: Coordinates, y: Coordinates, every: int = 1, **more: Any
) -> list[Part]:
    """Peaks by kind, or every so many of them. A point's `customdata` is its id.

    `peaks` may be one in `every` already.
    """
    step = max(math.ceil(len(peaks) / MAX_PEAKS), 1)
    shown, every = peaks[::step], every * step
    size = 6 if len(shown) < 300 else 4 if len(shown) < 1500 else 3
    flagged = [peak for peak in shown if peak.flags and not peak.is_heater]
    groups = (
        ("Peaks", style.BLUE, "circle", size, [peak for peak in shown if not peak.flags]),
        ("Flagged", style.RED, "x", size + 2, flagged),
        ("Heater", style.GREY, "diamond", size, [peak for peak in shown if peak.is_heater]),
    )
    return [
        style.points(
            name if every == 1 else f"{name}, 1 in {every}",
            x(some),
            y(some),
            colour,
            symbol,
            width,
            customdata=[peak.id for peak in some],
            **more,
        )
        for name, colour, symbol, width, some in groups
        if some
    ]


def energy_points(peaks: Sequence[Peak], unit: str, time: TimeAxis, every: int = 1) -> list[Part]:
    """The points of energy against time."""
    return peak_points(
        peaks,
        lambda some: time.at([peak.timestamp for peak in some]),
        lambda some: significant([peak.energy for peak in some]),
        every,
        hovertemplate=f"%{{x}}<br>%{{y:.4g}} {text(unit)}<extra></extra>",
    )
