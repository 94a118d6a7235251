"""Gathers what each plot of a cell needs, from the store and from a glance at the analysis."""

import json
import math
from collections.abc import Sequence

import numpy as np

from streamer import plots
from streamer.channel.results import DeadTime
from streamer.config import Config
from streamer.errors import InputError
from streamer.fit.arrays import Floats, runs
from streamer.plots import Figure
from streamer.plots.fitted_trace import Trace, fit_trace, reach_s
from streamer.store.reader import Reader
from streamer.web import archive
from streamer.web.query import Query
from streamer.web.source import ChannelView

_LIVE_POINTS = 1500
_MOST_PEAKS = 20_000
_SAME_ONSET_S = 1e-5


def trace(store: Reader, cell: ChannelView) -> Figure:
    """The newest samples, which the store may not have yet, with previews."""
    step_s = 1 / cell.settings.rate_hz
    times_s = cell.stop_timestamp + step_s * np.arange(-len(cell.samples), 0)
    fitted = _fitted(store, cell, times_s, cell.samples)
    return plots.trace_figure(fitted, key=cell.channel, most=_LIVE_POINTS)


def pulse(store: Reader, cell: ChannelView, onset: float) -> Figure:
    """A stored peak among its stored samples, drawn with the shape that is in use now."""
    peak = next(store.peaks(cell.channel, onset, onset + _SAME_ONSET_S), None)
    if peak is None:
        raise InputError("the store has no peak at that time")
    length_s, rate_hz = reach_s(cell.status.shape), store.rate_hz(cell.channel)
    pieces = list(store.samples(cell.channel, onset - length_s / 2, onset + length_s))
    if not pieces:
        raise InputError("the samples of this pulse are no longer in the store")
    times_s = np.concatenate([p.timestamp + np.arange(len(p.values)) / rate_hz for p in pieces])
    samples = np.concatenate([piece.values for piece in pieces])
    return plots.pulse_figure(_fitted(store, cell, times_s, samples), peak)


def spectrum(store: Reader, cells: Sequence[ChannelView], config: Config, query: Query) -> Figure:
    """Of the first cell, with the second laid over it."""
    span_s, top, spectra = query.span or config.spectra.span_s, query.top, []
    for cell in cells:
        alike = cell.settings.unit == cells[0].settings.unit
        one = archive.spectrum(store, cell, config.spectra, span_s, top if alike else None)
        top = one.edges[-1]
        spectra.append(
            plots.Spectrum(
                one.channel, one.edges, one.counts, one.unit, one.live_time, one.overflow
            )
        )
    return plots.spectrum_figure(
        *spectra, lines=config.http.lines, log=query.log, key=cells[0].channel
    )


def rate(store: Reader, cell: ChannelView, span_s: float) -> Figure:
    """With the reference and the alarms that were raised."""
    start, stop = archive.newest(store, cell.channel, span_s)
    events = (json.loads(one.entry) for one in store.alarms(cell.channel, start, stop + 1))
    return plots.rate_figure(
        archive.rate_points(store, cell.channel, span_s),
        reference_hz=cell.reference_hz,
        reference_error_hz=cell.reference_error_hz,
        alarms=[
            plots.AlarmMark(event["timestamp"], f"{event['name']}: {event['message']}")
            for event in events
            if event["action"] in ("raised", "worsened")
        ],
        dead=archive.dead_time(store, cell.channel, start, stop),
        key=cell.channel,
    )


def energy(store: Reader, cell: ChannelView, span_s: float) -> Figure:
    """Over a shorter span if there are very many peaks."""
    start, stop = archive.newest(store, cell.channel, span_s)
    times_s, _ = store.energies(cell.channel, start, stop)
    start = float(times_s[-_MOST_PEAKS:][0]) if len(times_s) else start
    return plots.energy_figure(
        list(store.peaks(cell.channel, start, stop)),
        cell.settings.unit,
        span_s=(start - 0.01 * (stop - start), stop),
        dead=archive.dead_time(store, cell.channel, start, stop),
        key=cell.channel,
    )


def noise(cell: ChannelView, measured: tuple[Floats, Floats] | None) -> Figure:
    """In the unit of the energies."""
    frequencies_hz, density = measured or (np.empty(0), np.empty(0))
    gain, unit = cell.settings.gain, cell.settings.unit
    return plots.noise_figure(frequencies_hz, gain * density, unit, key=cell.channel)


def _fitted(store: Reader, cell: ChannelView, times_s: Floats, samples: Floats) -> Trace:
    name, shape = cell.channel, cell.status.shape
    peaks, dead, settled_until = [], [], -math.inf
    if len(times_s) and name in store.channels:
        start, stop = times_s[0], times_s[-1]
        peaks = list(store.peaks(name, start - reach_s(shape), stop))
        dead = archive.dead_time(store, name, start, stop)
        settled_until = store.settled_until(name) or settled_until
    # Missing samples are dead time at once, though the store hears of it only when they settle.
    for first, end in runs(np.isnan(samples) & (times_s >= settled_until)):
        limits = times_s[first], times_s[end - 1] + 1 / cell.settings.rate_hz
        dead.append(DeadTime(math.nan, math.nan, *limits, "missing"))
    return fit_trace(
        times_s,
        samples,
        peaks,
        cell.previews,
        dead,
        shape=shape,
        polarity=cell.status.polarity,
        gain=cell.settings.gain,
        unit=cell.settings.unit,
        settled_until_s=settled_until,
    )
