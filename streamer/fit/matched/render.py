"""Fitted components drawn back onto the raw samples."""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, kernel
from streamer.fit.matched.components import ComponentArray
from streamer.fit.matched.design import CREEP, D_RISE, D_WIDTH, HEIGHT, support, wave_of
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.templates import Templates, sample_wave


@kernel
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


@kernel
def raw_residuals(
    samples: Floats, components: ComponentArray, segment: Segment, templates: Templates
) -> Floats:
    """Samples minus components and baseline, NaN where they were not used."""
    residuals, weighted, weights = samples.copy(), np.empty(len(samples)), segment.weights
    add_components(residuals, -1.0, components, templates, segment.sigma)
    for i in range(len(samples)):
        weighted[i] = residuals[i] * weights[i] if weights[i] > 0 else 0.0
    for i in range(len(samples) if segment.used < len(samples) else 0):
        residuals[i] = residuals[i] if weights[i] > 0 else math.nan
    for term in range(len(segment.basis)):
        add_scaled(residuals, -dot(weighted, segment.basis[term]), segment.polynomials[term])
    return residuals


@kernel
def largest_residual(residuals: Floats, centre: float, span: float) -> float:
    """The largest absolute residual within `span` samples around `centre`, skipping NaN."""
    largest = 0.0
    for i in range(max(math.ceil(centre - span / 2), 0), math.ceil(centre + span / 2)):
        if i < len(residuals) and abs(residuals[i]) > largest:
            largest = abs(residuals[i])
    return largest
