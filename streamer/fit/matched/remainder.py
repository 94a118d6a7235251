"""What a fit leaves for a further waveform, once its own heights and onsets are set free again."""

import math
from functools import cached_property

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.components import JUMP, MASKED_STEP, SPIKE, Component
from streamer.fit.matched.design import CREEP, D_RISE, D_WIDTH, HEIGHT, wave_of
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model

# Keeps the normal equations of unit columns regular when two components coincide.
_RIDGE = 1e-9


class Remainder:
    """A linear least-squares problem in whitened samples, with the fit's own terms projected out.

    Fitting a waveform here is fitting it together with the pulses, to first order in their onsets.
    """

    def __init__(self, fit: Fit, model: Model) -> None:
        self.fit, self.model, self.whitener = fit, model, model.noise.whitener
        segment = fit.segment
        variance = segment.misfit_variance if len(segment.misfit_variance) else 0.0
        self.weights: Floats = (segment.weights > 0) / np.sqrt(model.sigma**2 + variance)
        """One over the noise. Blocks that the fit found loud count in full: they may be ringing."""
        white = np.convolve(fit.residuals, self.whitener)[: len(self.weights)]
        white[np.isnan(white)] = 0.0
        self.residuals: Floats = white * self.weights
        """In standard deviations. They serve for a search, and cost far less than `data`."""

    @cached_property
    def basis(self) -> Floats:
        """Orthonormal rows that span the baseline and the components."""
        count, rows = len(self.weights), [self.fit.segment.polynomials]
        components = self.fit.in_order
        spikes = {one.onset for one in components if one.kind == SPIKE}
        for one in components:
            # A row of spikes stands in for the start of a waveform, and would keep it from there.
            if one.kind != SPIKE or spikes.isdisjoint((one.onset - 1, one.onset + 1)):
                rows.append(_columns(one, self.model, count))
        design = np.concatenate(rows)
        design *= self.weights
        gram = design @ design.T
        diagonal = gram.diagonal()
        factor = np.linalg.cholesky(gram + np.diag(_RIDGE * diagonal + (diagonal == 0)))
        return np.linalg.inv(factor) @ design

    @cached_property
    def data(self) -> Floats:
        """The residuals, exactly orthogonal to `basis`."""
        segment = self.fit.segment
        data = segment.data * self.weights / np.where(segment.weights > 0, segment.weights, 1.0)
        return np.asarray(data - self.basis @ data @ self.basis)

    def subtract(self, values: Floats) -> float:
        """Take a waveform out of the samples, and return its own chi-square."""
        white = self.projected(values)
        self.residuals = self.data = self.data - white
        return float(white @ white)

    def whitened(self, rows: Floats) -> Floats:
        """Waveforms, one to a row, in standard deviations of the whitened noise."""
        if len(self.whitener) > 1:
            rows = np.array([np.convolve(row, self.whitener)[: len(row)] for row in rows])
        return rows * self.weights

    def projected(self, values: Floats) -> Floats:
        """The same for one waveform, less what the fit's own terms can absorb."""
        white = self.whitened(values[None])[0]
        return np.asarray(white - self.basis @ white @ self.basis)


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
