"""A first look at pulses of unknown sign and shape: find bumps, and ask which look like pulses."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks, lfilter

from streamer.fit.arrays import Floats
from streamer.fit.noise import difference_rms
from streamer.fit.template.plateaus import are_plateaus
from streamer.fit.template.shape import PulseShape, two_exponential

# A bump is cut out from 0.75 of its half-height width before that width to 1.5 after it.
_BEFORE, _AFTER, _BINS = 0.75, 2.5, 32
_EDGES = np.linspace(-_BEFORE, _AFTER, _BINS + 1)
_TREND = np.linalg.qr(np.vander(np.arange(_BINS, dtype=float), 2))[0]  # An orthonormal basis.
_BUMPS_PER_SCALE = 8
_MIN_SIGNIFICANCE = 12.0
MIN_PROMINENCE = 8.0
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
            pulse = lfilter([0.02 / rise], [1, 0.02 / rise - 1], pulse)
        pulse = pulse + tail * lfilter([0.02 / tail_time], [1, 0.02 / tail_time - 1], pulse)
        above, shape = fine[pulse > pulse.max() / 2], PulseShape.from_table(pulse, 0.02)
        for stretch, delay in product((0.85, 1.0, 1.15), (-0.08, 0.0, 0.08)):
            scale = (above[-1] - above[0]) / stretch
            pulses.append(np.interp(above[0] + (time - delay) * scale, fine, pulse))
            constants.append((shape.rise_s / scale, shape.decay_s / scale))
    return np.array(pulses), np.array(constants)


def local_rms(smooth: Floats, lag: int, floor: float) -> float:
    """Noise of smoothed samples, from the calmest part of their curvature at that lag."""
    curvatures = np.abs(smooth[2 * lag :] - 2 * smooth[lag:-lag] + smooth[: -2 * lag])[
        :: max(lag // 3, 1)
    ]
    calm = np.partition(curvatures, len(curvatures) // 3)[len(curvatures) // 3]
    return max(float(calm) / (0.431 * math.sqrt(6)), floor)


def _despiked(samples: Floats, rms: float) -> Floats:
    """Samples that stand far out from two neighbours that agree are replaced by their mean."""
    left, middle, right = samples[:-2], samples[1:-1], samples[2:]
    between = (left + right) / 2
    spikes = np.abs(middle - between) > 5 * rms + 3 * np.abs(left - right)
    return np.concatenate([samples[:1], np.where(spikes, between, middle), samples[-1:]])


def find_pulse_candidates(samples: Floats) -> list[PulseCandidate]:
    """The clearest pulses of either sign and any length in the samples, NaN where missing."""
    present = ~np.isnan(samples)
    rms = difference_rms(samples)
    if present.sum() < _BINS or rms == 0:
        return []
    index = np.arange(len(samples), dtype=float)
    values = _despiked(np.interp(index, index[present], samples[present]), rms)
    values = (values - values[0]) / rms
    totals, seen = np.cumsum(values), np.cumsum(present)

    # Scipy warns of a flat top that is longer than its search.
    tilt = 1e-13 * max(float(np.abs(values).max()), 1.0) * index
    candidates: list[PulseCandidate] = []
    scale = 1
    while scale * _BINS <= len(values):
        smooth = uniform_filter1d(values, scale) if scale > 1 else values
        noise = local_rms(smooth, 2 * scale, 0.3 / math.sqrt(scale))
        for sign in (1, -1):
            # Each scale takes the bumps of up to 24 times its length.
            coarse = max(scale // 2, 1)
            limits = (4 * scale / coarse if scale > 1 else 1.5, 24 * scale / coarse)
            searched = sign * smooth[::coarse] + tilt[::coarse]
            tops, bumps = find_peaks(
                searched,
                prominence=MIN_PROMINENCE * noise,
                width=limits,
                wlen=int(6 * limits[1]),
            )
            if not len(tops):
                continue
            order = np.argsort(-bumps["prominences"])
            order = order[~are_plateaus(searched, tops, bumps, noise)[order]]
            for bump in order[:_BUMPS_PER_SCALE]:
                left, width = coarse * bumps["left_ips"][bump], coarse * bumps["widths"][bump]
                edges = left + width * _EDGES
                lo, hi = int(edges[0]), int(edges[-1])
                known = any(abs(other.position - left) < width for other in candidates)
                if known or lo < 0 or hi >= len(values) or seen[hi] - seen[lo] < 0.9 * (hi - lo):
                    continue
                # Slow noise makes bumps too; it shows at the bump's own width.
                slow_noise = local_rms(smooth, max(int(width / 2), 1), noise)
                if bumps["prominences"][bump] < MIN_PROMINENCE * slow_noise:
                    continue
                step = edges[1] - edges[0]
                cutout = sign * np.diff(np.interp(edges - 0.5, index, totals)) / step
                # A ripple beside a heater's edge is a bump too, but the edge would be matched.
                cutout -= _TREND @ (cutout @ _TREND)
                if (
                    cutout.max() - cutout.min()
                    > _MAX_RANGE_PROMINENCES * bumps["prominences"][bump]
                ):
                    continue
                bin_noise = noise * math.sqrt(max(scale / step, 0.5))
                if found := _match_bank(cutout, bin_noise):
                    rise, decay, significance = found
                    candidates.append(
                        PulseCandidate(
                            float(left),
                            sign,
                            float(rise * width),
                            float(decay * width),
                            significance,
                        )
                    )
        scale *= 4
    # An undershoot is a bump too.
    candidates = [
        one
        for one in candidates
        if not any(
            other.sign != one.sign
            and other.significance > one.significance
            and 0 < one.position - other.position < 4 * (other.rise + other.decay)
            for other in candidates
        )
    ]
    return sorted(candidates, key=lambda candidate: candidate.position)


def _match_bank(cutout: Floats, noise: float) -> tuple[float, float, float] | None:
    pulses, constants = _bank()
    heights = pulses @ cutout
    best = int(np.argmax(heights))
    left_over = float(cutout @ cutout - heights[best] ** 2)
    misfit = left_over - 1.5 * _BINS * noise**2
    if heights[best] < _MIN_SIGNIFICANCE * noise or misfit > _MAX_MISFIT * heights[best] ** 2:
        return None
    return float(constants[best, 0]), float(constants[best, 1]), float(heights[best] / noise)
