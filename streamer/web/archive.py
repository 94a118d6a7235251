"""What the routes under /api ask of the store, as plain data."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from streamer.channel.peak_records import PeakRecord
from streamer.channel.results import Peak
from streamer.channel.spans import START_S, STOP_S, cut_spans, span_table
from streamer.channel.timeline import CLOCK_JUMP_S
from streamer.config import SpectraConfig
from streamer.errors import InputError
from streamer.monitor.spectra import configured_range, spectrum_message
from streamer.mqtt.messages import SpectrumMessage
from streamer.store import trends
from streamer.store.messages import newest_timestamp
from streamer.store.reader import Reader
from streamer.store.samples import as_columns, stored_samples
from streamer.store.spectra import Binning, CountedSpectrum, spectra
from streamer.store.time_range import TimeRange
from streamer.web.query import Query

# Each answer is made in memory, and these keep it to some seconds and some hundred megabytes.
MOST_SAMPLES = 1_000_000
MOST_PEAKS = 3_000_000
_MOST_TREND_BINS = 1500
_MOST_LISTED = 1000
_USUAL_TREND_S, _USUAL_SAMPLES_S = 86400.0, 300.0


def check_size(store: Reader, channel: str, wanted: TimeRange) -> None:
    """Refuse a range that has too many peaks to be read at once."""
    since = wanted.since
    if wanted.span_s is not None:
        since = (store.settled_until(channel) or 0.0) - wanted.span_s
    if store.has_more_peaks(channel, since, wanted.until, than=MOST_PEAKS):
        raise InputError(f"over {MOST_PEAKS} peaks; ask for less time, or use open_store")


def stored_spectra(
    store: Reader, query: Query, config: SpectraConfig, published_top: float | None
) -> list[CountedSpectrum]:
    """The spectrum that is asked for, and then the one to subtract or compare with, if any.

    They have the range of the published spectra, as far as the query gives no other.
    """
    wanted, channel = query.time_range(config.span_s), query.channel
    ranges = [wanted, *(replace(wanted, label=one) for one in [query.minus or query.versus] if one)]
    check_size(store, channel, wanted)
    low, high = configured_range(config, channel) or (0.0, published_top)
    if query.top is not None:
        low, high = low if low < query.top else 0.0, query.top
    if query.low is not None:
        low, high = query.low, high if query.top or (high and high > query.low) else None
    binning = Binning(low, high, query.width, config.bins)
    found = spectra(store, channel, ranges, binning, query.cuts)
    if query.minus and not found[1].live_s:
        raise InputError(f"{query.minus!r} has no live time in this range; choose a longer one")
    return found


def spectrum(
    store: Reader, query: Query, config: SpectraConfig, published_top: float | None
) -> SpectrumMessage:
    """A spectrum as on MQTT. Its span is how much of the range the store has results for."""
    if query.minus or query.versus:
        raise InputError("minus: a difference has no counts; ask /api/spectrum.csv for it")
    (counted,) = stored_spectra(store, query, config, published_top)
    wanted = query.time_range(config.span_s)
    stop = min(wanted.until, store.settled_until(query.channel) or 0.0)
    if (span_s := wanted.span_s) is None:
        spans = span_table(store.spans(query.channel, wanted.since, wanted.until))
        spans = cut_spans(spans, wanted.intervals(store, query.channel))
        span_s = round(float(np.sum(spans[:, STOP_S] - spans[:, START_S])), 6)
    return spectrum_message(query.channel, counted, stop, span_s)


def peaks(store: Reader, query: Query) -> list[Peak]:
    """The newest peaks of a range, or with `oldest` the first ones."""
    wanted, channel, scale = query.time_range(), query.channel, store.scale(query.channel)
    start_s = store.frontier(channel)[1].elapsed_s - (wanted.span_s or math.inf)
    found: list[PeakRecord] = []
    for start, stop in wanted.intervals(store, channel).pairs[:: 1 if query.oldest else -1]:
        room = query.limit - len(found)
        found += store.first_records(channel, room, start, stop, newest=not query.oldest)
    records = (one for one in found if one.onset_s >= start_s)
    return [one.recalibrated(scale) if query.recalibrated else one.peak for one in records]


def trend(store: Reader, query: Query) -> dict[str, list[float]]:
    """A channel's trends over a range, as lists of equal length."""
    wanted = query.time_range(_USUAL_TREND_S)
    check_size(store, query.channel, wanted)
    table = trends.trend(store, query.channel, wanted, _MOST_TREND_BINS)
    kept = wanted.intervals(store, query.channel).contain(table["time"])
    return {name: column[kept].tolist() for name, column in table.items()}


def samples(store: Reader, query: Query) -> dict[str, list[float]]:
    """The raw samples of a range."""
    wanted, name = query.time_range(_USUAL_SAMPLES_S), query.channel
    is_newest = wanted.span_s is not None
    if wanted.span_s is not None:
        wanted = TimeRange(newest_timestamp(store, name) - wanted.span_s, label=wanted.label)
    pieces, count = [], 0
    for start, stop in wanted.intervals(store, name).pairs:
        for piece in stored_samples(store, name, start, stop, as_received=True):
            pieces.append(piece)
            # A piece takes longer to read than a sample, so each counts as a few more.
            if (count := count + len(piece.values) + 4) > MOST_SAMPLES:
                raise InputError("too many samples; ask for less time, or use streamer export")
    times, values = as_columns(pieces)
    if is_newest:  # A clock that has stepped back gave such times to older samples too.
        steps = np.flatnonzero(np.diff(times) < -CLOCK_JUMP_S)
        times, values = (one[steps[-1] + 1 if len(steps) else 0 :] for one in (times, values))
    return {"time": np.round(times, 6).tolist(), "value": values.tolist()}


def marks(store: Reader, query: Query) -> dict[str, Any]:
    """The newest marked periods and changes of settings of a range."""
    wanted, channel = query.time_range(), query.channel or None
    found = [
        one
        for one in store.marks
        if one.since < wanted.until
        and one.limits[1] >= wanted.since
        and (channel is None or one.is_for(channel))
        and query.label in ("", one.label)
    ]
    changes = store.settings_changes(channel, wanted.since, wanted.until)[-_MOST_LISTED:]
    return {"marks": found[-_MOST_LISTED:], "changes": [one._asdict() for one in changes]}


def alarm_events(store: Reader, channel: str | None, count: int) -> list[dict[str, Any]]:
    """Entries of the alarm history, the newest first."""
    return [json.loads(one.entry) for one in store.newest_alarms(channel, count)]
