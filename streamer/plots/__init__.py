"""The plots of the page and the reports, as plain plotly figures that are ready for JSON.

A browser loads `plotly_script()` and `THEME_SCRIPT`, then calls `StreamerFigures.draw`.
Each function takes a `key`, such as the channel's name. The user's zoom lasts until it changes.
"""

from streamer.plots.history import AlarmMark, RatePoint, energy_figure, rate_figure
from streamer.plots.scripts import THEME_SCRIPT, plotly_script
from streamer.plots.shapes import shape_energy_figure, shape_figure
from streamer.plots.spectra import Spectrum, noise_figure, spectrum_figure
from streamer.plots.style import Figure
from streamer.plots.traces import pulse_figure, trace_figure

__all__ = [
    "THEME_SCRIPT",
    "AlarmMark",
    "Figure",
    "RatePoint",
    "Spectrum",
    "energy_figure",
    "noise_figure",
    "plotly_script",
    "pulse_figure",
    "rate_figure",
    "shape_energy_figure",
    "shape_figure",
    "spectrum_figure",
    "trace_figure",
]
