"""A simulated bolometer DAQ with known truth."""

from daq_sim.faults import Fault
from daq_sim.readout import Readout
from daq_sim.recording import Recording, Truth, simulate
from daq_sim.scenarios import SCENARIOS, Background, RateChange, Scenario
from daq_sim.simulator import Simulator

__all__ = [
    "SCENARIOS",
    "Background",
    "Fault",
    "RateChange",
    "Readout",
    "Recording",
    "Scenario",
    "Simulator",
    "Truth",
    "simulate",
]
