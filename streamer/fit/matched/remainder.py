"""What a fit leaves for a further waveform, once its own heights and onsets are set free again."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from streamer.fit.arrays import Floats
from streamer.fit.matched.components import (
    JUMP,
    MASKED_STEP,
    SPIKE,
    Component,
    ComponentArray,
    by_onset,
)
from streamer.fit.matched.design import CREEP, D_RISE, D_WIDTH, HEIGHT, wave_of
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model

# Keeps the normal equations of unit columns regular when two components coincide.
_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Remainder:
    """A linear least-squares problem in whitened samples, with the fit's own terms projected out.

    Fitting a waveform here is fitting it together with the pulses, to first order in their onsets.
    """

    whitener: Floats
    weights: Floats
    """One over the noise; zero where a sample cannot be used."""
    basis: Floats
    """Orthonormal rows that span the baseline and the components."""
    residuals: Floats
    """In standard deviations, and orthogonal to `basis`."""

    @classmethod
    def of(cls, fit: Fit, model: Model, components: ComponentArray | None = None) -> Self:
        """The remainder of a fit. Blocks that it found loud count in full: they may be ringing."""
        segment, count = fit.segment, len(fit.residuals)
        variance = segment.misfit_variance if len(segment.misfit_variance) else 0.0
        weights = (segment.weights > 0) / np.sqrt(model.sigma**2 + variance)
        rows = [segment.polynomials]
        for one in by_onset(fit.components if components is None else components):
            rows.append(_columns(one, model, count))
        design = np.concatenate(rows) * weights
        gram = design @ design.T
        diagonal = gram.diagonal()
        factor = np.linalg.cholesky(gram + np.diag(_RIDGE * diagonal + (diagonal == 0)))
        inverse = solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)
        basis = inverse @ design
        data = segment.data * weights / np.where(segment.weights > 0, segment.weights, 1.0)
        return cls(model.noise.whitener, weights, basis, data - basis @ data @ basis)

    def whitened(self, rows: Floats) -> Floats:
        """Waveforms, one to a row, in standard deviations of the whitened noise."""
        if len(self.whitener) > 1:
            rows = np.array([np.convolve(row, self.whitener)[: len(row)] for row in rows])
        return rows * self.weights

    def projected(self, rows: Floats) -> Floats:
        """The same, less what the fit's own terms can absorb."""
        white = self.whitened(rows)
        return white - white @ self.basis.T @ self.basis


def _columns(one: Component, model: Model, count: int) -> Floats:
    """The whitened waveforms by which a component can change."""
    roles = [HEIGHT, CREEP] if one.kind == MASKED_STEP else [HEIGHT]
    roles += [D_WIDTH, D_RISE] if one.shape_prior > 0 else []
    first = max(math.ceil(one.onset), 0)
    skip, phase = int(first - one.onset), (first - one.onset) % 1
    tables = model.templates.white[[wave_of(one.kind, role) for role in roles]]
    inside = tables[:, :, skip : skip + max(count - first, 0)]
    moves = one.kind not in (SPIKE, JUMP, MASKED_STEP)
    columns, stop = np.zeros((len(roles) + moves, count)), first + inside.shape[2]
    columns[: len(roles), first:stop] = np.array([1, phase, phase**2, phase**3]) @ inside
    columns[: len(roles), stop:] = tables[:, 0, -1:]
    if moves:
        columns[-1, first:stop] = np.array([0, 1, 2 * phase, 3 * phase**2]) @ inside[0]
    return columns
