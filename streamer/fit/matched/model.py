"""What the fit assumes about a channel: its template and its noise."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from streamer.fit.matched.templates import Templates, prepare, raw_tables
from streamer.fit.noise import NoiseModel
from streamer.fit.sampling import FitSampling
from streamer.fit.template.shape import PulseShape


@lru_cache(maxsize=64)
def _for_white_noise(shape: PulseShape, sampling: FitSampling) -> Templates:
    """Templates that all white noise models share. Coloured ones start from their raw tables."""
    return prepare(shape, sampling, raw_tables(shape, sampling), np.ones(1))


@dataclass(frozen=True, eq=False)
class Model:
    """A template and a noise model, from which the optimal filter follows."""

    shape: PulseShape
    sampling: FitSampling
    noise: NoiseModel
    inflation: float = 1.0
    """How many times noisier pulse heights have proved than `noise` predicts."""
    is_crowded: bool = False
    """Whether pile-up leaves so little baseline that a fit first takes it for a straight line."""

    @cached_property
    def templates(self) -> Templates:
        """The tables that the kernels work from."""
        plain, whitener = _for_white_noise(self.shape, self.sampling), self.noise.whitener
        if len(whitener) == 1:
            return plain
        return prepare(self.shape, self.sampling, plain.raw, whitener)

    @property
    def sigma(self) -> float:
        """The rms that the fit assumes for whitened noise."""
        return self.noise.sigma * self.inflation
