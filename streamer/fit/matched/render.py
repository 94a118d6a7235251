"""Fitted atoms drawn back onto the raw samples."""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, kernel
from streamer.fit.matched.atoms import Atoms
from streamer.fit.matched.design import BEND, HEIGHT, STRETCH, support, wave_of
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.templates import Templates, sample_wave


@kernel
def add_atoms(target: Floats, scale: float, atoms: Atoms, shape: Templates, sigma: float) -> None:
    """Add `scale` times the atoms' waveforms to `target`."""
    for i in range(len(atoms)):
        atom = atoms[i]
        for role in range(HEIGHT, BEND + 1):
            size = atom["height"]
            if role != HEIGHT:
                size = atom["stretch"] if role == STRETCH else atom["bend"]
            if size != 0:
                wave, sigmas = wave_of(atom["kind"], role), abs(atom["height"]) / sigma
                lo, hi = support(wave, atom["onset"], sigmas, len(target), shape)
                values = np.empty(hi - lo)
                sample_wave(values, shape.raw[wave], lo - atom["onset"], False)
                add_scaled(target[lo:], scale * size, values)


@kernel
def raw_residuals(samples: Floats, atoms: Atoms, segment: Segment, shape: Templates) -> Floats:
    """Samples minus atoms and baseline, NaN where they were not used."""
    residuals, weighted, weights = samples.copy(), np.empty(len(samples)), segment.weights
    add_atoms(residuals, -1.0, atoms, shape, segment.sigma)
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
