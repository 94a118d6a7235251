"""Gathers what each plot of a channel needs, from the store and from a `ChannelView`."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamer import plots
from streamer.channel.results import DeadTime
from streamer.config import Config
from streamer.errors import InputError
from streamer.fit.arrays import Floats, runs
from streamer.plots import Figure
from streamer.plots.fitted_trace import Trace, fit_trace, reach_s
from streamer.plots.peak_points import MAX_PEAKS
from streamer.store.reader import Reader
from streamer.web import archive
from streamer.web.channel_view import ChannelView
from streamer.web.period import Period
from streamer.web.query import Query

_LIVE_POINTS = 1500
_MOST_PEAKS = 20_000
_SAME_ONSET_S, _SAME_CLOCK_S = 1e-5, 10.0


def trace(store: Reader, view: ChannelView) -> Figure:
    """The newest samples, which the store may not have yet, with previews."""
    step_s = 1 / view.settings.rate_hz
    times_s = view.stop_timestamp + step_s * np.arange(-len(view.samples), 0)
    span_s, period = len(times_s) * step_s + reach_s(view.status.shape), None
    if view.channel in store.channels:
        period = Period.newest(store, view.channel, span_s)
    fitted = _fitted(period, view, times_s, view.samples)
    return plots.trace_figure(fitted, key=view.channel, most=_LIVE_POINTS)


def pulse(store: Reader, view: ChannelView, onset: float) -> Figure:
    """A stored peak among its stored samples, drawn with the shape that is in use now."""
    if not (found := list(store.dated_peaks(view.channel, onset, onset + _SAME_ONSET_S))):
        raise InputError("the store has no peak at that time")
    (at_s, peak), length_s = found[-1], reach_s(view.status.shape)
    # A clock that has stepped back gives the same times to other samples too.
    pieces = [
        piece
        for piece in store.samples(view.channel, onset - length_s / 2, onset + length_s)
        if not abs(piece.sample_time_s - at_s - (piece.timestamp - onset)) > _SAME_CLOCK_S
    ]
    if not pieces:
        raise InputError("the samples of this pulse are no longer in the store")
    times_s = np.concatenate([p.timestamp + np.arange(len(p.values)) / p.rate_hz for p in pieces])
    samples = np.concatenate([piece.values for piece in pieces])
    period = Period(store, view.channel, at_s - 1.5 * length_s, at_s + length_s, at_s)
    if view.status.stabilised and peak.height:  # The gain has drifted since.
        view = replace(view, gain=peak.energy / peak.height)
    return plots.pulse_figure(_fitted(period, view, times_s, samples), peak)


def spectrum(store: Reader, views: Sequence[ChannelView], config: Config, query: Query) -> Figure:
    """The first channel's spectrum, with the second laid over it."""
    span_s, top, spectra = query.span or config.spectra.span_s, query.top, []
    for view in views:
        alike = view.settings.unit == views[0].settings.unit
        one = archive.spectrum(store, view, config.spectra, span_s, top if alike else None)
        top = one.edges[-1]
        spectra.append(
            plots.Spectrum(
                one.channel, one.edges, one.counts, one.unit, one.live_time, one.overflow
            )
        )
    return plots.spectrum_figure(
        *spectra, lines=config.http.lines, log=query.log, key=views[0].channel
    )


def rate(store: Reader, view: ChannelView, span_s: float) -> Figure:
    """The rate against time, with the reference and the alarms that were raised."""
    period = Period.newest(store, view.channel, span_s)
    start, stop = period.limits
    events = (json.loads(one.entry) for one in store.alarms(view.channel, start, stop + 1))
    return plots.rate_figure(
        archive.rate_points(period),
        reference_hz=view.reference_hz,
        reference_error_hz=view.reference_error_hz,
        alarms=[
            plots.AlarmMark(event["timestamp"], f"{event['name']}: {event['message']}")
            for event in events
            if event["action"] in ("raised", "worsened")
        ],
        dead=period.dead_time(),
        key=view.channel,
    )


def energy(store: Reader, view: ChannelView, span_s: float) -> Figure:
    """Energy against time, over a shorter span if there are very many peaks."""
    period = Period.newest(store, view.channel, span_s)
    peaks, (start, stop) = period.peaks(_MOST_PEAKS), period.limits
    start = peaks[0].timestamp if peaks else start
    return plots.energy_figure(
        peaks,
        view.settings.unit,
        span_s=(start - 0.01 * (stop - start), stop),
        dead=period.dead_time(),
        key=view.channel,
    )


def shape(view: ChannelView) -> Figure:
    """The mean pulse over the template."""
    return plots.shape_figure(view.status.shape, view.status.shape_check, key=view.channel)


def shape_energy(store: Reader, view: ChannelView, span_s: float) -> Figure:
    """Shape against energy. Only the newest peaks are taken, so that none of them is left out."""
    peaks = Period.newest(store, view.channel, span_s).peaks(MAX_PEAKS)[::-1]
    return plots.shape_energy_figure(peaks, view.settings.unit, key=view.channel)


def noise(view: ChannelView) -> Figure:
    """The noise spectrum, in the unit of the energies."""
    frequencies_hz, density = view.noise_spectrum or (np.empty(0), np.empty(0))
    gain, unit = view.gain, view.settings.unit
    return plots.noise_figure(frequencies_hz, gain * density, unit, key=view.channel)


def _fitted(period: Period | None, view: ChannelView, times_s: Floats, samples: Floats) -> Trace:
    shape, peaks, dead, settled_until = view.status.shape, [], [], -math.inf
    if period and period.stop_s > period.start_s:
        peaks, dead, settled_until = period.peaks(_MOST_PEAKS), period.dead_time(), period.limits[1]
    # Missing samples are dead time at once, though the store hears of it only when they settle.
    for first, end in runs(np.isnan(samples) & (times_s >= settled_until)):
        limits = times_s[first], times_s[end - 1] + 1 / view.settings.rate_hz
        dead.append(DeadTime(math.nan, math.nan, *limits, "missing"))
    return fit_trace(
        times_s,
        samples,
        peaks,
        view.previews,
        dead,
        shape=shape,
        polarity=view.status.polarity,
        gain=view.gain,
        unit=view.settings.unit,
        settled_until_s=settled_until,
    )
