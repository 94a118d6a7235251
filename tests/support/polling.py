"""An instrument that is polled: the simulator's pulses, evaluated at uneven times."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

import daq_sim
from daq_sim.response import unit_pulse
from streamer.feed.formats import Block
from streamer.feed.subscriber import Moment
from tests.support.bench import EPOCH, Bench


def with_stalls(steps_s, random, stall_s=0.4):
    return np.where(random.random(len(steps_s)) < 0.01, stall_s, steps_s)


STEPS = {
    "uniform": lambda random, n: with_stalls(random.uniform(0.07, 0.16, n), random),
    "exponential": lambda random, n: 0.02 + random.exponential(0.09, n),
    "lognormal": lambda random, n: 0.1 * random.lognormal(0, 0.5, n),
    "two-valued": lambda random, n: random.choice([0.08, 0.21], n, p=[0.75, 0.25]),
    "long-stalls": lambda random, n: with_stalls(random.uniform(0.09, 0.11, n), random, 0.75),
}


def poll_times_s(kind, length_s, seed):
    times_s = np.cumsum(STEPS[kind](np.random.default_rng([seed, 1]), round(12 * length_s)))
    return times_s[times_s < length_s]


def polled_cell(times_s, seed, filter_s=0.0):
    """The samples of cell-b and its truth. With `filter_s`, the noise has passed two low-passes."""
    scenario = replace(daq_sim.SCENARIOS["cell-b"], hours=times_s[-1] / 3600)
    truth, random = daq_sim.simulate(scenario, seed=seed).truth["B"], np.random.default_rng(seed)
    if filter_s:
        fine = random.normal(size=round(100 * times_s[-1]) + 2)
        for _ in range(2):
            fine = lfilter([1], [1, -np.exp(-0.01 / filter_s)], fine)
        samples = np.interp(100 * times_s, np.arange(len(fine)), fine / fine.std())
    else:
        samples = random.normal(size=len(times_s))
    samples += 100 + 2 * np.sin(2 * np.pi * times_s / 7200)
    for onset_s, energy_kev in zip(truth.onset_s, truth.energy_kev, strict=True):
        part = slice(*times_s.searchsorted([onset_s, onset_s + 60]))
        samples[part] += energy_kev * unit_pulse(times_s[part] - onset_s, 1.1, 3.0)
    return samples, truth


def through_monitor(times_s, samples, indexed=False, **analysis):
    """A bench that has been sent each sample with its time, and has settled them all."""
    bench = Bench(analysis=analysis)
    for index, time_s in enumerate((EPOCH + times_s).tolist()):
        bench.now = Moment(time_s, time_s - EPOCH)
        bench.receive(Block({"B": samples[index : index + 1]}, index if indexed else None, time_s))
        if index % 1000 == 0:
            bench.wait(0)
    bench.monitor.close(bench.now)
    return bench
