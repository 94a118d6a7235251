"""The report of `analyze`: a row of figures for each channel, and its plots."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from streamer import plots
from streamer.channel.results import DeadTime
from streamer.offline.html_report import Plot, ReportSection, ReportTable, write_report
from streamer.offline.misfits import misfits
from streamer.offline.plot_data import PlotData
from streamer.offline.summary import ChannelSummary
from streamer.offline.time_bins import TimeBins
from streamer.plots import style

MAX_PLOTTED_CHANNELS = 16
_CLOSE_UP_WIDTHS = (4.0, 10.0)
_HEADINGS = ("Channel", "Peaks", "Flagged", "Length (s)", "Live (%)", "Rate (Hz)", "Noise (rms)")


class AnalysisReport:
    """Gathers channels as they are analysed. Those with plot data get plots."""

    def __init__(self) -> None:
        self._sources: dict[str, None] = {}
        self._rows: list[list[str]] = []
        self._sections: list[ReportSection] = []
        self._warnings: list[str] = []

    def add(self, source: Path, summary: ChannelSummary, notes: Sequence[str] = ()) -> None:
        """Call after its last sample."""
        self._sources[source.name] = None
        self._rows.append(_row(summary))
        name, found = summary.processor.name, misfits(summary)
        if found:
            self._warnings.append(f"{name}: " + " ".join(f"{one.finding}." for one in found))
        if summary.plot_data is not None:
            lines = [f"{source}, {_settings(summary)}", *(f"Note: {note}" for note in notes)]
            first_s = summary.plot_data.time_bins.first_s if summary.plot_data.time_bins else 0.0
            if style.UNIX_TIMES_S[0] < first_s < style.UNIX_TIMES_S[1]:
                lines[0] += f", from {datetime.fromtimestamp(first_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
            parts: list[Plot | ReportTable] = [
                *channel_plots(summary, summary.plot_data).values(),
                *_dead_time(summary),
            ]
            self._sections.append(ReportSection(name, lines, parts, list(map(str, found))))

    def write(self, path: Path, problems: Sequence[str] = ()) -> None:
        """`problems` tell the reader what is missing."""
        lines = [f"Incomplete: {problem}" for problem in problems]
        if len(self._rows) > len(self._sections):
            lines.append(
                f"The first {len(self._sections)} channels have plots. Choose others with --column."
            )
        table = ReportTable("All channels", _HEADINGS, self._rows)
        overview = ReportSection("Summary", lines, [table], self._warnings)
        name = next(iter(self._sources)) if len(self._sources) == 1 else "recordings"
        write_report(path, f"Analysis of {name}", [overview, *self._sections])


def channel_plots(summary: ChannelSummary, plot_data: PlotData) -> dict[str, Plot]:
    """By a short name. There are none for a channel that got no sample."""
    processor, dead = summary.processor, plot_data.dead
    plot_data.finish(processor)
    if (time_bins := plot_data.time_bins) is None:
        return {}
    gain, unit, status = processor.gain, processor.settings.unit, processor.status()
    trace, made = plot_data.trace(processor, dead), {}
    shown_s = float(np.ptp(trace.times_s)) if len(trace.times_s) else 0.0
    partial = shown_s < 0.99 * (time_bins.last_s - time_bins.first_s)
    if partial:
        note = f"From the lowest to the highest sample of each {time_bins.width_s:.4g} s."
        made["whole"] = Plot("Whole recording", _whole(time_bins, summary, dead), note, wide=True)
    note = f"{shown_s:.4g} s at the {'last peak' if trace.peaks else 'end'}." if partial else ""
    made["trace"] = Plot("Trace and fit", plots.trace_figure(trace, most=8200), note, wide=True)
    if trace.peaks and status.shape is not None:
        peak = max((one.peak for one in trace.peaks), key=lambda peak: peak.energy)
        before_s, after_s = (widths * status.shape.width_s for widths in _CLOSE_UP_WIDTHS)
        near = plot_data.trace(
            processor, dead, (peak.timestamp - before_s, peak.timestamp + after_s)
        )
        note = f"{peak.energy:.6g} ± {peak.energy_error:.2g} {unit}"
        made["pulse"] = Plot("Largest pulse of the trace", plots.pulse_figure(near, peak), note)
    note = f"The shape in use at the end: {status.shape_source}, {status.polarity}."
    made["shape"] = Plot("Pulse shape", plots.shape_figure(status.shape, status.shape_check), note)
    picked = "Every peak." if plot_data.every == 1 else f"One peak in {plot_data.every}."
    figure = plots.shape_energy_figure(plot_data.peaks, unit)
    note = f"{picked} A second population would stand apart."
    made["shape against energy"] = Plot("Shape against energy", figure, note)
    titles = ("Energy spectrum", "Low end of the spectrum")
    for number, spectrum in enumerate(plot_data.spectra(processor, summary.live_s)):
        figure = plots.spectrum_figure(spectrum, log=not number and max(spectrum.counts) > 100)
        note = f"{summary.live_s:.6g} s of live time."
        made[f"spectrum {number}"] = Plot(titles[number], figure, note)
    figure = plots.rate_figure(time_bins.rates(dead), dead=dead)
    made["rate"] = Plot("Rate", figure, "Peaks per live second, with Poisson errors.")
    span_s = time_bins.first_s, time_bins.last_s
    figure = plots.energy_figure(plot_data.peaks, unit, span_s=span_s, dead=dead)
    made["energy"] = Plot("Energy against time", figure, picked)
    figure = plots.trend_figure(plot_data.trend(), unit, dead=dead)
    note = "Lines are the template's time constants, and points those of the pulses."
    made["trends"] = Plot("Trends", figure, note, wide=True)
    frequencies_hz, density = processor.noise_spectrum() or (np.empty(0), np.empty(0))
    figure = plots.noise_figure(frequencies_hz, density * gain, unit)
    made["noise"] = Plot("Noise spectrum", figure, "Of the residuals in the last window.")
    return made


def _whole(time_bins: TimeBins, summary: ChannelSummary, dead: list[DeadTime]) -> plots.Figure:
    settings, used = summary.processor.settings, time_bins.used
    time = style.TimeAxis(time_bins.first_s, time_bins.last_s)
    x = time.at(np.repeat(time_bins.first_s + (np.arange(used) + 0.5) * time_bins.width_s, 2))
    y = style.numbers(
        np.column_stack([time_bins.lows, time_bins.highs])[:used].ravel()
        * summary.processor.base_gain
    )
    return style.figure(
        [style.curve("Raw", x, y, style.BLUE, {"width": 1})],
        "",
        "No samples",
        xaxis=time.layout(),
        yaxis=style.axis(f"Signal ({style.text(settings.unit)})"),
        shapes=time.shades(dead),
        showlegend=bool(dead),
    )


def _settings(summary: ChannelSummary) -> str:
    settings = summary.processor.settings
    cut = f"threshold {settings.threshold:g}"
    if settings.method == "wavelet":
        cut = f"S/N cut {settings.snr_cut:g}"
    gain = "; ".join(f"{name} {text}" for name, text in summary.gain_figures().items())
    gain = gain or f"gain {settings.gain:g}"
    return f"{settings.rate_hz:g} Hz, method {settings.method}, {cut}, {gain}"


def _row(summary: ChannelSummary) -> list[str]:
    settings, live_s = summary.processor.settings, summary.live_s
    noise = summary.processor.status().noise_rms * summary.processor.gain
    peak_count, elapsed_s = summary.processor.totals.peaks, summary.elapsed_s
    rate = summary.rate_hz
    return [
        summary.processor.name,
        str(peak_count),
        str(summary.flagged_count),
        f"{elapsed_s:.1f}",
        f"{100 * live_s / elapsed_s:.1f}" if elapsed_s else "-",
        f"{rate.value:.3g} ± {rate.error:.2g}" if rate else "-",
        f"{noise:.3g} {settings.unit}" if math.isfinite(noise) else "-",
    ]


def _dead_time(summary: ChannelSummary) -> list[ReportTable]:
    totals, elapsed_s = summary.processor.totals, summary.elapsed_s
    rows = [
        [
            reason,
            str(totals.dead_counts[reason]),
            f"{time_s:.4g}" if time_s < 100 else f"{time_s:.1f}",
            f"{100 * time_s / elapsed_s:.2f}",
        ]
        for reason, time_s in totals.dead_s.items()
    ]
    return (
        [ReportTable("Dead time", ("Cause", "Spans", "Time (s)", "Share (%)"), rows)]
        if rows
        else []
    )
