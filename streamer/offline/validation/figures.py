"""Efficiency and contamination as plots, after the paper's section 4."""

from collections.abc import Sequence

import numpy as np

from streamer.offline.estimate import Estimate
from streamer.offline.validation.efficiency import EfficiencyCurve
from streamer.offline.validation.results import Mean, SpectrumCounts, Validation
from streamer.offline.validation.tables import band_name
from streamer.plots import Figure, Spectrum, spectrum_figure, style
from streamer.plots.style import Part, axis, significant, text

_CUT_NAMES = {"snr": "Cut on S/N", "significance": "Cut on significance (standard deviations)"}
_BAND_LOOKS = (
    (style.BLUE, "circle", "solid"),
    (style.RED, "square", "dash"),
    (style.GREEN, "diamond", "dot"),
    (style.PURPLE, "triangle-up", "dashdot"),
)


def cut_figure(result: Validation) -> Figure:
    """Efficiency above contamination, over all energies."""
    cuts, overall = [one.cut for one in result.cuts], [one.overall for one in result.cuts]
    data = [
        _series("Efficiency", cuts, [one.efficiency for one in overall], _BAND_LOOKS[0]),
        _series("Contamination", cuts, [one.contamination for one in overall], _BAND_LOOKS[1]),
    ]
    data[1]["yaxis"] = "y2"
    return _against_cut(data, result)


def bands_figure(result: Validation) -> Figure:
    """The same for each band of energy."""
    cuts, data = [one.cut for one in result.cuts], []
    for number, band in enumerate(result.at_default.bands):
        name, look = band_name(band), _BAND_LOOKS[number % len(_BAND_LOOKS)]
        figures = [one.bands[number].figures for one in result.cuts]
        above = _series(name, cuts, [one.efficiency for one in figures], look)
        below = _series(name, cuts, [one.contamination for one in figures], look)
        below |= {"yaxis": "y2", "showlegend": False, "uid": f"below{number}"}
        data += [part | {"legendgroup": name} for part in (above, below)]
    return _against_cut(data, result)


def truth_figure(spectra: SpectrumCounts, result: Validation) -> Figure:
    """The true spectrum, and those found at the default and at the loosest cut."""
    edges = np.linspace(0, spectra.top_kev, len(spectra.true) + 1).tolist()

    def beside_truth(cut: float, counts: Sequence[int]) -> Figure:
        true = Spectrum("True", edges, spectra.true, "keV")
        found = Spectrum(f"Found, cut {cut:g}", edges, counts, "keV")
        return spectrum_figure(true, found, log=True)

    figure = beside_truth(result.default_cut, spectra.found)
    if (loosest := result.cuts[0].cut) < result.default_cut:
        looser = beside_truth(loosest, spectra.found_at_loosest)
        looser["data"][2:] = figure["data"][1:2] + looser["data"][2:]
        looser["data"][1]["line"] |= {"color": style.GREEN, "dash": "dash", "width": 1.2}
        looser["data"][1]["uid"] = "loosest"
        figure = looser
    return figure


def efficiency_figure(curve: EfficiencyCurve) -> Figure:
    """The share of injected pulses that came back without a flag."""
    energies = [point.energy for point in curve.points]
    shares = [point.efficiency for point in curve.points]
    return style.figure(
        [_series("Efficiency", energies, shares, _BAND_LOOKS[0])],
        "",
        "No pulse fell in live time",
        xaxis=style.log_axis(f"Injected energy ({text(curve.unit)})", energies),
        yaxis=axis("Efficiency (%)", **style.fixed(-3, 103)),
    )


def resolution_figure(curve: EfficiencyCurve) -> Figure:
    """The width and the median of found less injected energy."""
    energies, unit = [point.energy for point in curve.points], text(curve.unit)
    data = [
        _series("Resolution", energies, [p.resolution for p in curve.points], _BAND_LOOKS[0], 1),
        _series("Bias", energies, [p.bias for p in curve.points], _BAND_LOOKS[1], 1),
    ]
    return style.figure(
        data,
        "",
        "Too few pulses came back",
        xaxis=style.log_axis(f"Injected energy ({unit})", energies),
        yaxis=axis(f"Energy error ({unit})", zeroline=True, zerolinecolor=style.GREY),
    )


def _series(
    name: str,
    x: Sequence[float],
    figures: Sequence[Mean | Estimate],
    look: tuple[str, str, str],
    scale: float = 100,
) -> Part:
    colour, symbol, dash = look
    y = significant([scale * one.value for one in figures])
    errors = style.error_bars([scale * one.error for one in figures], colour)
    part = style.points(name, list(x), y, colour, symbol, 7, mode="lines+markers", error_y=errors)
    part["line"]["dash"] = dash
    return part


def _against_cut(data: list[Part], result: Validation) -> Figure:
    return style.figure(
        data,
        "",
        "No pulses",
        xaxis=axis(_CUT_NAMES[result.cut_on], anchor="y2"),
        yaxis=axis("Efficiency (%)", domain=[0.48, 1], **style.fixed(-3, 103)),
        yaxis2=axis("Contamination (%)", domain=[0, 0.42], rangemode="tozero"),
        shapes=[style.upright_line(result.default_cut, style.GREY)],
    )
