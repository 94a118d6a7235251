"""A first look at pulses of unknown sign and shape: find bumps, and ask which look like pulses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamer.fit.arrays import Floats, bridged
from streamer.fit.noise import difference_rms
from streamer.fit.recursive_filter import filtered
from streamer.fit.screening import MAX_MAGNITUDE
from streamer.fit.template.plateaus import MIN_PROMINENCE, find_pulse_tops
from streamer.fit.template.shape import PulseShape, two_exponential

# A bump is cut out from 0.75 of its half-height width before that width to 1.5 after it.
_BEFORE, _AFTER, _BINS = 0.75, 2.5, 32
_EDGES = np.linspace(-_BEFORE, _AFTER, _BINS + 1)
_TREND = np.linalg.qr(np.vander(np.arange(_BINS, dtype=float), 2))[0]  # An orthonormal basis.

# The rest were chosen on simulated data.
# The samples are smoothed over scales that grow by this factor. Each gives so many bumps at most.
_SCALE_STEP, _BUMPS_PER_SCALE = 4, 8
# A bump is at least this wide, and at most this many times its scale.
_NARROWEST_SAMPLES, _WIDEST_SCALES = 1.5, 24
# The noise counts as no less than this share of what the differences of neighbours show.
_LEAST_NOISE = 0.3
_MIN_SIGNIFICANCE, _MIN_PRESENT_SHARE = 12.0, 0.9
# At its best scale, a pulse of that significance lifts a mean by 6 sigma or more. White noise
# passes this level in 2 % of the searches.
_WHITE_NOISE_SIGMAS = 4.5
_BLOCK_MEAN = np.full(_SCALE_STEP, 1 / _SCALE_STEP)
# An undershoot follows its pulse within this many widths.
_UNDERSHOOT_WIDTHS = 4
# A cut-out, less its trend, spans at most this many times its bump's prominence.
_MAX_RANGE_PROMINENCES = 4.0
# Share of a bump's power that the best pulse may miss. A plateau or a valley misses far more.
_MAX_MISFIT = 0.03
# The other forms, in decay constants: the rise, how many more poles like it, and the share and
# time constant of a further tail. A share of -1 is a high-pass.
_OTHER_RISES, _OTHER_POLES = (0.05, 0.25, 0.8), (0, 2, 8)
_OTHER_TAILS = ((0, 1), (1, 4), (3, 8), (-1, 1.5), (-1, 4), (-1, 10))


@dataclass(frozen=True, slots=True)
class PulseCandidate:
    """One pulse-like bump. The constants are in samples, and good to about a fifth."""

    position: float
    sign: int
    rise: float
    decay: float
    significance: float


@cache
def _bank() -> tuple[Floats, Floats]:
    """Unit pulses over a cut-out with its trend removed, and their constants."""
    time = np.linspace(-_BEFORE, _AFTER, 4 * _BINS, endpoint=False)
    constants = [
        (share * width, (1 - share) * width)
        for width in np.geomspace(0.55, 1.8, 11)
        for share in (0.02, 0.06, 0.12, 0.2, 0.3, 0.5)
    ]
    onsets = np.linspace(-0.4, 0.06, 16)
    pulses = np.array([two_exponential(time - onsets[:, None], *pair) for pair in constants])
    described = np.repeat(constants, len(onsets), axis=0)
    # Behind a filter, with a second tail or with an undershoot, they take other forms.
    others, others_described = _other_forms(time)
    pulses = np.vstack([pulses.reshape(-1, len(time)), others]).reshape(-1, _BINS, 4).mean(axis=-1)
    pulses -= pulses @ _TREND @ _TREND.T
    pulses /= np.linalg.norm(pulses, axis=1, keepdims=True)
    return pulses, np.vstack([described, others_described])


def _other_forms(time: Floats) -> tuple[Floats, Floats]:
    """Pulses that rise through half height near time 0 and fall through it near 1."""
    fine, pulses, constants = np.arange(0, 40, 0.02), [], []
    for rise, poles, (tail, tail_time) in product(_OTHER_RISES, _OTHER_POLES, _OTHER_TAILS):
        pulse = two_exponential(fine, rise, 1.0)
        for _ in range(poles):
            pulse = filtered([0.02 / rise], [1, 0.02 / rise - 1], pulse)
        pulse = pulse + tail * filtered([0.02 / tail_time], [1, 0.02 / tail_time - 1], pulse)
        above, shape = fine[pulse > pulse.max() / 2], PulseShape.from_table(pulse, 0.02)
        for stretch, delay in product((0.85, 1.0, 1.15), (-0.08, 0.0, 0.08)):
            scale = (above[-1] - above[0]) / stretch
            pulses.append(np.interp(above[0] + (time - delay) * scale, fine, pulse))
            constants.append((shape.rise_s / scale, shape.decay_s / scale))
    return np.array(pulses), np.array(constants)


def local_rms(smooth: Floats, lag: int, floor: float) -> float:
    """Noise of smoothed samples, from the calmest part of their curvature at that lag."""
    stride = max(lag // 3, 1)
    curvatures = np.abs(
        smooth[2 * lag :: stride] - 2 * smooth[lag:-lag:stride] + smooth[: -2 * lag : stride]
    )
    calm = np.partition(curvatures, len(curvatures) // 3)[len(curvatures) // 3]
    # A third of a normal distribution lies within 0.431 sigma.
    return max(float(calm) / (0.431 * math.sqrt(6)), floor)


def _despiked(samples: Floats, rms: float) -> Floats:
    """Samples that stand far out from two neighbours that agree are replaced by their mean."""
    left, middle, right = samples[:-2], samples[1:-1], samples[2:]
    between = (left + right) / 2
    spikes = np.abs(middle - between) > 5 * rms + 3 * np.abs(left - right)
    return np.concatenate([samples[:1], np.where(spikes, between, middle), samples[-1:]])


def is_white_noise(samples: Floats) -> bool:
    """Whether the samples are a straight line and white noise, so that a search can be spared."""
    if len(samples) < _BINS or not np.abs(samples).max() < MAX_MAGNITUDE:
        return False
    means, limit = samples - samples[0], _WHITE_NOISE_SIGMAS * difference_rms(samples)
    time = np.arange(len(means)) - (len(means) - 1) / 2
    means -= means.mean() + time * (means @ time / (time @ time))
    while np.abs(means).max() < limit:
        if len(means) < _BINS:
            return True
        blocks = means[len(means) % _SCALE_STEP :].reshape(-1, _SCALE_STEP)
        means, limit = blocks @ _BLOCK_MEAN, limit / math.sqrt(_SCALE_STEP)
    return False


def find_pulse_candidates(samples: Floats) -> list[PulseCandidate]:
    """The clearest pulses of either sign and any length in the samples, NaN where missing."""
    present, rms = samples == samples, difference_rms(samples)
    if np.count_nonzero(present) < _BINS or rms == 0:
        return []
    values = _despiked(bridged(samples), rms)
    values = (values - values[0]) / rms
    totals, seen = np.cumsum(values), None if present.all() else np.cumsum(present)
    candidates: list[PulseCandidate] = []
    scale = 1
    while scale * _BINS <= len(values):
        smooth = uniform_filter1d(values, scale) if scale > 1 else values
        for bump in _bumps(smooth, scale):
            if any(abs(other.position - bump.rise_at) < bump.width for other in candidates):
                continue
            lo, hi = (int(bump.rise_at + bump.width * edge) for edge in (-_BEFORE, _AFTER))
            if lo < 0 or hi >= len(values):
                continue
            is_whole = seen is None or seen[hi] - seen[lo] >= _MIN_PRESENT_SHARE * (hi - lo)
            if is_whole and (found := _as_pulse(bump, smooth, scale, totals)):
                candidates.append(found)
        scale *= _SCALE_STEP
    pulses = [
        one for one in candidates if not any(_undershoots(one, other) for other in candidates)
    ]
    return sorted(pulses, key=lambda candidate: candidate.position)


class _Bump(NamedTuple):
    sign: int
    rise_at: float
    width: float
    prominence: float
    noise: float  # Of the smoothed samples in which it was found.


def _bumps(smooth: Floats, scale: int) -> Iterator[_Bump]:
    """The highest of either sign that suit samples which were smoothed over `scale`."""
    noise = local_rms(smooth, 2 * scale, _LEAST_NOISE / math.sqrt(scale))
    stride = max(scale // 2, 1)
    narrowest = _SCALE_STEP * scale / stride if scale > 1 else _NARROWEST_SAMPLES
    widest = _WIDEST_SCALES * scale / stride
    for sign in (1, -1):
        tops = find_pulse_tops(sign * smooth[::stride], noise, (narrowest, widest), int(3 * widest))
        highest = sorted(tops.tolist(), key=lambda top: -top[1])[:_BUMPS_PER_SCALE]
        for _, prominence, rise_at, fall_at, *_ in highest:
            yield _Bump(sign, stride * rise_at, stride * (fall_at - rise_at), prominence, noise)


def _as_pulse(bump: _Bump, smooth: Floats, scale: int, totals: Floats) -> PulseCandidate | None:
    """`totals` are the running sums of the samples before they were smoothed."""
    sign, rise_at, width, prominence, noise = bump
    edges, step = rise_at + width * _EDGES, width * (_BEFORE + _AFTER) / _BINS
    near = np.arange(max(int(edges[0]) - 1, 0), min(int(edges[-1]) + 2, len(totals)))
    sums = np.interp(edges - 0.5, near, totals[near])
    cutout = (sums[1:] - sums[:-1]) * (sign / step)
    cutout -= _TREND @ (cutout @ _TREND)
    # A ripple beside a heater's edge is a bump too, but the edge would be matched.
    if cutout.max() - cutout.min() > _MAX_RANGE_PROMINENCES * prominence:
        return None
    if not (found := _match_bank(cutout, noise * math.sqrt(max(scale / step, 0.5)))):
        return None
    # Slow noise makes bumps too; it shows at the bump's own width.
    if prominence < MIN_PROMINENCE * local_rms(smooth, max(int(width / 2), 1), noise):
        return None
    rise, decay, significance = found
    return PulseCandidate(rise_at, sign, rise * width, decay * width, significance)


def _undershoots(one: PulseCandidate, pulse: PulseCandidate) -> bool:
    """Whether a bump is the undershoot of a clearer pulse."""
    follows = 0 < one.position - pulse.position < _UNDERSHOOT_WIDTHS * (pulse.rise + pulse.decay)
    return follows and pulse.sign != one.sign and pulse.significance > one.significance


def _match_bank(cutout: Floats, noise: float) -> tuple[float, float, float] | None:
    pulses, constants = _bank()
    heights = pulses @ cutout
    best = int(np.argmax(heights))
    left_over = float(cutout @ cutout - heights[best] ** 2)
    misfit = left_over - 1.5 * _BINS * noise**2
    if heights[best] < _MIN_SIGNIFICANCE * noise or misfit > _MAX_MISFIT * heights[best] ** 2:
        return None
    return float(constants[best, 0]), float(constants[best, 1]), float(heights[best] / noise)
