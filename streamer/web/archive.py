"""What the page asks of the store, as plain data."""

import csv
import io
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from streamer.config import SpectraConfig
from streamer.files.csv_cells import csv_cell
from streamer.monitor.spectra import energy_range, energy_spectrum
from streamer.mqtt.messages import SpectrumMessage
from streamer.plots import RatePoint
from streamer.store.reader import Reader
from streamer.web.channel_view import ChannelView
from streamer.web.period import Period

_RATE_BINS = 48
_BIN_WIDTHS_S = (10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 43200, 86400)
_PEAKS_PER_BIN = 8


def spectrum(
    store: Reader, view: ChannelView, config: SpectraConfig, span_s: float, top: float | None
) -> SpectrumMessage:
    """The energy spectrum, in the range of the published spectra, unless a `top` is given."""
    low, high = energy_range(config, view.channel, view.spectrum_top)
    limits = (low, high) if top is None else (low if low < top else 0.0, top)
    history = store.peak_history(view.channel, span_s)
    gain, unit = view.base_gain, view.settings.unit
    return energy_spectrum(view.channel, history, gain, unit, span_s, limits, config.bins)


def rate_points(period: Period) -> list[RatePoint]:
    """The rate in bins whose edges are round times, so that they do not move between updates."""
    start, stop = period.limits
    if start >= stop:
        return []
    times_s = period.times(period.onsets_s())
    wanted_s = (stop - start) / min(max(len(times_s) / _PEAKS_PER_BIN, 6), _RATE_BINS)
    width_s = next((width for width in _BIN_WIDTHS_S if width >= wanted_s), _BIN_WIDTHS_S[-1])
    inner = np.arange(math.floor(start / width_s + 0.5) + 1, math.ceil(stop / width_s - 0.25))
    edges = np.r_[start, inner * width_s, stop]
    columns = (
        edges[:-1],
        edges[1:],
        np.diff(times_s.searchsorted(edges)),
        period.live_s(edges),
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
