"""Recognises a converter whose noise is below one count.

Its readings rest on one value, or flicker between two, and follow a drift as a staircase. That
error does not average out as noise does, so a pulse has to be higher than a stair.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import Floats

HEIGHT_ERROR_COUNTS = 1 / math.sqrt(12)
"""The error of rounding, which a whole pulse shares when there is no noise to average it out."""
MIN_HEIGHT_COUNTS = 1.5
"""A lower pulse may be a stair, or a flicker between two values."""

# The rest were chosen on simulated data.
# A block of this length is calm if it holds two neighbouring values, and noisy if it holds more
# and travels this many counts further than a pulse would, up and down.
_BLOCK_SAMPLES, _NOISY_TRAVEL_COUNTS = 64, 4
# The tallies remember this many such blocks. Flat ones do not count, as they may be stuck.
_MEMORY_BLOCKS = 32
# A converter is coarse from this share of calm blocks on, at a noise of about 0.3 counts, and
# until the share is below the second number. From the third on it may rest for any time.
_COARSE_SHARE, _FINE_SHARE, _RESTING_SHARE = 0.3, 0.1, 0.5
# Values closer than this many counts are neighbours. Scaled readings are not exactly even.
_NEIGHBOUR_COUNTS = 1.5
# A smaller step, as a share of the reading, is the rounding of a float.
_MIN_RELATIVE_STEP = 1e-9
# A round top that stays within a count is 4 counts lower at twice the distance from its middle.
_ROUND_TOP_COUNTS = 5.5


@dataclass
class Quantisation:
    """What the samples so far have shown of the converter's steps."""

    coarse_step: float = 0.0
    """One count in signal units while the noise is below it, and otherwise zero."""
    calm_blocks: float = 0.0
    noisy_blocks: float = 0.0
    resting_level: float = math.nan
    """The last value on which the readings have rested."""

    def note(self, samples: Floats) -> None:
        """Take in further samples, which may overlap the last ones."""
        present = samples[samples == samples]
        moves = np.abs(np.diff(present))
        count = len(moves) // _BLOCK_SAMPLES
        if count == 0 or not moves.any():
            return
        step = min(float(moves[moves > 0].min()), self.coarse_step or math.inf)
        travel = moves[-count * _BLOCK_SAMPLES :].reshape(count, -1).sum(axis=1) / step
        extent = np.ptp(present[-count * _BLOCK_SAMPLES :].reshape(count, -1), axis=1) / step
        wide = extent > _NEIGHBOUR_COUNTS
        noisy = int(np.count_nonzero(wide & (travel > 2 * extent + _NOISY_TRAVEL_COUNTS)))
        calm = int(np.count_nonzero(~wide & (travel > 0)))
        # A fast pulse leaves no calm block, but its tail comes to rest by a single count.
        changes = np.flatnonzero(moves)
        long = np.diff(changes, append=len(moves)) > _BLOCK_SAMPLES
        calm = max(calm, int(np.count_nonzero(moves[changes[long]] < _NEIGHBOUR_COUNTS * step)))
        if step < _MIN_RELATIVE_STEP * abs(present[-1]):
            calm, noisy = 0, count
        fade = math.exp(-(calm + noisy) / _MEMORY_BLOCKS)
        self.calm_blocks = fade * self.calm_blocks + calm
        self.noisy_blocks = fade * self.noisy_blocks + noisy
        coarse = self._calm_share > (_FINE_SHARE if self.coarse_step else _COARSE_SHARE)
        self.coarse_step = step if coarse else 0.0

    def unexplained(
        self, samples: Floats, runs: list[tuple[int, int, str]]
    ) -> list[tuple[int, int, str]]:
        """Those of the runs of equal samples that rounding alone would not make."""
        if not self.coarse_step:
            return runs
        near, kept = _NEIGHBOUR_COUNTS * self.coarse_step, []
        # The latest first: the rest after a pulse vouches for the one before it.
        for start, stop, reason in reversed(runs):
            level = float(samples[start])
            reach = (stop - start + 1) // 2 if reason == "clipped" else 1
            beside = [at for at in (start - reach, stop - 1 + reach) if 0 <= at < len(samples)]
            distances = np.abs(samples[beside] - level)
            if reason == "clipped":
                explained = not (distances > _ROUND_TOP_COUNTS * self.coarse_step).any()
            else:
                explained = bool((distances < near).any())
            explained = explained or abs(level - self.resting_level) < near
            long = stop - start > _BLOCK_SAMPLES
            if not explained or (reason == "stuck" and self._calm_share < _RESTING_SHARE):
                kept.append((start, stop, reason))
            elif long:
                self.resting_level = level
        return kept[::-1]

    @property
    def _calm_share(self) -> float:
        return self.calm_blocks / (self.calm_blocks + self.noisy_blocks) if self.calm_blocks else 0


NOISY = Quantisation(noisy_blocks=float(_MEMORY_BLOCKS))
"""After samples that hardly ever repeat. It is shared, so it has to be copied before a change."""
