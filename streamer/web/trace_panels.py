"""The plots of samples with their fit: the newest, a stored moment, and several cells at once."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamer import plots
from streamer.channel.results import DeadTime, Peak
from streamer.errors import InputError
from streamer.fit.arrays import Floats, runs
from streamer.plots import Figure
from streamer.plots.fitted_trace import Trace, fit_trace, reach_s
from streamer.plots.peak_points import MAX_PEAKS
from streamer.store.period import Period
from streamer.store.reader import Reader
from streamer.store.samples import as_columns, stored_samples
from streamer.store.time_range import TimeRange
from streamer.web.channel_view import ChannelView
from streamer.web.panels import on_time_axis

EXCERPT_S = 300.0
"""Of a range that is too long for a trace, so much is shown."""

_LONGEST_TRACE_S, _MOST_SAMPLES = 1800.0, 2**20
_LIVE_POINTS = 1500
_MOST_PEAKS = 20_000
_SAME_ONSET_S, _SAME_CLOCK_S = 1e-5, 10.0


def newest_trace(store: Reader, view: ChannelView) -> Figure:
    """The newest samples, which the store may not have yet, with previews."""
    trace, period = _newest(store, view)
    figure = plots.trace_figure(trace, key=view.channel, most=_LIVE_POINTS)
    return on_time_axis(figure, period) if period else figure


def stored_trace(store: Reader, view: ChannelView, wanted: TimeRange) -> Figure:
    """The samples of a range, or of its middle if it is too long."""
    shown = _shown_part(wanted, [view])
    trace, period = _stored(store, view, shown)
    figure = on_time_axis(plots.trace_figure(trace, key=view.channel), period, shown)
    if shown != wanted:
        figure["layout"]["meta"]["excerpt"] = shown.until - shown.since
    return figure


def cells(store: Reader, views: Sequence[ChannelView], wanted: TimeRange) -> Figure:
    """Several cells on one time axis: their traces, or their peaks if the range is too long."""
    key, period = views[0].channel, Period.of(store, views[0].channel, wanted)
    if wanted.span_s is not None and all(len(view.samples) for view in views):
        traces = {view.channel: _newest(store, view)[0] for view in views}
    elif wanted.span_s is None and _shown_part(wanted, views) == wanted:
        traces = {view.channel: _stored(store, view, wanted)[0] for view in views}
    else:
        periods = [Period.of(store, view.channel, wanted) for view in views]
        peaks = {one.channel: one.peaks(MAX_PEAKS // len(views))[0] for one in periods}
        return on_time_axis(plots.peaks_figure(peaks, key=key), period, wanted)
    return on_time_axis(plots.traces_figure(traces, key=key), period, wanted)


def pulse(store: Reader, view: ChannelView, onset: float) -> Figure:
    """A stored peak among its stored samples, drawn with the shape that is in use now."""
    if not (found := list(store.records(view.channel, onset, onset + _SAME_ONSET_S))):
        raise InputError("the store has no peak at that time")
    at_s, length_s = found[-1].onset_s, reach_s(view.status.shape)
    # A clock that has stepped back gives the same times to other samples too.
    pieces = [
        piece
        for piece in stored_samples(store, view.channel, onset - length_s / 2, onset + length_s)
        if not abs(piece.sample_time_s - at_s - (piece.timestamp - onset)) > _SAME_CLOCK_S
    ]
    if not pieces:
        raise InputError("the samples of this pulse are no longer in the store")
    period = Period(store, view.channel, at_s - 1.5 * length_s, at_s + length_s, at_s)
    trace = _fitted(period, view, *as_columns(pieces), is_past=True)
    return plots.pulse_figure(trace, found[-1].recalibrated(store.scale(view.channel)))


def _shown_part(wanted: TimeRange, views: Sequence[ChannelView]) -> TimeRange:
    most_s = _MOST_SAMPLES / sum(view.settings.rate_hz for view in views)
    if wanted.until - wanted.since <= min(_LONGEST_TRACE_S, most_s):
        return wanted
    length_s = min(EXCERPT_S, most_s)
    is_open = math.isinf(wanted.until - wanted.since)
    stop = (wanted.since + wanted.until + length_s) / 2
    stop = min(views[0].stop_timestamp, wanted.until) if is_open else stop
    return TimeRange(stop - length_s, stop)


def _newest(store: Reader, view: ChannelView) -> tuple[Trace, Period | None]:
    step_s = 1 / view.settings.rate_hz
    times_s = view.stop_timestamp + step_s * np.arange(-len(view.samples), 0)
    span_s, period = len(times_s) * step_s + reach_s(view.status.shape), None
    if view.channel in store.channels:
        period = Period.newest(store, view.channel, span_s)
    return _fitted(period, view, times_s, view.samples, is_past=False), period


def _stored(store: Reader, view: ChannelView, wanted: TimeRange) -> tuple[Trace, Period]:
    """Fitted with a margin, for the baseline and for the tails of earlier pulses."""
    margin_s = reach_s(view.status.shape)
    period = Period.of(
        store, view.channel, TimeRange(wanted.since - 2 * margin_s, wanted.until + margin_s)
    )
    pieces = stored_samples(store, view.channel, wanted.since - margin_s, wanted.until + margin_s)
    trace = _fitted(period, view, *as_columns(pieces), is_past=True)
    return trace.between(wanted.since, wanted.until), period


def _fitted(
    period: Period | None, view: ChannelView, times_s: Floats, samples: Floats, is_past: bool
) -> Trace:
    peaks: list[Peak] = []
    shape, dead, settled_until = view.status.shape, [], -math.inf
    if period and not period.is_empty:
        (peaks, _), dead = period.peaks(_MOST_PEAKS), period.dead_time()
        settled_until = period.limits[1]
    if is_past and period and len(times_s):
        # The gain of that time may have drifted, or be that of an earlier calibration.
        gains = [peak.energy / peak.height for peak in peaks if peak.height]
        if gains and view.status.stabilised:
            view = replace(view, gain=float(np.median(gains)))
        else:
            samples = samples * period.store.scale(view.channel).gains_at(times_s) / view.gain
            peaks = [replace(peak, height=peak.energy / view.gain) for peak in peaks]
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
