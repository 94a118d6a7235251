"""The report of `analyze`: a row of figures for each channel, and its plots."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from streamer import plots
from streamer.offline.analysis import Tally
from streamer.offline.html_report import Plot, Section, Table, write_report
from streamer.offline.plot_data import Course, PlotData
from streamer.plots import style

MAX_PLOTTED_CHANNELS = 16
_CLOSE_UP_WIDTHS = (4.0, 10.0)
_HEADINGS = ("Channel", "Peaks", "Flagged", "Length (s)", "Live (%)", "Rate (Hz)", "Noise (rms)")


class AnalysisReport:
    """Gathers channels as they are analysed. Only the first few get plots."""

    def __init__(self) -> None:
        self._sketched = 0
        self._sources: dict[str, None] = {}
        self._rows: list[list[str]] = []
        self._sections: list[Section] = []

    def watch(self, *tallies: Tally) -> None:
        """Call before the channels get their first sample."""
        for tally in tallies[: MAX_PLOTTED_CHANNELS - self._sketched]:
            self._sketched += 1
            tally.sketch = PlotData()

    def add(self, source: Path, tally: Tally, notes: Sequence[str] = ()) -> None:
        """Call after its last sample."""
        self._sources[source.name] = None
        self._rows.append(_row(tally))
        if tally.sketch is not None:
            lines = [f"{source}, {_settings(tally)}", *(f"Note: {note}" for note in notes)]
            first_s = tally.sketch.course.first_s if tally.sketch.course else 0.0
            if style.UNIX_TIMES_S[0] < first_s < style.UNIX_TIMES_S[1]:
                lines[0] += f", from {datetime.fromtimestamp(first_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
            parts: list[Plot | Table] = [
                *channel_plots(tally, tally.sketch).values(),
                *_dead_time(tally),
            ]
            self._sections.append(Section(tally.channel.name, lines, parts))
            tally.sketch = None

    def write(self, path: Path, problems: Sequence[str] = ()) -> None:
        """`problems` tell the reader what is missing."""
        lines = [f"Incomplete: {problem}" for problem in problems]
        if len(self._rows) > len(self._sections):
            lines.append(
                f"The first {len(self._sections)} channels have plots. Choose others with --column."
            )
        summary = Section("Summary", lines, [Table("All channels", _HEADINGS, self._rows)])
        name = next(iter(self._sources)) if len(self._sources) == 1 else "recordings"
        write_report(path, f"Analysis of {name}", [summary, *self._sections])


def channel_plots(tally: Tally, sketch: PlotData) -> dict[str, Plot]:
    """By a short name. There are none for a channel that got no sample."""
    channel, dead = tally.channel, tally.dead_spans
    sketch.finish(channel)
    if (course := sketch.course) is None:
        return {}
    gain, unit, status = channel.settings.gain, channel.settings.unit, channel.engine.status()
    trace, plots = sketch.trace(channel, dead), {}
    shown_s = float(np.ptp(trace.times_s)) if len(trace.times_s) else 0.0
    partial = shown_s < 0.99 * (course.last_s - course.first_s)
    if partial:
        note = f"From the lowest to the highest sample of each {course.width_s:.4g} s."
        plots["whole"] = Plot("Whole recording", _whole(course, tally), note, wide=True)
    note = f"{shown_s:.0f} s at the {'last peak' if trace.peaks else 'end'}." if partial else ""
    plots["trace"] = Plot("Trace and fit", plots.trace_figure(trace, most=8200), note, wide=True)
    if trace.peaks and status.shape is not None:
        peak = sorted((one.peak for one in trace.peaks), key=lambda peak: peak.energy)[-1]
        before_s, after_s = (widths * status.shape.width_s for widths in _CLOSE_UP_WIDTHS)
        near = sketch.trace(channel, dead, (peak.timestamp - before_s, peak.timestamp + after_s))
        note = f"{peak.energy:.4g} ± {peak.energy_error:.2g} {unit}"
        plots["pulse"] = Plot("Largest pulse of the trace", plots.pulse_figure(near, peak), note)
    note = f"The shape in use at the end: {status.shape_source}, {status.polarity}."
    plots["shape"] = Plot("Reference peak", plots.shape_figure(status.shape), note)
    titles = ("Energy spectrum", "Low end of the spectrum")
    for number, spectrum in enumerate(sketch.spectra(channel, tally.live_s)):
        figure = plots.spectrum_figure(spectrum, log=not number and max(spectrum.counts) > 100)
        note = f"{tally.live_s:.6g} s of live time."
        plots[f"spectrum {number}"] = Plot(titles[number], figure, note)
    figure = plots.rate_figure(course.rates(dead), dead=dead)
    plots["rate"] = Plot("Rate", figure, "Peaks per live second, with Poisson errors.")
    span_s = course.first_s, course.last_s
    figure = plots.energy_figure(sketch.peaks, unit, span_s=span_s, dead=dead)
    note = "Every peak." if sketch.every == 1 else f"One peak in {sketch.every}."
    plots["energy"] = Plot("Energy against time", figure, note)
    frequencies_hz, density = channel.engine.noise_spectrum() or (np.empty(0), np.empty(0))
    figure = plots.noise_figure(frequencies_hz, density * gain, unit)
    plots["noise"] = Plot("Noise spectrum", figure, "Of the residuals in the last window.")
    return plots


def _whole(course: Course, tally: Tally) -> plots.Figure:
    settings, used = tally.channel.settings, course.used
    time = style.TimeAxis(course.first_s, course.last_s)
    x = time.at(np.repeat(course.first_s + (np.arange(used) + 0.5) * course.width_s, 2))
    y = style.numbers(np.column_stack([course.lows, course.highs])[:used].ravel() * settings.gain)
    return style.figure(
        [style.curve("Raw", x, y, style.BLUE, {"width": 1})],
        "",
        "No samples",
        xaxis=time.layout(),
        yaxis=style.axis(f"Signal ({style.text(settings.unit)})"),
        shapes=time.shades(tally.dead_spans),
        showlegend=bool(tally.dead_spans),
    )


def _settings(tally: Tally) -> str:
    settings = tally.channel.settings
    cut = f"threshold {settings.threshold:g}"
    if settings.method == "wavelet":
        cut = f"S/N cut {settings.snr_cut:g}"
    return f"{settings.rate_hz:g} Hz, method {settings.method}, {cut}, gain {settings.gain:g}"


def _row(tally: Tally) -> list[str]:
    settings, live_s = tally.channel.settings, tally.live_s
    noise = tally.channel.engine.status().noise_rms * settings.gain
    elapsed_s = live_s + sum(tally.dead_s.values())
    error = math.sqrt(max(tally.peak_count, 1))
    return [
        tally.channel.name,
        str(tally.peak_count),
        str(tally.flagged_count),
        f"{elapsed_s:.1f}",
        f"{100 * live_s / elapsed_s:.1f}" if elapsed_s else "-",
        f"{tally.peak_count / live_s:.3g} ± {error / live_s:.2g}" if live_s else "-",
        f"{noise:.3g} {settings.unit}" if math.isfinite(noise) else "-",
    ]


def _dead_time(tally: Tally) -> list[Table]:
    elapsed_s = tally.live_s + sum(tally.dead_s.values())
    counts = Counter(span.reason for span in tally.dead_spans)
    rows = [
        [reason, str(counts[reason]), f"{time_s:.1f}", f"{100 * time_s / elapsed_s:.2f}"]
        for reason, time_s in tally.dead_s.items()
    ]
    return [Table("Dead time", ("Cause", "Spans", "Time (s)", "Share (%)"), rows)] if rows else []
