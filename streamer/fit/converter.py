"""Screens a channel's raw samples, with what earlier ones have shown of its converter."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from streamer.fit.arrays import Floats, runs
from streamer.fit.quantisation import NOISY, Quantisation
from streamer.fit.screening import constant_runs, plausible, survey
from streamer.fit.wrapping import wrapped_runs

# With fewer equal neighbours than this share, the noise is two counts or more.
_MIN_COARSE_REPEAT_SHARE = 0.15


@dataclass
class Converter:
    """A shallow copy can screen samples without changing the original."""

    quantisation: Quantisation = field(default_factory=Quantisation)
    limit: float = math.nan
    """The value at which a pulse was last clipped, with pulses made positive."""

    @property
    def coarse_step(self) -> float:
        """One count in signal units while the noise is below it, and otherwise zero."""
        return self.quantisation.coarse_step

    def screen(
        self, raw: Floats, sign: int, pending: int = 0
    ) -> tuple[Floats, list[tuple[int, int, str]]]:
        """The samples times `sign`, with NaN in `stuck` and `clipped` runs; and those runs.

        A pulse that wraps within the last `pending` samples is taken to be still out of range.
        """
        samples = plausible(raw, sign)
        repeat_share, leaps, highest = survey(samples)
        suspect = constant_runs(samples) if repeat_share else []
        if repeat_share > _MIN_COARSE_REPEAT_SHARE:
            self.quantisation = replace(self.quantisation)
            self.quantisation.note(samples)
            suspect = self.quantisation.unexplained(samples, suspect)
        elif highest > -math.inf:
            self.quantisation = NOISY
        if suspect and any(why == "clipped" and samples[at] == highest for at, _, why in suspect):
            self.limit = highest
        elif highest > self.limit:
            self.limit = math.nan
        if highest == self.limit:  # Even one sample at a known limit is clipped.
            suspect = [run for run in suspect if samples[run[0]] != highest]
            suspect += [(*run, "clipped") for run in runs(samples == highest)]
        if leaps:
            suspect += [(*run, "clipped") for run in wrapped_runs(samples, pending)]
        for start, stop, _ in suspect:
            samples[start:stop] = np.nan
        return samples, sorted(suspect)
