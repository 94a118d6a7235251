"""A stretch of samples made ready to fit: whitened, weighted, and freed of its baseline."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, kernel, leaf, part

BRIDGED_SAMPLES = 2
"""Gaps up to this long are interpolated, so that they do not blind the whitening filter."""

_NOISE_BLOCK = 128
# A block or segment counts as louder than the model from these rms ratios on.
_LOUD_BLOCK = 1.4
_LOUD_SEGMENT = 1.1


class Segment(NamedTuple):
    """`data` is in standard deviations and orthogonal to the rows of `basis`."""

    data: Floats
    weights: Floats  # One over the noise; zero where a sample cannot be used.
    polynomials: Floats
    basis: Floats  # The polynomials times the weights, orthonormal.
    energy: float  # Chi-square with no atom fitted.
    sigma: float
    used: int  # Samples with a weight.


@kernel
def make_segment(samples: Floats, whitener: Floats, sigma: float, terms: int) -> Segment:
    """Prepare samples, NaN where missing, for a baseline polynomial with `terms` terms."""
    filled, weights = _fill_gaps(samples, len(whitener) - 1)
    data = np.zeros(len(samples))
    for lag in range(len(whitener)):
        add_scaled(data[lag:], whitener[lag], filled)
    used = round(dot(weights, weights))
    _weigh_by_noise(weights, data, sigma)
    for i in range(len(data)):
        data[i] *= weights[i]
    polynomials, basis = _baseline_basis(weights, terms)
    for term in range(terms):
        add_scaled(data, -dot(basis[term], data), basis[term])
    return Segment(data, weights, polynomials, basis, dot(data, data), sigma, used)


@part
def _fill_gaps(samples: Floats, order: int) -> tuple[Floats, Floats]:
    """Samples with gaps interpolated and the offset removed, and 1 where they can be whitened."""
    filled, usable = np.zeros(len(samples)), np.zeros(len(samples))
    if not math.isnan(dot(samples, samples)):
        for i in range(len(samples)):
            filled[i], usable[i] = samples[i] - samples[0], i >= order
        return filled, usable
    offset, previous, blind_until = math.nan, -1, 0
    for i in range(len(samples)):
        if math.isnan(samples[i]):
            continue
        if previous < 0:
            offset = samples[i]
        filled[i] = samples[i] - offset
        if previous < 0 or i - previous > BRIDGED_SAMPLES + 1:
            blind_until = i + order
        else:
            for j in range(previous + 1, i):
                share = (j - previous) / (i - previous)
                filled[j] = (1 - share) * filled[previous] + share * filled[i]
        if i >= blind_until:
            usable[i] = 1.0
        previous = i
    return filled, usable


@part
def _weigh_by_noise(weights: Floats, white: Floats, sigma: float) -> None:
    """Divide the weights by the noise, which may have risen since the model was learned."""
    blocks = max(len(white) // _NOISE_BLOCK, 1)
    loudness = np.zeros(blocks + 2)
    typical, counted = 0.0, 0
    for block in range(blocks):
        lo, hi = block * len(white) // blocks, (block + 1) * len(white) // blocks
        loudness[block + 1] = _roughness(white[lo:hi], weights[lo:hi], sigma) / sigma
        if 0 < loudness[block + 1] < _LOUD_BLOCK:
            typical += loudness[block + 1]
            counted += 1
    typical = typical / counted if counted >= 4 and typical > _LOUD_SEGMENT * counted else 1.0
    for block in range(blocks):
        # The noise may have changed anywhere in a neighbouring block.
        near = max(loudness[block], loudness[block + 1], loudness[block + 2])
        scale = 1 / (sigma * (near if near > _LOUD_BLOCK else typical))
        part = weights[block * len(white) // blocks : (block + 1) * len(white) // blocks]
        for i in range(len(part)):
            part[i] *= scale


@leaf
def _roughness(white: Floats, usable: Floats, sigma: float) -> float:
    """Rms of white noise from capped second differences, which pulses and spikes hardly move."""
    per_sigma = math.sqrt(12 / math.pi)
    estimate = sigma
    for _ in range(30):
        total, count, cap = 0.0, 0.0, 3.3 * per_sigma * estimate
        for i in range(len(white) - 2):
            use = usable[i] * usable[i + 1] * usable[i + 2]
            total += use * min(abs(white[i] - 2 * white[i + 1] + white[i + 2]), cap)
            count += use
        if count < _NOISE_BLOCK / 3:
            return 0.0
        before, estimate = estimate, total / (count * per_sigma)
        if estimate < 1.2 * before:
            break
    return estimate


@part
def _baseline_basis(weights: Floats, terms: int) -> tuple[Floats, Floats]:
    """Polynomials orthonormal under the weights, and their products with the weights.

    A whitened polynomial is a polynomial again, so these serve raw and whitened data alike.
    """
    count = len(weights)
    polynomials, basis = np.zeros((terms, count)), np.zeros((terms, count))
    for term in range(terms):
        row, weighted, lower = polynomials[term], basis[term], polynomials[max(term - 1, 0)]
        for i in range(count):
            row[i] = lower[i] * (i - count / 2) if term else 1.0
            weighted[i] = row[i] * weights[i]
        whole = dot(weighted, weighted)
        for other in range(max(term - 2, 0), term):
            share = dot(weighted, basis[other])
            add_scaled(row, -share, polynomials[other])
            add_scaled(weighted, -share, basis[other])
        left = dot(weighted, weighted)
        scale = 1 / math.sqrt(left) if left > 1e-12 * whole else 0.0
        for i in range(count):
            row[i] *= scale
            weighted[i] *= scale
    return polynomials, basis


@leaf
def baseline_strain(residuals: Floats, segment: Segment) -> float:
    """Roughly, the chi-square that two more baseline terms would save."""
    # The next orthogonal polynomial is the last one times twice the position, from -1 to 1,
    # less lower ones, of which the residuals hold nothing.
    last, step, first, second = segment.basis[-1], 4 / len(residuals), 0.0, 0.0
    for i in range(len(residuals)):
        position = i * step - 2
        first += residuals[i] * last[i] * position
        second += residuals[i] * last[i] * position**2
    return first**2 + second**2
