"""The pulse shape as the average of aligned pulses, for detectors that no formula describes."""

import math

import numpy as np
from scipy.interpolate import make_lsq_spline
from scipy.ndimage import uniform_filter1d

from streamer.fit.arrays import Floats
from streamer.fit.noise import NoiseModel
from streamer.fit.template.shape import PulseShape

BEFORE_WIDTHS, AFTER_WIDTHS = 3, 15
"""How much of the samples around its onset a pulse's cut-out needs."""

# Below this many samples of rise, interpolation would blur the average.
MIN_PEAK_SAMPLES = 4
# The template stands unless a typical pulse misses it by this much chi-square and this share,
# and the average misses it by this many times its own noise.
_MISFIT_CHI2 = 25.0
_MISFIT_SHARE = 0.015
_MISFIT_NOISES = 1.5
_SMALL_SAMPLE_NOISES = 12.0  # From few pulses, that noise is itself uncertain.
_KNOT_RATIO = 1.2
_SECOND_RISE = 0.04


def cut_out(samples: Floats, width: int, peak: float, rms: float) -> tuple[Floats, float] | None:
    """A pulse scaled to unit height, and that height; None if its start is not clean.

    Its onset is about `BEFORE_WIDTHS` into the samples. It is shifted to reach half height there.
    """
    onset, index = BEFORE_WIDTHS * width, np.arange(len(samples), dtype=float)
    if np.isnan(samples).any():
        return None
    levels = samples.reshape(-1, width).mean(axis=1)
    if abs(levels[0] - levels[1]) > rms:
        return None
    # Of the last few blocks, the lowest is the one least likely to hold another pulse.
    after = len(levels) - 3 + int(np.argmin(levels[-3:]))
    before = levels[:2].mean()
    pulse = samples - before - (levels[after] - before) * (index / width - 1) / (after - 0.5)
    smooth = uniform_filter1d(pulse, int(peak / 4) | 1)
    top = onset + int(np.argmax(smooth[onset : onset + int(2 * peak) + 1]))
    height = float(smooth[top])
    below = np.flatnonzero(smooth[:top] < height / 2)
    if height < 10 * rms or len(below) == 0:
        return None
    last = below[-1]
    half = last + (height / 2 - smooth[last]) / (smooth[last + 1] - smooth[last])
    return np.interp(index + half - onset, index, pulse) / height, height


def average_shape(
    pulses: Floats, heights: Floats, shape: PulseShape, rate_hz: float, noise: NoiseModel
) -> PulseShape | None:
    """The average of rows from `cut_out`, if neither `shape` nor two exponentials fit it.

    If two exponentials do and `shape` is a table, those are returned instead.
    """
    width = pulses.shape[1] // (BEFORE_WIDTHS + AFTER_WIDTHS)
    weights = _weights_without_pile_up(pulses, noise.rms / heights, width)
    if weights is None:
        return None
    mean = (weights * pulses).sum(axis=0)
    # With every other pulse turned over, only the noise of the mean is left.
    scatter = (-1.0) ** np.arange(len(pulses)) @ (weights * (pulses - mean))
    error = noise.rms / math.sqrt(heights @ heights)
    quiet = np.flatnonzero(mean[: BEFORE_WIDTHS * width] < max(2 * error, 0.01))
    if len(quiet) == 0:
        return None
    # Interpolation has rounded the onset; the tangent at the foot of the rise finds it again.
    foot = int(quiet[-1])
    rise = mean[foot + 2] - mean[foot + 1]
    onset = foot + 1 - min(mean[foot + 1] / rise, 3.0) if rise > 0 else float(foot)
    first = math.floor(onset) + 1
    since = np.arange(first, len(mean)) - onset
    peak = float(np.argmax(mean)) - onset
    table = _smoothed(mean[first:], since, peak)
    candidate = PulseShape.from_table(table, 1 / rate_hz)
    tolerated = max(
        math.sqrt(_MISFIT_CHI2) * noise.sigma / float(np.median(heights)),
        _MISFIT_SHARE * float(np.linalg.norm(table)),
        (_MISFIT_NOISES + _SMALL_SAMPLE_NOISES / len(pulses))
        * float(np.linalg.norm(_smoothed(scatter[first:], since, peak))),
    )
    if _rises_again(table / table.max()):
        return None
    formula = PulseShape(candidate.rise_s, candidate.decay_s)
    if _misfit(candidate, formula, rate_hz) < tolerated:
        return None if shape.table is None else formula
    return (
        candidate if shape.table is None or _misfit(candidate, shape, rate_hz) > tolerated else None
    )


