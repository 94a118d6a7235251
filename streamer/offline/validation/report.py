"""The reports of `validate`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import rich.table

import daq_sim
from streamer.channel.processor import ChannelProcessor
from streamer.offline.analysis_report import channel_plots
from streamer.offline.html_report import Plot, ReportSection, ReportTable, write_report
from streamer.offline.injection import ReferenceRun
from streamer.offline.plot_data import PlotData
from streamer.offline.summary import ChannelSummary
from streamer.offline.validation import figures, tables
from streamer.offline.validation.efficiency import EfficiencyCurve
from streamer.offline.validation.results import Validation
from streamer.offline.validation.simulated import settings_for

_EXAMPLE_HOURS = 0.5


def write_scenarios(path: Path, results: Sequence[Validation]) -> None:
    """An overview, then each result with its plots and an example of its fit."""
    lines = [
        "Efficiency is the share of true pulses that a peak matches. Contamination is the share of "
        "peaks that match none. Errors are standard errors over the seeds.",
        "The simulated rise time and spectra stand in for those of the paper.",
    ]
    summary = ReportSection("Summary", lines, [_plain(tables.overview(results))])
    write_report(path, "Validation on simulated data", [summary, *map(_scenario, results)])


def injection_section(
    reference: ReferenceRun, curve: EfficiencyCurve, with_trace: bool
) -> ReportSection:
    """What became of the injected pulses, and the channel as it is without them."""
    parts: list[Plot | ReportTable] = [
        Plot("Efficiency against energy", figures.efficiency_figure(curve)),
        Plot("Resolution and bias", figures.resolution_figure(curve)),
        _plain(tables.against_energy(curve)),
        *(_as_recorded(reference) if with_trace else ()),
    ]
    return ReportSection(f"{curve.channel}, {curve.method}", tables.injection_lines(curve), parts)


def _as_recorded(reference: ReferenceRun) -> list[Plot]:
    plot_data = PlotData()
    summary = ChannelSummary(ChannelProcessor(reference.channel, reference.settings), plot_data)
    for piece in reference.recording.pieces():
        samples = {
            name: piece.samples[name] for name in reference.settings.sources(reference.channel)
        }
        summary.process_inputs(samples, piece.index, piece.time_s)
    summary.flush()
    plots = channel_plots(summary, plot_data)
    own = [plots[name] for name in ("trace", "shape", "spectrum 0") if name in plots]
    return [replace(plot, note=f"Without the injected pulses. {plot.note}") for plot in own]


def _scenario(result: Validation) -> ReportSection:
    note = f"The dotted line is the default cut of {result.default_cut:g}."
    title, *lines = tables.scenario_lines(result)
    parts: list[Plot | ReportTable] = [
        Plot("Against the cut", figures.cut_figure(result), note),
        Plot("Against the cut, by energy", figures.bands_figure(result), note),
        *(
            Plot(f"Spectrum up to {one.top_kev:g} keV", figures.truth_figure(one, result))
            for one in result.spectra
        ),
        _plain(tables.by_band(result)),
        *_example(result),
    ]
    return ReportSection(title, lines, parts)


def _example(result: Validation) -> list[Plot]:
    scenario, hours = daq_sim.SCENARIOS[result.scenario], min(result.hours, _EXAMPLE_HOURS)
    samples = daq_sim.simulate(scenario, hours=hours, seed=result.seeds[0]).samples[result.cell]
    settings = replace(settings_for(scenario, result.method, result.shape_given), unit="keV")
    plot_data = PlotData()
    summary = ChannelSummary(ChannelProcessor(result.cell, settings), plot_data)
    summary.process(samples, 0, None)
    summary.flush()
    plots = channel_plots(summary, plot_data)
    note = f"From a run of {hours:g} h with seed {result.seeds[0]}."
    chosen = [plots[name] for name in ("trace", "pulse", "shape") if name in plots]
    return [replace(plot, note=plot.note if number else note) for number, plot in enumerate(chosen)]


def _plain(table: rich.table.Table) -> ReportTable:
    headings = [str(column.header).replace("\n", ", ") for column in table.columns]
    rows = zip(*(map(str, column.cells) for column in table.columns), strict=True)
    return ReportTable(str(table.title), headings, list(rows))
