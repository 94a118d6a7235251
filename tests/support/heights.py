"""Peak heights drawn from spectra and fed to the gain test, for its tests and its benchmark."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daq_sim import simulate
from daq_sim.particles import CO57_ELECTRONS, MUONS, Compton, Lines, Moyal
from daq_sim.scenarios import Background, named
from streamer.alarms.gain_shift import GainWatch
from streamer.alarms.height_histogram import Height
from streamer.config.alarms import ChannelAlarms

HOUR_S = 3600.0
HOP_S = 60.0
ERROR_KEV = 0.18  # As the matched fit gives for cell-b.


class Falling(NamedTuple):
    mean_kev: float

    def draw(self, rng, count):
        return rng.exponential(self.mean_kev, count)


class PowerLaw(NamedTuple):
    low_kev: float

    def draw(self, rng, count):
        return self.low_kev / (1 - rng.random(count))


# A source is a rate in hertz and a spectrum.
MUON = (0.011, MUONS)
ELECTRON = (0.02, CO57_ELECTRONS)
LINE = (0.02, Lines((30.0,), (1.0,)))
BUMP = (0.011, Moyal(124.0, 18.0, 20.0, 800.0))
COMPTON = (0.02, Compton(Lines((122.0,), (1.0,))))
FAINT = (0.1, Falling(0.7))
CONTINUUM = (0.05, Falling(3.0))
HARDER = (0.03, Falling(8.0))
SPECTRA = {
    "cell-b": [MUON, ELECTRON],
    "cell-a": [MUON],
    "one line": [LINE],
    "continuum": [CONTINUUM],
    "power law": [(0.3, PowerLaw(0.2))],
}


def times(factor, sources):
    return [(factor * rate_hz, spectrum) for rate_hz, spectrum in sources]


def pulses_alone(hours, seed):
    """The pulses of cell-b with this seed, without its noise and baseline."""
    scenario = replace(named("cell-b"), background=Background(0.0, 0.0, waves=()))
    return simulate(scenario, hours=hours, seed=seed).samples["B"]


class Cell:
    """A watch, and the live time and the finding of each piece of news that it gave."""

    def __init__(self, seed, **limits):
        self.rng, self.limits = np.random.default_rng(seed), ChannelAlarms(**limits)
        self.watch, self.live_s, self.news = GainWatch(), 0.0, []

    def run(self, hours, sources, gain=1.0, noise=1.0, until_news=False):
        """Returns the findings of this run."""
        rng, error, known = self.rng, noise * ERROR_KEV, len(self.news)
        hops = round(hours * HOUR_S / HOP_S)
        drawn = [spectrum.draw(rng, rng.poisson(hz * hops * HOP_S)) for hz, spectrum in sources]
        values = gain * rng.permutation(np.concatenate(drawn))
        values += rng.normal(0, error, len(values))
        values = values[values > 5 * error]
        for hop in np.split(
            values, np.cumsum(rng.multinomial(len(values), [1 / hops] * hops))[:-1]
        ):
            heights = [Height(value, error, 5 * error) for value in hop.tolist()]
            self.live_s += HOP_S
            if finding := self.watch.update(heights, HOP_S, self.limits):
                self.news.append((self.live_s, finding))
                if until_news:
                    break
        return [finding for _, finding in self.news[known:]]
