"""The curves that are drawn over a span of samples: denoised data, baseline, fit and residuals.

The fit keeps no curves. They are rebuilt from the peaks that it published, so the residuals
show how well those very numbers describe the data. Nothing here feeds back into the analysis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamer.channel.results import DeadTime, Peak
from streamer.fit.arrays import Floats, Mask, runs
from streamer.fit.settings import Polarity
from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape
from streamer.fit.wavelet.denoise import denoise
from streamer.fit.wavelet.lengths import Lengths

_TAIL_DECAYS = 12.0
_KNOT_WIDTHS = 4.0
_LEAST_KNOT_SAMPLES = 16
_GAP_STEPS = 1.5
# Above this many samples a trace is averaged, as far as its pulses keep their form.
_PLENTY_SAMPLES = 4096
_LEAST_RISE_SAMPLES = 12
_MAX_REFITTED = 24
_REFITS = 3
# So many of the largest peaks follow their own ratios. In a fainter one they hardly show.
_MAX_RESHAPED, _RESHAPED_SIGMAS = 12, 100.0
# A jump is one step, so many times the usual one and those beside it.
_JUMP_STEPS, _JUMP_OVER_NEIGHBOURS = 15.0, 4.0


@dataclass(frozen=True, slots=True)
class Marker:
    """A peak at the time of its maximum, where it stands from `foot` to `top`."""

    peak: Peak
    time_s: float
    foot: float
    top: float

    @property
    def size(self) -> float:
        """Its height on the plot."""
        return abs(self.top - self.foot)


@dataclass(frozen=True, eq=False)
class Trace:
    """Curves in `unit`, which is signal times gain, with NaN where there is nothing to draw."""

    times_s: Floats
    raw: Floats
    denoised: Floats
    baseline: Floats
    fit: Floats
    unit: str
    averaged: int
    """How many samples each point is the mean of."""
    peaks: list[Marker]
    previews: list[Marker]
    dead: list[DeadTime]
    shape: PulseShape | None = None

    @property
    def residuals(self) -> Floats:
        """Raw data less the fit."""
        return self.raw - self.fit

    def between(self, start_s: float, stop_s: float) -> "Trace":
        """The part within a range."""
        kept = slice(*self.times_s.searchsorted([start_s, stop_s]))
        curves = (
            one[kept] for one in (self.times_s, self.raw, self.denoised, self.baseline, self.fit)
        )
        times_s, raw, denoised, baseline, fit = curves
        peaks, previews = (
            [one for one in markers if start_s <= one.time_s < stop_s]
            for markers in (self.peaks, self.previews)
        )
        rest = self.unit, self.averaged, peaks, previews, self.dead, self.shape
        return Trace(times_s, raw, denoised, baseline, fit, *rest)


def reach_s(shape: PulseShape | None) -> float:
    """How long after its onset a pulse still shows."""
    shape = shape or DEFAULT_SHAPE
    return shape.peak_s + _TAIL_DECAYS * shape.tail_s


def fit_trace(
    times_s: Floats,
    samples: Floats,
    peaks: Sequence[Peak] = (),
    previews: Sequence[Peak] = (),
    dead: Sequence[DeadTime] = (),
    *,
    shape: PulseShape | None,
    polarity: Polarity,
    gain: float = 1.0,
    unit: str = "raw",
    settled_until_s: float = -math.inf,
) -> Trace:
    """Times are on the clock of the peaks' timestamps, and may have gaps.

    Give also the peaks of the `reach_s` before the first sample, for their tails. Previews from
    before `settled_until_s`, or of a settled peak, are left out. Without a shape there is no fit.
    """
    form, sign = shape or DEFAULT_SHAPE, -1.0 if polarity == "negative" else 1.0
    times_s, raw, step_s, averaged = _prepared(times_s, samples, form)
    raw *= gain
    nothing = np.full(len(raw), np.nan)
    if not len(raw):
        return Trace(times_s, raw, nothing, nothing, nothing, unit, averaged, [], [], [])
    first_s, last_s = times_s[0], times_s[-1]
    dead = [one for one in dead if one.stop_timestamp > first_s and one.start_timestamp <= last_s]
    denoised = denoise(raw, Lengths.of(form, 1 / step_s).j_max)
    if shape is None:
        return Trace(times_s, raw, denoised, nothing, nothing, unit, averaged, [], [], dead)

    since_s = first_s - reach_s(shape)
    peaks = [peak for peak in peaks if since_s <= peak.timestamp <= last_s]
    previews = [
        early
        for early in previews
        if max(since_s, settled_until_s) <= early.timestamp <= last_s
        and all(abs(early.timestamp - peak.timestamp) > shape.peak_s / 2 for peak in peaks)
    ]
    knot = max(round(_KNOT_WIDTHS * shape.width_s / step_s), _LEAST_KNOT_SAMPLES)
    settled = _pulses(times_s, _onsets_and_heights(peaks, sign, gain), shape)
    settled += _shape_changes(times_s, raw - settled, peaks, sign, gain, shape)
    early = _onsets_and_heights(previews, sign, gain)
    pending = _pulses(times_s, early, shape)
    live, pieces = _live_pieces(times_s, raw - settled - pending, dead, shape, step_s)
    rest = np.where(live, raw - settled, np.nan)
    baseline = _baseline(times_s, rest - pending, pieces, knot)
    # A preview saw only the rise. Left as it is, its error would bend the baseline.
    for _ in range(_REFITS if 0 < len(previews) <= _MAX_REFITTED else 0):
        early = _refitted(times_s, rest - pending - baseline, early, shape)
        pending = _pulses(times_s, early, shape)
        baseline = _baseline(times_s, rest - pending, pieces, knot)
    baseline[~live] = np.nan

    def markers(some: Sequence[Peak]) -> list[Marker]:
        known = np.isfinite(baseline)
        some = [peak for peak in some if known.any() and peak.timestamp + shape.peak_s >= first_s]
        tops_s = [min(peak.timestamp + shape.peak_s, float(last_s)) for peak in some]
        feet = np.interp(tops_s, times_s[known], baseline[known]).tolist() if some else []
        return [
            Marker(peak, top_s, foot, foot + sign * _size(peak, gain))
            for peak, top_s, foot in zip(some, tops_s, feet, strict=True)
        ]

    curves = raw, denoised, baseline, baseline + settled + pending
    return Trace(times_s, *curves, unit, averaged, markers(peaks), markers(previews), dead, shape)


def _prepared(
    times_s: Floats, samples: Floats, shape: PulseShape
) -> tuple[Floats, Floats, float, int]:
    """Rising times with a NaN sample in each gap, the step, and the samples to a point."""
    times_s, samples = np.asarray(times_s, dtype=float), np.asarray(samples, dtype=float)
    # Where the clock stepped back, the newer samples win.
    earliest_later_s = np.fmin.accumulate(np.append(times_s, np.inf)[::-1])[-2::-1]
    kept = times_s < earliest_later_s
    times_s, samples = times_s[kept], np.where(np.abs(samples) <= 1e30, samples, np.nan)[kept]
    if len(times_s) < 2:
        return times_s, samples, shape.peak_s, 1
    step_s = float(np.median(np.diff(times_s)))
    most = int(shape.peak_s / step_s / _LEAST_RISE_SAMPLES)
    averaged = max(min(len(samples) // _PLENTY_SAMPLES, most), 1)
    gaps = np.flatnonzero(np.diff(times_s) > (averaged - 1 + _GAP_STEPS) * step_s) + 1
    if averaged > 1:
        bounds = pairwise([0, *gaps, len(samples)])
        starts = np.concatenate([np.arange(start, stop, averaged) for start, stop in bounds])
        present = np.isfinite(samples)
        with np.errstate(invalid="ignore"):
            sums = np.add.reduceat(np.where(present, samples, 0.0), starts)
            samples = sums / np.add.reduceat(present.astype(float), starts)
        times_s = (times_s[starts] + times_s[np.append(starts[1:], len(times_s)) - 1]) / 2
        gaps = starts.searchsorted(gaps)
    times_s = np.insert(times_s, gaps, times_s[gaps - 1] + step_s / 2)
    return times_s, np.insert(samples, gaps, np.nan), step_s * averaged, averaged


def _live_pieces(
    times_s: Floats, rest: Floats, dead: Sequence[DeadTime], shape: PulseShape, step_s: float
) -> tuple[Mask, list[tuple[int, int]]]:
    """The samples that were fitted, and the pieces within which the baseline is continuous."""
    live, joined = np.isfinite(rest), np.ones(len(rest), dtype=bool)
    for span in dead:
        start, stop = times_s.searchsorted(
            [span.start_timestamp - step_s / 2, span.stop_timestamp + step_s / 2]
        )
        live[start:stop] = False
        if span.reason != "missing":
            joined[start : max(stop, start + 1)] = False
    known = np.flatnonzero(live)
    breaks = np.diff(times_s[known]) > _KNOT_WIDTHS * shape.width_s
    if len(known) > _LEAST_KNOT_SAMPLES:
        # A fresh jump has no dead time yet.
        steps = np.abs(np.diff(rest[known]))
        beside = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
        breaks |= steps > np.maximum(_JUMP_STEPS * np.median(steps), _JUMP_OVER_NEIGHBOURS * beside)
    joined[known[:-1][breaks] + 1] = False
    return live, runs(joined)


def _size(peak: Peak, gain: float) -> float:
    """At the trace's gain, which may not be the one in the peak's energy."""
    return peak.energy if peak.height is None else peak.height * gain


def _onsets_and_heights(peaks: Sequence[Peak], sign: float, gain: float) -> Floats:
    return np.array([(peak.timestamp, sign * _size(peak, gain)) for peak in peaks]).reshape(-1, 2)


def _pulses(times_s: Floats, pulses: Floats, shape: PulseShape) -> Floats:
    """The sum of the pulses, by one call of the shape, which is slow to start for a table."""
    if not len(pulses):
        return np.zeros(len(times_s))
    onsets_s, heights = pulses.T
    starts, stops = times_s.searchsorted([onsets_s - shape.lead_s, onsets_s + reach_s(shape)])
    where = np.concatenate([np.arange(*bounds) for bounds in zip(starts, stops, strict=True)])
    which = np.repeat(np.arange(len(pulses)), stops - starts)
    values = heights[which] * shape.at(times_s[where] - onsets_s[which])
    return np.bincount(where, values, len(times_s)).astype(float)


def _shape_changes(
    times_s: Floats,
    rest: Floats,
    peaks: Sequence[Peak],
    sign: float,
    gain: float,
    shape: PulseShape,
) -> Floats:
    """What large peaks' own time constants add to the template.

    The ratios are measured after height and onset are fixed, and against the template of that
    time. So they are followed only where that leaves less of the pulse in `rest`.
    """
    changes = np.zeros(len(times_s))
    large = [peak for peak in peaks if peak.significance >= _RESHAPED_SIGMAS and peak.decay_ratio]
    for peak in sorted(large, key=lambda peak: -peak.energy)[:_MAX_RESHAPED]:
        span = slice(*times_s.searchsorted(peak.timestamp + np.r_[-shape.lead_s, reach_s(shape)]))
        ages_s, left = times_s[span] - peak.timestamp, rest[span] - changes[span]
        change = sign * _size(peak, gain) * (_own_shape(peak, shape).at(ages_s) - shape.at(ages_s))
        known = np.isfinite(left)
        if known.any() and np.var((left - change)[known]) < np.var(left[known]):
            changes[span] += change
    return changes


def _own_shape(peak: Peak, shape: PulseShape) -> PulseShape:
    """Where only the decay was measured, the rise is taken to change with it."""
    decay_ratio = peak.decay_ratio or 1.0
    own = PulseShape(shape.rise_s * (peak.rise_ratio or decay_ratio), shape.decay_s * decay_ratio)
    return shape.reshaped(
        math.log(own.width_s / shape.width_s), math.log(own.bluntness / shape.bluntness)
    )


def _refitted(times_s: Floats, misfit: Floats, pulses: Floats, shape: PulseShape) -> Floats:
    """One Gauss-Newton step in height and onset, for the pulses whose maximum has been seen."""
    peaked = pulses[:, 0] + 1.5 * shape.peak_s < times_s[-1]
    onsets_s, heights = pulses[peaked].T
    used = np.isfinite(misfit) & (times_s >= pulses[:, 0].min() - shape.peak_s)
    if not peaked.any() or used.sum() < 4 * len(onsets_s):
        return pulses
    ages_s, step = times_s[used, None] - onsets_s, 0.01
    now, later = shape.at(np.array([ages_s, ages_s - step * shape.peak_s]))
    design = np.hstack([now, (later - now) / step])
    rises, moves = np.linalg.lstsq(design, misfit[used], rcond=1e-3)[0].reshape(2, -1)
    moves = np.divide(moves, heights, out=np.zeros(len(moves)), where=heights != 0).clip(-0.3, 0.3)
    better = pulses.copy()
    better[peaked, 0] += moves * shape.peak_s
    better[peaked, 1] = np.where((heights + rises) * heights > 0, heights + rises, 0.0)
    return better


def _baseline(times_s: Floats, rest: Floats, pieces: list[tuple[int, int]], knot: int) -> Floats:
    """In each piece, a broken line through the medians of runs of about `knot` samples."""
    baseline = np.full(len(rest), np.nan)
    for start, stop in pieces:
        known = start + np.flatnonzero(np.isfinite(rest[start:stop]))
        if not len(known):
            continue
        count = max(round(len(known) / knot), 2 if len(known) >= knot else 1)
        size = len(known) // count
        firsts = np.linspace(0, len(known) - size, count).astype(int)
        blocks = known[firsts[:, None] + np.arange(size)]
        knots_s, levels = np.median(times_s[blocks], axis=1), np.median(rest[blocks], axis=1)
        now_s = times_s[start:stop]
        line = np.interp(now_s, knots_s, levels)
        if count > 1:
            slopes = np.diff(levels) / np.diff(knots_s)
            line += slopes[0] * np.minimum(now_s - knots_s[0], 0)
            line += slopes[-1] * np.maximum(now_s - knots_s[-1], 0)
        baseline[start:stop] = line
    return baseline
