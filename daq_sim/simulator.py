"""An endless, seeded stream of samples and the truth behind them."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from daq_sim import wire_motion
from daq_sim.arrivals import TrueHit
from daq_sim.detector import CHUNK_SAMPLES, POLLS, SWEEP, Detector
from daq_sim.errors import ScenarioError
from daq_sim.particles import Floats
from daq_sim.scenarios import Scenario


@dataclass(frozen=True, eq=False)
class SimulatedBlock:
    """Samples from `index` on, one row a channel, and the hits that begin there, in order."""

    index: int
    samples: Floats
    hits: list[TrueHit]
    time_s: Floats
    """Of each sample."""


class Simulator:
    """Runs a scenario for as long as it is read, in constant memory."""

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        if seed < 0:
            raise ScenarioError(f"the seed must be zero or more, not {seed}")
        self.scenario, self._seed = scenario, seed
        self.index = 0
        self._detector = Detector(scenario, seed)
        self._poll_rng = np.random.default_rng([seed, POLLS])
        # The points of the detector's grid at which the next samples are taken.
        self._points = np.zeros(1, dtype=np.int64)
        self._unread = np.empty((len(scenario.channels), 0))
        self._unread_hits: list[TrueHit] = []

    def read(self, count: int) -> SimulatedBlock:
        """The next `count` samples of every channel."""
        detector = self._detector
        self._plan(count + 1)
        pieces, taken = [self._unread], self._unread.shape[1]
        while detector.index < self._points[count]:
            start = detector.index
            samples, hits = detector.draw_chunk()
            self._plan(taken + samples.shape[1] + 1, detector.index)
            stop = int(self._points.searchsorted(detector.index))
            pieces.append(samples[:, self._points[taken:stop] - start])
            self._unread_hits += hits
            taken = stop
        unread = np.hstack(pieces) if len(pieces) > 1 else self._unread
        time_s = self._points[: count + 1] / detector.rate_hz
        due = bisect_left(self._unread_hits, time_s[-1], key=lambda hit: hit.onset_s)
        block = SimulatedBlock(self.index, unread[:, :count], self._unread_hits[:due], time_s[:-1])
        self._unread, self._points = unread[:, count:], self._points[count:]
        del self._unread_hits[:due]
        self.index += count
        return block

    def blocks(self, count: int, size: int = CHUNK_SAMPLES) -> Iterator[SimulatedBlock]:
        """The next `count` samples, at most `size` at a time."""
        for done in range(0, count, size):
            yield self.read(min(size, count - done))

    def sweep(self) -> dict[str, Floats]:
        """A frequency sweep of the wire before the run: time, frequency, x, y and drive."""
        if self.scenario.wire is None:
            raise ScenarioError("a sweep needs a scenario with a wire, such as wire")
        return wire_motion.sweep(self.scenario.wire, np.random.default_rng([self._seed, SWEEP]))

    def _plan(self, count: int, last_point: float = np.inf) -> None:
        """Choose the points of `count` samples, or up to `last_point` if that takes fewer."""
        polling, pieces = self.scenario.polling, [self._points]
        for _ in range(len(self._points), count, CHUNK_SAMPLES):
            if pieces[-1][-1] >= last_point:
                break
            steps = np.ones(CHUNK_SAMPLES, dtype=np.int64)
            if polling:
                steps = polling.draw_steps(self._poll_rng, CHUNK_SAMPLES, self._detector.rate_hz)
            pieces.append(pieces[-1][-1] + steps.cumsum())
        if len(pieces) > 1:
            self._points = np.concatenate(pieces)