def _weights_without_pile_up(pulses: Floats, noises: Floats, width: int) -> Floats | None:
    """At each lag, weights for the pulses that agree; others can only lie above them."""
    span = max(width // 3, 1)
    smooth = uniform_filter1d(pulses, span, axis=1)
    usual = np.quantile(smooth, 0.35, axis=0)
    tolerance = 4 * noises[:, None] / math.sqrt(span) + 0.03 * np.abs(usual)
    agree = np.abs(smooth - usual) < tolerance
    if agree.sum(axis=0).min() < max(0.4 * len(pulses), 3):
        return None
    weights = agree / noises[:, None] ** 2
    return np.asarray(weights / weights.sum(axis=0))


def _smoothed(values: Floats, since: Floats, peak: float) -> Floats:
    """A spline through the values, ever stiffer along the tail, at each sample from the onset."""
    step = max(peak / 4, 2.0)
    knots = [step]
    while (following := max(knots[-1] + step, knots[-1] * _KNOT_RATIO)) < 0.8 * since[-1]:
        knots.append(following)
    weights = np.ones(len(values) + 1)
    weights[0] = 100.0  # Pins the onset to zero.
    spline = make_lsq_spline(
        np.append(0.0, since),
        np.append(0.0, values),
        [*[0.0] * 4, *knots, *[since[-1]] * 4],
        w=weights,
    )
    table = np.asarray(spline(np.arange(int(since[-1]), dtype=float)), dtype=float)
    table[0] = 0.0
    # The baseline was drawn through the last fifth, so the pulse ends there.
    table *= np.minimum(np.linspace(5, 0, len(table)), 1.0)
    return table


def _misfit(measured: PulseShape, shape: PulseShape, rate_hz: float) -> float:
    """The norm of what is left of `measured` after fitting `shape`, with width and rise free."""
    assert measured.table is not None
    time_s = np.arange(len(measured.table), dtype=float) / rate_hz
    moved_s = time_s + _half_height_s(shape) - _half_height_s(measured)
    variants = [shape, shape.reshaped(0.01, 0.0), shape.reshaped(0.0, -0.01)]
    curves = [variant.at(moved_s) for variant in variants] + [shape.at(moved_s + 0.2 / rate_hz)]
    basis: Floats = np.linalg.qr(np.column_stack([*curves, np.ones(len(time_s)), time_s]))[0]
    left = measured.table - basis @ (basis.T @ measured.table)
    # A misfit that one later pulse accounts for is a regular companion, not a shape.
    later = shape.at(moved_s - np.linspace(0.7 * shape.peak_s, time_s[-1] / 2, 80)[:, None])
    later -= later @ basis @ basis.T
    taken = np.max(later @ left / np.linalg.norm(later, axis=1))
    norm = float(np.linalg.norm(left))
    return 0.0 if taken > 0.75 * norm else norm


def _rises_again(table: Floats) -> bool:
    """Pulses at a fixed interval, as from a test pulser, put their successor into the average."""
    tail = np.maximum(table[np.argmax(table > 0.9) :], 0.0)
    tail = tail[np.argmax(tail < 0.7) :]
    return bool((tail - np.minimum.accumulate(tail)).max() > _SECOND_RISE)


def _half_height_s(shape: PulseShape) -> float:
    time_s = np.linspace(0, shape.peak_s, 200)
    return float(time_s[np.argmax(shape.at(time_s) > 0.5)])
