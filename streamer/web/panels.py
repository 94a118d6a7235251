"""The plots of a channel's stored results against time, and of its pulse shape and noise."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamer import plots
from streamer.config.alarms import AlarmsConfig
from streamer.plots import Figure, RatePoint, TimedNote
from streamer.plots.peak_points import MAX_PEAKS
from streamer.store import trends
from streamer.store.period import Period
from streamer.store.reader import Reader
from streamer.store.time_range import TimeRange
from streamer.web.channel_view import ChannelView

_RATE_BINS = (6, 48)
_PEAKS_PER_BIN = 8
_TREND_BINS = 500
# The store picks only about as many peaks as it is asked for, so leave some room.
_MOST_POINTS = round(0.9 * MAX_PEAKS)
_MOST_SHAPE_POINTS = 1000
# A change in these tables of the settings explains nothing in a plot against time.
_TABLES_NOT_DRAWN = ("http", "feed", "spectra")


def on_time_axis(figure: Figure, period: Period, wanted: TimeRange | None = None) -> Figure:
    """With the channel's marks and changes of settings, and a fixed range as the whole axis."""
    if not (time := figure["layout"]["meta"]["time"]):
        return figure
    store, channel, shifts = period.store, period.channel, period.shifts
    is_fixed = wanted is not None and math.isfinite(wanted.until - wanted.since) and not shifts
    limits = (wanted.since, wanted.until) if wanted and is_fixed else None
    marks = [one for one in store.marks if one.is_for(channel)]
    first, last = (-math.inf, math.inf) if shifts else limits or (time["first"], time["last"])
    changes = store.settings_changes(channel, first, last + 1)
    notes = [
        TimedNote(one.timestamp, one.text, label=one.key.rpartition(".")[2])
        for one in changes
        if one.key.partition(".")[0] not in _TABLES_NOT_DRAWN
    ]
    if shifts:
        time["shifts"], moved = shifts, period.time_of
        marks = [
            replace(one, since=moved(one.since), until=one.until and moved(one.until))
            for one in marks
        ]
        notes = [replace(one, time_s=moved(one.time_s)) for one in notes]
    return plots.annotated(figure, marks, notes, limits)


def rate(store: Reader, view: ChannelView, wanted: TimeRange) -> Figure:
    """The rate against time, with the reference and the alarms that were raised."""
    period = Period.of(store, view.channel, wanted)
    start, stop = period.limits
    events = (json.loads(one.entry) for one in store.alarms(view.channel, start, stop + 1))
    figure = plots.rate_figure(
        rate_points(period),
        reference_hz=view.reference_hz,
        reference_error_hz=view.reference_error_hz,
        alarms=[
            TimedNote(event["timestamp"], f"{event['name']}: {event['message']}")
            for event in events
            if event["action"] in ("raised", "worsened")
        ],
        dead=period.dead_time(),
        key=view.channel,
    )
    return on_time_axis(figure, period, wanted)


def rate_points(period: Period) -> list[RatePoint]:
    """The rate in bins that are wide enough for a few peaks each."""
    if period.is_empty:
        return []
    start, stop = period.limits
    bins = float(np.clip(period.count() / _PEAKS_PER_BIN, *_RATE_BINS))
    edges = trends.round_edges(start, stop, trends.round_width_s((stop - start) / bins))
    columns = edges[:-1], edges[1:], period.counts(edges), period.live_s(edges)
    return [RatePoint(*row) for row in zip(*(each.tolist() for each in columns), strict=True)]


def energy(store: Reader, channel: str, wanted: TimeRange) -> Figure:
    """Energy against time."""
    period = Period.of(store, channel, wanted)
    (peaks, every), unit = period.peaks(_MOST_POINTS), store.scale(channel).unit
    figure = plots.energy_figure(
        peaks, unit, span_s=period.limits, dead=period.dead_time(), every=every, key=channel
    )
    return on_time_axis(figure, period, wanted)


def trend(
    store: Reader, channel: str, beside: Sequence[str], wanted: TimeRange, alarms: AlarmsConfig
) -> Figure:
    """A cell's trends with some slow channels, or slow channels alone."""
    period, is_slow = Period.of(store, channel, wanted), store.is_slow(channel)
    # Slow channels cover the time of the cell, though their own newest reading may be older.
    own = wanted if is_slow or period.is_empty else TimeRange(*period.limits)
    slow = []
    for name in dict.fromkeys([channel, *beside]):
        if (described := store.description(name)).kind == "slow":
            columns, limits = trends.trend(store, name, own, _TREND_BINS), alarms.of(name).limits
            slow.append(
                plots.SlowCurve(described.label or name, described.scale.unit, columns, limits)
            )
    cell, unit = (
        None if is_slow else trends.cell_trend(period, _TREND_BINS),
        store.scale(channel).unit,
    )
    figure = plots.trend_figure(cell, unit, slow, dead=period.dead_time(), key=channel)
    return on_time_axis(figure, period, wanted)


def shape(view: ChannelView) -> Figure:
    """The mean pulse over the template."""
    return plots.shape_figure(view.status.shape, view.status.shape_check, key=view.channel)


def shape_energy(store: Reader, channel: str, wanted: TimeRange) -> Figure:
    """Shape against energy."""
    peaks, every = Period.of(store, channel, wanted).peaks(_MOST_SHAPE_POINTS)
    return plots.shape_energy_figure(peaks, store.scale(channel).unit, every=every, key=channel)


def noise(view: ChannelView) -> Figure:
    """The noise spectrum, in the unit of the energies."""
    frequencies_hz, density = view.noise_spectrum or (np.empty(0), np.empty(0))
    gain, unit = view.gain, view.settings.unit
    return plots.noise_figure(frequencies_hz, gain * density, unit, key=view.channel)
