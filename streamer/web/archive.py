"""What the page asks of the store, as plain data."""

import csv
import io
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from streamer.channel.results import DeadTime
from streamer.config import SpectraConfig
from streamer.files.peak_csv import csv_cell
from streamer.fit.arrays import Floats
from streamer.monitor.spectra import energy_range, energy_spectrum
from streamer.mqtt.messages import SpectrumMessage
from streamer.plots import RatePoint
from streamer.store.reader import Reader
from streamer.store.rows import LIVE
from streamer.web.channel_view import ChannelView

_RATE_BINS = 48
_BIN_WIDTHS_S = (10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 43200, 86400)
_PEAKS_PER_BIN = 8


def newest(store: Reader, channel: str, span_s: float) -> tuple[float, float]:
    """Start and stop of the last `span_s` that have settled."""
    stop = store.settled_until(channel) or 0.0
    return stop - span_s, stop


def dead_time(store: Reader, channel: str, start: float, stop: float) -> list[DeadTime]:
    """The dead spans that reach into the range."""
    return [DeadTime(*span[:-1]) for span in store.dead_spans(channel, start, stop)]


def spectrum(
    store: Reader, view: ChannelView, config: SpectraConfig, span_s: float, top: float | None
) -> SpectrumMessage:
    """The energy spectrum, in the range of the published spectra, unless a `top` is given."""
    low, high = energy_range(config, view.channel, view.spectrum_top)
    limits = (low, high) if top is None else (low if low < top else 0.0, top)
    history = store.peak_history(view.channel, span_s)
    return energy_spectrum(view.channel, history, view.settings, span_s, limits, config.bins)


def rate_points(store: Reader, channel: str, span_s: float) -> list[RatePoint]:
    """The rate in bins whose edges are round times, so that they do not move between updates."""
    start, stop = newest(store, channel, span_s)
    start = max(start, next((s.start_timestamp for s in store.spans(channel, start, stop)), stop))
    if start >= stop:
        return []
    times_s = store.peak_times(channel, start, stop)
    wanted_s = (stop - start) / min(max(len(times_s) / _PEAKS_PER_BIN, 6), _RATE_BINS)
    width_s = next((width for width in _BIN_WIDTHS_S if width >= wanted_s), _BIN_WIDTHS_S[-1])
    inner = np.arange(math.floor(start / width_s + 0.5) + 1, math.ceil(stop / width_s - 0.25))
    edges = np.r_[start, inner * width_s, stop]
    columns = (
        edges[:-1],
        edges[1:],
        np.diff(times_s.searchsorted(edges)),
        _live_s(store, channel, edges),
    )
    return [RatePoint(*row) for row in zip(*(each.tolist() for each in columns), strict=True)]


def alarm_events(store: Reader, channel: str | None, count: int) -> list[dict[str, Any]]:
    """Entries of the alarm history, the newest first."""
    return [json.loads(one.entry) for one in store.newest_alarms(channel, count)]


def csv_rows(rows: Iterable[Iterable[str | float | bool | None]]) -> bytes:
    """CSV rows, with the values written as in every other CSV file of the monitor."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(csv_cell, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def _live_s(store: Reader, channel: str, edges: Floats) -> Floats:
    """The live time between each two edges."""
    spans = store.spans(channel, edges[0], edges[-1])
    live = [(one.start_timestamp, one.stop_timestamp) for one in spans if one.reason == LIVE]
    starts, stops = np.array(live).reshape(-1, 2).T
    return np.diff([(np.minimum(stops, edge) - starts).clip(min=0).sum() for edge in edges])
