"""Finds strong steady lines, such as mains hum or its alias, with no template or noise model."""

import math
from dataclasses import replace

import numpy as np

from streamer.fit.arrays import SIGMA_PER_MEDIAN, Floats, Ints
from streamer.fit.tone import Tone

MAX_LINES = 8
"""A fundamental and its strongest harmonics."""

# The rest were chosen on simulated data.
_MIN_SAMPLES, _MIN_CYCLES = 128, 4
# A line has this many times the median power of so many frequencies on either side.
_LINE_POWER_RATIO, _NEIGHBOUR_BINS = 40.0, 16
# Weaker lines are left to the noise model: the strongest needs this many times the noise rms, and
# the others the second number.
_MIN_FIRST_AMPLITUDE_RMS, _MIN_AMPLITUDE_RMS = 3.0, 0.5
# Samples are weighted down from this many times the residuals' rms on, as they may be pulses.
_OUTLIER_RMS = 2.0
_ROUNDS, _BASELINE_TERMS = 5, 4
# A line is steady if a sine leaves less than this share of its power, or no line at all.
_MAX_LEFT_SHARE = 0.01
# Hum with a second harmonic of an eighth stays below this skewness, and its slope below the next.
_MAX_SKEWNESS, _MAX_SLOPE_SKEWNESS = 0.45, 0.55
# That is judged with this many harmonics of the strongest line.
_HARMONICS = 4
# No pulser is taken to repeat faster than this.
_MIN_TRAIN_PERIOD_SAMPLES = 48
# Removing real hum never raises the usual change over this share of a turn by this factor.
_REST_TURNS, _RESTLESS_RATIO = 1 / 16, 1.3
# That is asked of the calmest quarter too, since large steps leave less than half the time at rest.
_REST_QUANTILES = (0.25, 0.5)
# Lines are removed in blocks of about this length, within which they have to be steady.
_BLOCK_SAMPLES = 4096


def without_hum(samples: Floats) -> Floats:
    """The samples, NaN where missing, less their strong lines."""
    blocks = np.array_split(samples, max(round(len(samples) / _BLOCK_SAMPLES), 1))
    cleaned: list[Floats] = []
    for block in blocks:
        lines = find_lines(block)
        if not lines and not cleaned:
            return samples
        cleaned.append(block - sum(line.values(len(block)) for line in lines))
    return np.concatenate(cleaned)


