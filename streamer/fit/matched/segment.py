"""A segment of samples made ready to fit: whitened, weighted, and freed of its baseline."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, leaf, multiply, part, sample_loop, set_scaled

# These were chosen on simulated data.
# Gaps up to this long are interpolated. After a longer one, the whitening filter has to refill.
_BRIDGED_SAMPLES = 2
# The noise is checked in blocks of this length, of which a third must be usable.
_BLOCK_SAMPLES = 128
# A block counts as louder than the model from this rms ratio on. So does the whole segment from
# the second ratio on, if that is the mean of this many blocks.
_LOUD_BLOCK_RATIO, _LOUD_SEGMENT_RATIO, _MIN_SEGMENT_BLOCKS = 1.4, 1.1, 4
# Second differences are capped at this many times their mean size. The cap follows the estimate
# for this many rounds at most, until that grows by less than this factor.
_CAP_MEANS, _MAX_CAP_ROUNDS, _CAP_CONVERGED_RATIO = 3.3, 30, 1.2

# The mean size of a second difference of unit white noise: sqrt(6) times sqrt(2 / pi).
_SECOND_DIFFERENCE_PER_SIGMA = math.sqrt(12 / math.pi)
# A baseline term with less than this share of its norm left is rounding error, and is set to zero.
_MIN_TERM_NORM_SHARE = 1e-12


class Segment(NamedTuple):
    """Samples ready to be fitted."""

    data: Floats  # Whitened, in standard deviations, and orthogonal to the rows of `basis`.
    weights: Floats  # One over the noise; zero where a sample cannot be used.
    polynomials: Floats  # The baseline's terms, one to a row.
    basis: Floats  # The polynomials times the weights, orthonormal.
    null_chi2: float  # Chi-square with no component fitted.
    sigma: float  # The rms of the whitened noise, by the model.
    used: int  # Samples with a weight.
    misfit_variance: Floats  # What large pulses add to the noise of each sample. It may be empty.


@part
def make_segment(
    samples: Floats, whitener: Floats, sigma: float, terms: int, misfit_variance: Floats
) -> Segment:
    """Prepare samples, NaN where missing, for a baseline polynomial with `terms` terms."""
    filled, weights = _fill_gaps(samples, len(whitener) - 1)
    data = np.zeros(len(samples))
    for lag in range(len(whitener)):
        add_scaled(data[lag:], whitener[lag], filled)
    used = round(dot(weights, weights))
    _weigh_by_noise(weights, data, sigma)
    _weigh_by_misfit(weights, misfit_variance)
    multiply(data, data, weights)
    return weighted_segment(data, weights, sigma, used, terms, misfit_variance)


@part
def weighted_segment(
    data: Floats, weights: Floats, sigma: float, used: int, terms: int, misfit_variance: Floats
) -> Segment:
    """That of whitened and weighted `data`, from which the baseline is taken out in place."""
    polynomials, basis = _baseline_basis(weights, terms)
    for term in range(terms):
        add_scaled(data, -dot(basis[term], data), basis[term])
    return Segment(data, weights, polynomials, basis, dot(data, data), sigma, used, misfit_variance)


@part
def _fill_gaps(samples: Floats, order: int) -> tuple[Floats, Floats]:
    """Samples with gaps interpolated and the offset removed, and 1 where they can be whitened."""
    filled, usable = np.zeros(len(samples)), np.zeros(len(samples))
    if not math.isnan(dot(samples, samples)):
        _copy_whole(filled, usable, samples, order)
        return filled, usable
    offset, previous, unusable_until = math.nan, -1, 0
    for i in range(len(samples)):
        if math.isnan(samples[i]):
            continue
        if previous < 0:
            offset = samples[i]
        filled[i] = samples[i] - offset
        if previous < 0 or i - previous > _BRIDGED_SAMPLES + 1:
            unusable_until = i + order
        else:
            for j in range(previous + 1, i):
                share = (j - previous) / (i - previous)
                filled[j] = (1 - share) * filled[previous] + share * filled[i]
        if i >= unusable_until:
            usable[i] = 1.0
        previous = i
    return filled, usable


@sample_loop
def _copy_whole(filled: Floats, usable: Floats, samples: Floats, order: int) -> None:
    offset = samples[0] if len(samples) else 0.0
    for i in range(len(samples)):
        filled[i], usable[i] = samples[i] - offset, i >= order


@sample_loop
def _weigh_by_misfit(weights: Floats, variance: Floats) -> None:
    for i in range(len(variance)):
        weights[i] /= math.sqrt(1 + variance[i] * weights[i] ** 2)


@part
def _weigh_by_noise(weights: Floats, white: Floats, sigma: float) -> None:
    """Divide the weights by the noise, which may have risen since the model was learned."""
    blocks = max(len(white) // _BLOCK_SAMPLES, 1)
    loudness = np.zeros(blocks + 2)
    typical, counted = 0.0, 0
    for block in range(blocks):
        lo, hi = block * len(white) // blocks, (block + 1) * len(white) // blocks
        loudness[block + 1] = _fast_noise_rms(white[lo:hi], weights[lo:hi], sigma) / sigma
        if 0 < loudness[block + 1] < _LOUD_BLOCK_RATIO:
            typical += loudness[block + 1]
            counted += 1
    loud = counted >= _MIN_SEGMENT_BLOCKS and typical > _LOUD_SEGMENT_RATIO * counted
    typical = typical / counted if loud else 1.0
    for block in range(blocks):
        # The noise may have changed anywhere in a neighbouring block.
        near = max(loudness[block], loudness[block + 1], loudness[block + 2])
        scale = 1 / (sigma * (near if near > _LOUD_BLOCK_RATIO else typical))
        in_block = weights[block * len(white) // blocks : (block + 1) * len(white) // blocks]
        set_scaled(in_block, scale, in_block)


@sample_loop
def _fast_noise_rms(white: Floats, usable: Floats, sigma: float) -> float:
    """Rms of white noise from capped second differences, which pulses and spikes hardly move."""
    estimate = sigma
    for _ in range(_MAX_CAP_ROUNDS):
        total, count, cap = 0.0, 0.0, _CAP_MEANS * _SECOND_DIFFERENCE_PER_SIGMA * estimate
        for i in range(len(white) - 2):
            use = usable[i] * usable[i + 1] * usable[i + 2]
            total += use * min(abs(white[i] - 2 * white[i + 1] + white[i + 2]), cap)
            count += use
        if count < _BLOCK_SAMPLES / 3:
            return 0.0
        before, estimate = estimate, total / (count * _SECOND_DIFFERENCE_PER_SIGMA)
        if estimate < _CAP_CONVERGED_RATIO * before:
            break
    return estimate


@part
def _baseline_basis(weights: Floats, terms: int) -> tuple[Floats, Floats]:
    """Polynomials orthonormal under the weights, and their products with the weights.

    A whitened polynomial is a polynomial again, so these serve raw and whitened data alike.
    """
    count = len(weights)
    polynomials, basis = np.empty((terms, count)), np.empty((terms, count))
    power = dot(weights, weights)
    level = 1 / math.sqrt(power) if power > 0 else 0.0
    _set_all(polynomials[0], level)
    set_scaled(basis[0], level, weights)
    for term in range(1, terms):
        # Each is the last one times the position, less its parts along the last two.
        last, older = term - 1, max(term - 2, 0)
        whole, on_last, on_older = _moments(basis[last], basis[older])
        on_older = on_older if term > 1 else 0.0
        left = whole - on_last**2 - on_older**2
        scale = 1 / math.sqrt(left) if left > _MIN_TERM_NORM_SHARE * whole else 0.0
        row = polynomials[term]
        _raise_degree(row, scale, polynomials[last], on_last, polynomials[older], on_older)
        multiply(basis[term], row, weights)
    return polynomials, basis


@leaf
def _position(index: int, count: int) -> float:
    """Counted from the middle. A 32-bit integer lets the loop around it be vectorised."""
    return float(np.int32(index)) - count / 2


@sample_loop
def _set_all(row: Floats, value: float) -> None:
    for i in range(len(row)):
        row[i] = value


@sample_loop
def _moments(last: Floats, older: Floats) -> tuple[float, float, float]:
    """The products of `last` times the position with itself, with `last` and with `older`."""
    whole = on_last = on_older = 0.0
    for i in range(len(last)):
        raised = last[i] * _position(i, len(last))
        whole += raised**2
        on_last += raised * last[i]
        on_older += raised * older[i]
    return whole, on_last, on_older


@sample_loop
def _raise_degree(
    row: Floats, scale: float, last: Floats, on_last: float, older: Floats, on_older: float
) -> None:
    for i in range(len(row)):
        row[i] = scale * ((_position(i, len(row)) - on_last) * last[i] - on_older * older[i])


@sample_loop
def baseline_gain(residuals: Floats, segment: Segment) -> float:
    """Roughly, the chi-square that two more baseline terms would gain."""
    # The next orthogonal polynomial is the last one times twice the position, from -1 to 1,
    # less lower ones, of which the residuals hold nothing.
    last, step, first, second = segment.basis[-1], 4 / len(residuals), 0.0, 0.0
    for i in range(len(residuals)):
        position = _position(i, len(residuals)) * step
        first += residuals[i] * last[i] * position
        second += residuals[i] * last[i] * position**2
    return first**2 + second**2
