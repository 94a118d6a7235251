"""A simulated bolometer DAQ with known truth."""

from daq_sim.faults import Fault
from daq_sim.heater import Heater
from daq_sim.polling import Polling
from daq_sim.readout import Readout
from daq_sim.recording import Recording, Truth, simulate
from daq_sim.scenarios import SCENARIOS, Background, RateChange, Scenario
from daq_sim.simulator import Simulator
from daq_sim.wire import Retuning, Wire

__all__ = [
    "SCENARIOS",
    "Background",
    "Fault",
    "Heater",
    "Polling",
    "RateChange",
    "Readout",
    "Recording",
    "Retuning",
    "Scenario",
    "Simulator",
    "Truth",
    "Wire",
    "simulate",
]
