"""Samples that carry no information: clipped at the converter's limit, or stuck."""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import kernel, sample_loop
from streamer.fit.noise import difference_rms

MAX_PLAUSIBLE_RUN = 200
"""This many equal samples in a row are stuck, however coarse the converter."""

MAX_MAGNITUDE = 1e30
"""Larger samples, such as an instrument's overload code, count as missing."""

LEAP_SHARE = 0.5
"""A step over more than this share of the samples' range is shorter the other way round."""

# All of these were chosen on simulated data.
# A leap is at least this many mean steps. Noise and fast waves cross their range in fewer.
_LEAP_MEAN_STEPS = 8.0
# A run of equal samples is judged once noise alone would make it with less than this chance.
_CLIP_CHANCE, _STUCK_CHANCE = 1e-4, 1e-12
_MIN_STUCK_SAMPLES = 6
# A converter's limit lies at least this many times the noise rms from the median.
_CLIP_DISTANCE_RMS = 8.0
# Runs shorter than this show how often noise repeats a value.
_BRIEF_RUN_SAMPLES = 12
# Above this chance of a repeat, the noise is below one count and may rest on a value for long.
_COARSE_REPEAT_CHANCE = 0.4
# A sample counts as missing if it jumps by this many times the changes around it.
_ABSURD_SPIKE_RATIO = 1e6


@kernel
def plausible(samples: Floats, sign: int) -> Floats:
    """The samples times `sign`, and NaN where they are out of range."""
    signed = np.empty(len(samples))
    _fill_plausible(signed, samples, sign)
    return signed


@sample_loop
def _fill_plausible(signed: Floats, samples: Floats, sign: int) -> None:
    for i in range(len(samples)):
        signed[i] = sign * samples[i] if abs(samples[i]) <= MAX_MAGNITUDE else math.nan
    # A spike this large, such as a flipped exponent bit, would drown chi-square in rounding error.
    for i in range(2, len(samples) - 2):
        usual = abs(samples[i - 1] - samples[i - 2]) + abs(samples[i + 2] - samples[i + 1])
        usual += abs(samples[i + 1] - samples[i - 1])
        if abs(samples[i] - samples[i - 1]) > _ABSURD_SPIKE_RATIO * usual > 0:
            signed[i] = math.nan


@kernel
def survey(samples: Floats) -> tuple[float, bool, float, float]:
    """The share of equal neighbours, whether any step leaps, the highest sample and the range."""
    lowest, highest, largest, travel, repeats = math.inf, -math.inf, 0.0, 0.0, 0
    last = math.nan
    for value in samples:
        if not math.isnan(value):
            step = 0.0 if math.isnan(last) else abs(value - last)
            lowest, highest, largest = min(lowest, value), max(highest, value), max(largest, step)
            travel += step
            repeats += value == last
            last = value
    count = max(len(samples), 1)
    leaps = largest > max(LEAP_SHARE * (highest - lowest), _LEAP_MEAN_STEPS * travel / count)
    return repeats / count, leaps, highest, highest - lowest


def constant_runs(samples: Floats) -> list[tuple[int, int, str]]:
    """Start, exclusive stop and reason, `clipped` or `stuck`, of suspect runs of equal samples."""
    equal = samples[1:] == samples[:-1]
    if not equal.any():
        return []
    edges = np.flatnonzero(np.diff(equal, prepend=False, append=False))
    starts, stops = edges[::2], edges[1::2] + 1
    present = samples[~np.isnan(samples)]
    lengths = stops - starts
    # How often noise repeats a value. The suspects themselves must not count.
    brief = lengths[lengths < _BRIEF_RUN_SAMPLES]
    others = len(present) - int(lengths.sum() - brief.sum())
    repeat_chance = min((int(brief.sum()) - len(brief) + 1) / (others + 4), 0.9)
    clip_length = 1 + math.ceil(math.log(_CLIP_CHANCE) / math.log(repeat_chance))
    stuck_length = 1 + math.ceil(math.log(_STUCK_CHANCE) / math.log(repeat_chance))
    stuck_length = max(stuck_length, _MIN_STUCK_SAMPLES)
    if repeat_chance > _COARSE_REPEAT_CHANCE:
        stuck_length = MAX_PLAUSIBLE_RUN
    long = lengths >= min(clip_length, stuck_length)
    if not long.any():
        return []

    extremes, usual = (present.min(), present.max()), np.median(present)
    far = _CLIP_DISTANCE_RMS * difference_rms(samples[1:][~equal])
    found = []
    for start, stop in zip(starts[long].tolist(), stops[long].tolist(), strict=True):
        distance = abs(samples[start] - usual)
        # A signal climbs to a limit or falls back from it; a dropout does neither.
        beside = samples[[at for at in (start - 1, stop) if 0 <= at < len(samples)]]
        reached = (
            np.abs(beside - samples[start]) < distance / 2
        ).any() or stop - start < stuck_length
        if samples[start] in extremes and distance > far > 0 and reached:
            found.append((start, stop, "clipped"))
        elif stop - start >= stuck_length:
            found.append((start, stop, "stuck"))
    return found
