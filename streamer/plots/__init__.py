"""The plots of the page and the reports, as plain plotly figures that are ready for JSON.

A browser loads `plotly_script()` and `THEME_SCRIPT`, then calls `StreamerFigures.draw`.
Each function takes a `key`, such as the channel's name. The user's zoom lasts until it changes.
"""

from streamer.plots.annotations import TimedNote, annotated
from streamer.plots.history import RatePoint, energy_figure, rate_figure
from streamer.plots.scripts import THEME_SCRIPT, plotly_script
from streamer.plots.shapes import shape_energy_figure, shape_figure
from streamer.plots.spectra import (
    Spectrum,
    line_fit_figure,
    noise_figure,
    rate_spectrum_figure,
    spectrum_figure,
)
from streamer.plots.style import Figure
from streamer.plots.traces import pulse_figure, trace_figure
from streamer.plots.trends import SlowCurve, peaks_figure, traces_figure, trend_figure

__all__ = [
    "THEME_SCRIPT",
    "Figure",
    "RatePoint",
    "SlowCurve",
    "Spectrum",
    "TimedNote",
    "annotated",
    "energy_figure",
    "line_fit_figure",
    "noise_figure",
    "peaks_figure",
    "plotly_script",
    "pulse_figure",
    "rate_figure",
    "rate_spectrum_figure",
    "shape_energy_figure",
    "shape_figure",
    "spectrum_figure",
    "trace_figure",
    "traces_figure",
    "trend_figure",
]