def find_lines(samples: Floats, slow_angle: float = 0.0) -> list[Tone]:
    """The strong lines in the samples, NaN where missing. Pulses disturb them little.

    Weak ones count too below `slow_angle`, in radians per sample.
    """
    index = np.flatnonzero(samples == samples)
    if len(index) < _MIN_SAMPLES:
        return []
    first, count = int(index[0]), int(index[-1] - index[0]) + 1
    index -= first
    values = samples[first + index] - samples[first + index].mean()
    taper = np.sin(np.pi / count * (index + 0.5)) ** 2
    lines: list[Tone] = []
    left, power = values, _power(values * taper, index, count)
    while len(lines) < MAX_LINES and (top := _strongest_line(power)) is not None:
        amplitude = 4 * math.sqrt(power[top]) / len(index)
        rms = math.sqrt(np.median(power) / math.log(2) / (taper @ taper))
        is_wanted = lines or 2 * math.pi * top < slow_angle * count
        if amplitude < (_MIN_AMPLITUDE_RMS if is_wanted else _MIN_FIRST_AMPLITUDE_RMS) * rms:
            break
        below, at, above = np.sqrt(power[[top - 1, top, min(top + 1, len(power) - 1)]])
        cycles = top + 2 * (above - below) / (below + 2 * at + above)  # Exact under this taper.
        # At half the sample rate itself, a change of frequency has no first-order effect.
        angle = 2 * math.pi * min(float(cycles), count / 2 - 0.1) / count
        more, left = _fitted([*lines, Tone(0, angle)], values, index, count)
        after = _power(left * taper, index, count)
        near = slice(max(top - _NEIGHBOUR_BINS // 4, 0), top + _NEIGHBOUR_BINS // 4)
        floor = _LINE_POWER_RATIO / 4 * _floor(power, top)
        if after[near].max() > max(_MAX_LEFT_SHARE * power[top], floor):
            break
        lines, power = more, after
    if lines and (
        _has_plateaus(lines[0], values, left) or _is_pulse_train(lines, left, index, count)
    ):
        return []
    return [replace(line.starting_at(-first), onset=0) for line in lines]


def _has_plateaus(line: Tone, values: Floats, left: Floats) -> bool:
    """Whether the samples rest more with the lines in them, as between regular heater steps."""
    lag = max(round(_REST_TURNS * 2 * math.pi / abs(line.angle)), 1)
    before, after = (
        np.quantile(np.abs(one[lag:] - one[:-lag]), _REST_QUANTILES) for one in (values, left)
    )
    return bool((after > _RESTLESS_RATIO * before).any())


def _is_pulse_train(lines: list[Tone], left: Floats, index: Ints, count: int) -> bool:
    """Whether the lines are those of evenly spaced pulses, which are lopsided where hum is not."""
    if min(line.angle for line in lines) > 2 * math.pi / _MIN_TRAIN_PERIOD_SAMPLES:
        return False
    wave = np.sum([line.values(count) for line in lines], axis=0)
    for harmonic in range(2, _HARMONICS + 1):  # They may lie too close together to count as lines.
        phasor = Tone(0, harmonic * lines[0].angle).phasor(count)
        wave += (2 * np.mean(left * phasor[index].conj()) * phasor).real
    return bool(
        abs(_skewness(wave)) > _MAX_SKEWNESS or abs(_skewness(np.diff(wave))) > _MAX_SLOPE_SKEWNESS
    )


def _skewness(values: Floats) -> float:
    return float(np.mean(values**3) / np.mean(values**2) ** 1.5)


def _power(tapered: Floats, index: Ints, count: int) -> Floats:
    filled = np.zeros(count)
    filled[index] = tapered
    return np.abs(np.fft.rfft(filled)) ** 2


def _floor(power: Floats, at: int) -> float:
    """The power around a frequency. The window is even, so that a slope does not lower it."""
    reach = min(_NEIGHBOUR_BINS, at + _MIN_CYCLES)
    near = np.sort(power[max(at - reach, 0) : at + reach + 1])
    return float(near[len(near) // 2])


def _strongest_line(power: Floats) -> int | None:
    # Most frequencies are ruled out at once by their neighbours beyond the taper's main lobe.
    padded = np.concatenate([power, power[-2 : -_MIN_CYCLES - 2 : -1]])
    inner = power[_MIN_CYCLES:]
    beside = np.maximum(padded[: len(inner)], padded[2 * _MIN_CYCLES :])
    beside[-_MIN_CYCLES:] = padded[: len(inner)][-_MIN_CYCLES:]
    tops = _MIN_CYCLES + np.flatnonzero(inner > _LINE_POWER_RATIO / 4 * beside)
    for top in tops[np.argsort(-power[tops])][:_NEIGHBOUR_BINS].tolist():
        if power[top] > _LINE_POWER_RATIO * _floor(power, top):
            return int(top)
    return None


def _fitted(
    lines: list[Tone], values: Floats, index: Ints, count: int
) -> tuple[list[Tone], Floats]:
    """Gauss-Newton on all lines and a baseline, with outliers weighted down; and the residuals."""
    time = index / count
    baseline = list(np.vander(2 * time - 1, _BASELINE_TERMS).T)
    weights = np.ones(len(values))
    for _ in range(_ROUNDS):
        columns = []
        for line in lines:
            phasor = line.phasor(count)[index]
            slope = time * (line.sine * phasor.real - line.cosine * phasor.imag)
            columns += [phasor.real, phasor.imag, slope]
        design = np.array(columns + baseline)
        weighted = design * weights
        solved = np.linalg.lstsq(weighted @ design.T, weighted @ values, rcond=1e-14)[0]
        left = values - solved @ design
        lines = [
            Tone(0, line.angle + turn / count, 0.0, cosine, sine)
            for line, (cosine, sine, turn) in zip(
                lines, solved[: len(columns)].reshape(-1, 3).tolist(), strict=True
            )
        ]
        scale = _OUTLIER_RMS * SIGMA_PER_MEDIAN * float(np.median(np.abs(left)))
        weights = 1 / (1 + (left / scale) ** 2) if scale else weights
    return lines, left
