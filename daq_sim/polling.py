"""An instrument that is read at uneven times."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daq_sim.errors import ScenarioError, require_positive

# The signal is computed on a grid with this many points in the shortest step, and read there.
_GRID_POINTS = 14
_MAX_OVERSAMPLING = 1000


@dataclass(frozen=True)
class Polling:
    """Steps are uniform from `shortest_s` to `longest_s`, but one in `stall_every` is `stall_s`."""

    shortest_s: float = 0.07
    longest_s: float = 0.16
    stall_s: float = 0.4
    stall_every: float = 100
    """On average. The stalls fall at random."""

    def __post_init__(self) -> None:
        require_positive("the shortest step", self.shortest_s)
        require_positive("a stall", self.stall_s)
        if not self.shortest_s <= self.longest_s < math.inf:
            raise ScenarioError(
                f"the longest step must be {self.shortest_s:g} s or more, not {self.longest_s:g}"
            )
        if not self.stall_every >= 1:
            raise ScenarioError(
                f"stalls need a spacing of 1 step or more, not {self.stall_every:g}"
            )

    @property
    def mean_step_s(self) -> float:
        """With the stalls."""
        usual_s = (self.shortest_s + self.longest_s) / 2
        return usual_s + (self.stall_s - usual_s) / self.stall_every

    def oversampling(self, rate_hz: float) -> int:
        """Points of the grid for each sample at the scenario's rate."""
        factor = max(1, round(_GRID_POINTS / (self.shortest_s * rate_hz)))
        if factor > _MAX_OVERSAMPLING:
            raise ScenarioError(f"steps of {self.shortest_s:g} s need a rate above {rate_hz:g} Hz")
        return factor

    def draw_steps(self, rng: np.random.Generator, count: int, grid_hz: float) -> NDArray[np.int64]:
        """`count` steps, in points of the grid."""
        steps_s = rng.uniform(self.shortest_s, self.longest_s, count)
        steps_s[rng.random(count) * self.stall_every < 1] = self.stall_s
        return np.asarray(np.maximum(np.rint(steps_s * grid_hz), 1), dtype=np.int64)
