"""A simulated wire, as the monitor is told of it and as it is scored."""

from dataclasses import replace

import numpy as np

from daq_sim import SCENARIOS, Simulator
from streamer.fit.wire.resonance import Wire
from streamer.fit.wire.sweep import Sweep, fit_sweep

INPUTS = {"x": "X", "y": "Y", "drive": "drive", "frequency": "frequency"}


def wire_scenario(scenario=None, **wire):
    """`wire`, with the fields of the scenario and of its wire changed."""
    usual = SCENARIOS["wire"]
    return replace(usual, wire=replace(usual.wire, **wire), **scenario or {})


def swept(scenario, seed=0):
    columns = Simulator(scenario, seed).sweep()
    return Sweep(columns["frequency"], (columns["x"] + 1j * columns["y"]) / columns["drive"])


def fitted_wire(scenario, seed=0):
    return Wire(**INPUTS, resonance=fit_sweep(swept(scenario, seed)).resonance)


def rows_of(recording):
    return np.column_stack([recording.samples[name] for name in INPUTS.values()])
