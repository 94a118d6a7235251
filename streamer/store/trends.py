"""A channel's trends in bins of time, as columns of equal length. NaN is what is not known."""

import math

import numpy as np

from streamer.channel.trend import TrendRow
from streamer.fit.arrays import Floats, integrals
from streamer.store.period import Period
from streamer.store.reader import Reader
from streamer.store.time_range import TimeRange

Trend = dict[str, Floats]

COLUMNS = (
    "time",
    "baseline",
    "noise_rms",
    "rate",
    "live_fraction",
    "rate_error",
    "rise",
    "decay",
    "rise_ratio",
    "decay_ratio",
    "gain",
    "value",
    "low",
    "high",
    "duration",
)
"""`value`, `low` and `high` are a slow channel's, in its unit. Its `baseline` is as it was sent."""

FINEST_S = 60.0
_ROUND_WIDTHS_S = (10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 43200, 86400)
_LEVELS = TrendRow._fields[2:]
_LEAST_KNOWN_S = 1e-3


def round_width_s(least_s: float) -> float:
    """The next round width of bins, such as five minutes or a day."""
    days_s = math.ceil(least_s / _ROUND_WIDTHS_S[-1]) * _ROUND_WIDTHS_S[-1]
    return next((width for width in _ROUND_WIDTHS_S if width >= least_s), days_s)


def round_edges(start: float, stop: float, width_s: float) -> Floats:
    """Edges at round times, which do not move between updates. No bin is a sliver."""
    inner = np.arange(math.floor(start / width_s + 0.5) + 1, math.ceil(stop / width_s - 0.25))
    return np.concatenate([[start], inner * width_s, [stop]])


def trend(store: Reader, channel: str, wanted: TimeRange, most_bins: int) -> Trend:
    """In bins of a minute, or in wider ones if there would be too many.

    `time` is their middle on the feed's clock, and steps where that did, like the peaks' times.
    """
    if store.is_slow(channel):
        return _slow_trend(store, channel, wanted, most_bins)
    table = cell_trend(period := Period.of(store, channel, wanted), most_bins)
    return table if period.is_empty else table | {"time": period.timestamps(table["time"])}


def cell_trend(period: Period, most_bins: int) -> Trend:
    """The trend of a fitted channel, on the clock of the period."""
    if period.is_empty:
        return _filled(0)
    start, stop = period.limits
    width_s = _width_s(stop - start, most_bins)
    edges = round_edges(start, stop, width_s)
    middles, live_s = (edges[:-1] + edges[1:]) / 2, period.live_s(edges).round(4)
    counts = period.counts(edges)
    levels, known_s = _levels(period, edges, width_s), np.where(live_s > 0, live_s, np.nan)
    gains = period.store.scale(period.channel).gains_at(period.timestamps(middles))
    return _filled(len(middles)) | {
        "time": middles,
        "baseline": levels["baseline"],
        "noise_rms": levels["noise_rms"],
        "rate": counts / known_s,
        "live_fraction": (live_s / np.diff(edges)).round(5).clip(0, 1),
        "rate_error": np.sqrt(np.maximum(counts, 1)) / known_s,
        "rise": levels["rise_s"],
        "decay": levels["decay_s"],
        "rise_ratio": levels["rise_ratio"],
        "decay_ratio": levels["decay_ratio"],
        "gain": gains * levels["drift_factor"],
        "duration": np.diff(edges),
    }


def _levels(period: Period, edges: Floats, width_s: float) -> Trend:
    """The mean of each stored level, over the part of each bin in which it is known."""
    query = (
        f"SELECT min(start_s), max(stop_s), {', '.join(f'avg({name})' for name in _LEVELS)} "
        "FROM trends WHERE channel = ?1 AND stop_s > ?2 AND stop_s <= coalesce("
        "(SELECT min(stop_s) FROM trends WHERE channel = ?1 AND stop_s >= ?3), ?3"
        ") GROUP BY CAST(stop_s / ?4 AS INTEGER) ORDER BY 1"
    )
    store, group_s = period.store, width_s / 4
    values = store.channels[period.channel], period.start_s, period.stop_s, group_s
    table = np.array(store.db.execute(query, values).fetchall(), float).reshape(
        -1, 2 + len(_LEVELS)
    )
    ranges, levels = period.times(table[:, :2]), {}
    for name, column in zip(_LEVELS, table[:, 2:].T, strict=True):
        known = np.isfinite(column)
        # From the first value, since sums over months would lose the digits of a high baseline.
        first = column[known][0] if known.any() else 0.0
        known_s = integrals(ranges[known], np.ones(known.sum()), edges)
        sums = integrals(ranges[known], column[known] - first, edges)
        levels[name] = first + sums / np.where(known_s > _LEAST_KNOWN_S, known_s, np.nan)
    return levels


def _slow_trend(store: Reader, channel: str, wanted: TimeRange, most_bins: int) -> Trend:
    number, since, until = store.channels[channel], wanted.since, wanted.until
    within = "FROM slow_trends WHERE channel = ? AND timestamp >= ? AND timestamp < ?"
    if wanted.span_s is not None:
        query = "SELECT max(timestamp) FROM slow_trends WHERE channel = ?"
        since = (store.db.execute(query, (number,)).fetchone()[0] or 0.0) - wanted.span_s
    query = f"SELECT coalesce(max(timestamp) - min(timestamp), 0) {within}"
    (length_s,) = store.db.execute(query, (number, since, until)).fetchone()
    width_s = _width_s(length_s, most_bins)
    query = (
        f"SELECT avg(timestamp), avg(mean), min(low), max(high) {within} "
        "GROUP BY CAST(timestamp / ? AS INTEGER) ORDER BY 1"
    )
    rows = store.db.execute(query, (number, since, until, width_s)).fetchall()
    time, mean, low, high = np.array(rows, float).reshape(-1, 4).T
    gain = store.scale(channel).gain
    return _filled(len(time)) | {
        "time": time,
        "baseline": mean,
        "value": gain * mean,
        "low": gain * low,
        "high": gain * high,
        "duration": np.full(len(time), width_s),
    }


def _width_s(length_s: float, most_bins: int) -> float:
    return round_width_s(max(length_s / max(most_bins - 2, 1), FINEST_S))


def _filled(count: int) -> Trend:
    return {name: np.full(count, np.nan) for name in COLUMNS}
