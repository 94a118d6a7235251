"""Fitted components drawn back onto the raw samples."""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, kernel, part, sample_loop
from streamer.fit.kernel_records import by_reference
from streamer.fit.matched.components import ComponentArray
from streamer.fit.matched.design import CREEP, D_RISE, D_WIDTH, HEIGHT, support, wave_of
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.templates import Templates, sample_wave


@kernel
def draw_components(
    target: Floats, scale: float, components: ComponentArray, templates: Templates, sigma: float
) -> None:
    """`add_components`, for a caller in Python."""
    add_components(target, scale, components, by_reference(templates), sigma)


@part
def add_components(
    target: Floats, scale: float, components: ComponentArray, templates: Templates, sigma: float
) -> None:
    """Add `scale` times the components' waveforms to `target`."""
    for i in range(len(components)):
        one = components[i]
        roles = HEIGHT, D_WIDTH, D_RISE, CREEP
        sizes = one["height"], one["d_width"], one["d_rise"], one["creep"]
        for term in range(len(roles)):
            if sizes[term] != 0:
                wave, sigmas = wave_of(one["kind"], roles[term]), abs(one["height"]) / sigma
                lo, hi = support(wave, one["onset"], sigmas, len(target), templates)
                values = np.empty(hi - lo)
                sample_wave(values, templates.raw[wave], lo - one["onset"], False)
                add_scaled(target[lo:], scale * sizes[term], values)


@part
def raw_residuals(
    samples: Floats, components: ComponentArray, segment: Segment, templates: Templates
) -> Floats:
    """Samples minus components and baseline, NaN where they were not used."""
    residuals, weighted, weights = samples.copy(), np.empty(len(samples)), segment.weights
    add_components(residuals, -1.0, components, templates, segment.sigma)
    _mask_and_weigh(residuals, weighted, weights)
    for term in range(len(segment.basis)):
        add_scaled(residuals, -dot(weighted, segment.basis[term]), segment.polynomials[term])
    return residuals


@sample_loop
def _mask_and_weigh(residuals: Floats, weighted: Floats, weights: Floats) -> None:
    for i in range(len(residuals)):
        weighted[i] = residuals[i] * weights[i] if weights[i] > 0 else 0.0
        residuals[i] = residuals[i] if weights[i] > 0 else math.nan


@sample_loop
def largest_size(values: Floats) -> float:
    """The largest absolute value, skipping NaN."""
    largest = 0.0
    for i in range(len(values)):
        largest = abs(values[i]) if abs(values[i]) > largest else largest
    return largest
