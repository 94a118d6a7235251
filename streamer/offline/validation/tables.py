"""Validation results as tables for a terminal."""

import math
from collections.abc import Sequence

from rich import box
from rich.console import Group
from rich.table import Table

from streamer.offline.estimate import Estimate
from streamer.offline.validation.efficiency import EfficiencyCurve
from streamer.offline.validation.results import EnergyBand, Mean, MeanFigures, Validation

_FIGURE_HEADINGS = ("Efficiency\n%", "Contamination\n%", "Resolution\nkeV")


def details(result: Validation) -> Group:
    """One result against the cut, and by energy band at the default cut."""
    title, *lines = scenario_lines(result)
    return Group(f"[bold]{title}[/]", *lines, "", _against_cut(result), "", by_band(result), "")


def scenario_lines(result: Validation) -> list[str]:
    """A title, and how the runs went."""
    first, last = result.seeds[0], result.seeds[-1]
    seeds = f"seed {first}" if first == last else f"seeds {first} to {last}"
    lines = [
        f"{result.scenario}, cell {result.cell}, {result.method}, shape {_shape(result)}",
        f"{result.hours:g} h, {seeds}, live {_percent(result.live_fraction)} % of the time",
        f"Energy pulls of isolated pulses: width {_with_error(result.pull_width, decimals=2)}",
    ]
    if result.muon_gain is not None and result.muon_delay_s is not None:
        lines.append(
            "Taken from the muons before scoring: "
            f"gain {_with_error(result.muon_gain, decimals=3)}, "
            f"delay {_with_error(result.muon_delay_s, decimals=2)} s"
        )
        if result.shape_given:
            lines.append("The given shape is that of the pulse before the readout.")
    if fallbacks := result.shape_sources.count("default"):
        lines.append(f"{fallbacks} of {len(result.seeds)} runs ended on the default shape.")
    return lines


def injection_lines(curve: EfficiencyCurve) -> list[str]:
    """What was injected into what."""
    return [
        f"{curve.file}, channel {curve.channel}, {curve.method}, energies in {curve.unit}",
        f"{curve.own_peaks} peaks of its own, noise {curve.noise_rms:.3g} rms, "
        f"live for {curve.live_s:.0f} of {curve.elapsed_s:.0f} s, passes: {curve.passes}",
        f"Injected with the {curve.shape_source} shape: rise {curve.rise_s:.3g} s, "
        f"decay {curve.decay_s:.3g} s, {curve.polarity}",
    ]


def overview(results: Sequence[Validation]) -> Table:
    """A row for each result at default settings."""
    table = _table("At default settings: mean over seeds ± standard error")
    for heading in ("Scenario", "Method", "Shape"):
        table.add_column(heading)
    _add_number_columns(table, *_FIGURE_HEADINGS)
    for result in results:
        one_cell = all(o.cell == result.cell for o in results if o.scenario == result.scenario)
        name = result.scenario if one_cell else f"{result.scenario} {result.cell}"
        table.add_row(name, result.method, _shape(result), *_figures(result.at_default.overall))
    if aligned := dict.fromkeys(one.scenario for one in results if one.muon_gain is not None):
        table.caption = f"With one gain and one delay from the muons: {', '.join(aligned)}"
        table.caption_justify = "left"
    return table


def against_energy(curve: EfficiencyCurve) -> Table:
    """What became of the pulses injected into one channel."""
    table = _table("Injected pulses, with standard errors")
    _add_number_columns(
        table, "Energy", "Injected", "Flagged", "Efficiency %", "Bias", "Resolution"
    )
    for point in curve.points:
        table.add_row(
            f"{point.energy:g}",
            str(point.injected),
            str(point.flagged),
            _percent(point.efficiency),
            _at_any_scale(point.bias),
            _at_any_scale(point.resolution),
        )
    return table


def _at_any_scale(figure: Estimate) -> str:
    return "-" if math.isnan(figure.value) else f"{figure.value:.3g} ± {figure.error:.2g}"


def _against_cut(result: Validation) -> Table:
    table = _table(f"Efficiency / contamination in %, against the cut on {result.cut_on}")
    _add_number_columns(table, "Cut", "All", *map(band_name, result.at_default.bands))
    for point in result.cuts:
        columns = (point.overall, *(band.figures for band in point.bands))
        style = "bold" if point.cut == result.default_cut else None
        table.add_row(f"{point.cut:g}", *map(_pair, columns), style=style)
    return table


def by_band(result: Validation) -> Table:
    """The figures at the default cut."""
    table = _table(f"By energy at the default cut of {result.default_cut:g}")
    _add_number_columns(table, "Band", "True", "Found", *_FIGURE_HEADINGS)
    rows = {band_name(band): band.figures for band in result.at_default.bands}
    for name, figures in (rows | {"All": result.at_default.overall}).items():
        table.add_row(name, str(figures.true_count), str(figures.found_count), *_figures(figures))
    return table


def _table(title: str) -> Table:
    return Table(
        title=title, title_justify="left", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False
    )


def _add_number_columns(table: Table, *headings: str) -> None:
    for heading in headings:
        table.add_column(heading, justify="right", overflow="fold")


def _shape(result: Validation) -> str:
    return "given" if result.shape_given else "learned"


def band_name(band: EnergyBand) -> str:
    """Its limits, with the unit."""
    if math.isinf(band.high_kev):
        return f"{band.low_kev:g}+ keV"
    return f"{band.low_kev:g}-{band.high_kev:g} keV"


def _figures(figures: MeanFigures) -> tuple[str, str, str]:
    return (
        _percent(figures.efficiency),
        _percent(figures.contamination),
        _with_error(figures.resolution_kev, decimals=3),
    )


def _pair(figures: MeanFigures) -> str:
    efficiency = _number(100 * figures.efficiency.value, 1)
    contamination = _number(100 * figures.contamination.value, 1)
    return f"{efficiency} /{contamination:>5}"


def _percent(mean: Mean | Estimate) -> str:
    return _with_error(Mean(100 * mean.value, 100 * mean.error), decimals=1)


def _with_error(mean: Mean, decimals: int) -> str:
    value = _number(mean.value, decimals)
    return value if math.isnan(mean.error) else f"{value} ± {_number(mean.error, decimals)}"


def _number(value: float, decimals: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{decimals}f}"
