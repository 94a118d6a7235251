"""Running the engine on an array."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from streamer.channel.engine import Engine
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import PulseShape
from streamer.offline.scoring import score

KNOWN = {"shape": PulseShape(1.1, 3.0), "polarity": "positive"}


@dataclass
class Run:
    engine: Engine
    settled: list

    @property
    def pulses(self):
        return [pulse for part in self.settled for pulse in part.pulses]

    @property
    def onsets(self):
        return np.array([pulse.onset for pulse in self.pulses])

    @property
    def heights(self):
        return np.array([pulse.height for pulse in self.pulses])

    @property
    def dead(self):
        return [span for part in self.settled for span in part.dead]

    @property
    def dead_samples(self):
        total = Counter()
        for span in self.dead:
            total[span.reason] += span.stop - span.start
        return total

    def score(self, truth, gain=1.0):
        onsets_s = self.onsets / self.engine.settings.rate_hz
        return score(onsets_s, self.heights * gain, truth.onset_s, truth.energy_kev)


def run_engine(samples, **settings):
    """Analyse all samples, and check that the results tile them."""
    engine = Engine(AnalysisSettings(**settings))
    settled = engine.push(samples) + engine.flush()
    assert_tiled(settled, len(samples))
    return Run(engine, settled)


def assert_tiled(settled, length):
    position = 0
    for part in settled:
        assert part.start == position
        for span in part.dead:
            assert position <= span.start < span.stop <= part.stop
            position = span.stop
        assert all(part.start <= pulse.onset < part.stop for pulse in part.pulses)
        position = part.stop
    assert position == length
